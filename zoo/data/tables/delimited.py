"""Delimited text as a raw table."""

import contextlib
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from zoo.data.tables.blobs import Blob, as_blob
from zoo.data.tables.encoding import detect_encoding
from zoo.data.tables.fillers import footer_start, row_at, without_fillers
from zoo.data.tables.layout import Layout, find_layout, is_comment, is_value, split_rows
from zoo.data.tables.limits import MOST_LINE_CHARS, check_columns, check_filling, check_line
from zoo.data.tables.raw import (
    Batch,
    NoRowsError,
    Notes,
    RawTable,
    distinct_names,
    quote,
    read_ahead,
)
from zoo.data.tables.rewriting import Rewriting, find_rewriting
from zoo.errors import InputError

BLOCK_CHARS = 1 << 22
_HEAD_LINES = 300
_MOST_HEAD_LINES = 5000
_MOST_HEAD_CHARS = 1 << 23
_LIKE_A_ROW = re.compile(r"""(^|[\t;,|])[ "']*[-+.]?\d[^\t;,| ]*[\t;,| ].*\d""")


def open_delimited(
    file: Path | Blob,
    encoding: str | None,
    known_names: Collection[str] = (),
    notes: Notes | None = None,
    is_sheet: bool = False,
) -> RawTable:
    """Finds the file's dialect and header. Rows are read when the batches are asked for."""
    blob, notes = as_blob(file), Notes() if notes is None else notes
    errors = "strict" if encoding else "replace"
    encoding = encoding or detect_encoding(blob)

    @contextlib.contextmanager
    def open_text() -> Iterator[TextIO]:
        try:
            with blob.open() as binary, io.TextIOWrapper(binary, encoding, errors) as text:
                yield text
        except UnicodeError:
            raise InputError(
                f"{blob} is not {encoding} text; name another with --encoding."
            ) from None
        except csv.Error as error:
            raise InputError(f"{blob} is no table: {error}; look for an unclosed quote.") from None

    with open_text() as text:
        lines = _head(text, blob)
        rewrite = Rewriting() if is_sheet or known_names else find_rewriting(lines)
        lines = list(map(rewrite, lines))
        for line in lines:  # Before any slow look at its cells. Decimal commas may double a count.
            check_columns(blob, max(*map(line.count, "\t;|"), line.count(",") // 2))
        layout = find_layout(lines, known_names, "\t" if is_sheet or rewrite.gap else None)
    if layout is None:
        raise NoRowsError(f"{blob} is empty; give a table with a header and rows of numbers.")
    check_columns(blob, len(layout.header))
    if layout.skipped_lines >= len(lines) and len(lines) < _HEAD_LINES:
        raise _no_rows(blob)
    if encoding.startswith(("cp", "gb", "big")) and errors == "replace":
        notes.add(
            "encoding", f"{blob} is read as {encoding}; if names look wrong, give --encoding."
        )
    names, word = distinct_names(layout.header), "row" if is_sheet else "line"
    reader = _Reader(blob, layout, rewrite, notes, word)
    return RawTable(
        source=str(blob),
        names=names,
        batches=lambda: read_ahead(reader.batches(open_text)),
        units={n: unit for n, unit in zip(names, layout.units, strict=False) if unit.strip("-")},
        position_word=word,
        delimiter=layout.delimiter,
        heading="".join(line[:200] for line in lines[: layout.skipped_lines]),
        is_prose=not layout.has_values,
        notes=notes,
    )


def _no_rows(blob: Blob) -> NoRowsError:
    return NoRowsError(f"{blob} has no rows below its first line; export it again with data.")


def _head(file: TextIO, blob: Blob) -> list[str]:
    """The first lines, and more of them while they may all be preamble."""
    lines: list[str] = []
    chars = 0
    while chars < _MOST_HEAD_CHARS and (line := _read_line(file, blob)):
        lines.append(_without_marks(line))
        chars += len(line)
        if len(lines) % _HEAD_LINES == 0:
            late = lines[-_HEAD_LINES // 3 :]
            begun = sum(_LIKE_A_ROW.search(line[:200]) is not None for line in late)
            if len(lines) >= _MOST_HEAD_LINES or 2 * begun > len(late):
                break
    return lines


def _read_line(file: TextIO, blob: Blob) -> str:
    line = file.readline(MOST_LINE_CHARS + 1)
    check_line(blob, len(line))
    return line


def _without_marks(text: str) -> str:
    """Drops the byte-order marks of joined files, and the padding of DOS files, cut files and cells."""
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    return re.sub(r'(?m)^\0+|\0+(?=[\t;,"\n])', "", text) if "\0" in text else text


def _blocks(file: TextIO, blob: Blob, size: int) -> Iterator[str]:
    """Whole rows of text. The last block is not short, so it holds all of any footer."""
    held = ""
    while block := file.read(size):
        is_last = len(block) < size
        rest = _read_line(file, blob)
        check_line(blob, len(block) - block.rfind("\n") - 1 + len(rest))
        block += rest
        inside_quotes = '"' in block and block.count('"') % 2
        for _ in range(100):  # Beyond that it was an inch sign, not a cell of many lines.
            if not inside_quotes:
                break
            line = _read_line(file, blob)
            block += line
            inside_quotes ^= line.count('"') % 2
        if held and not is_last:
            yield held
            held = ""
        held += _without_marks(block)
    if held:
        yield held if held.endswith("\n") else held + "\n"


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Passes over the rows of one file."""

    blob: Blob
    layout: Layout
    rewrite: Rewriting
    notes: Notes
    position_word: str

    def _warn(self, kind: str, line: int, message: str) -> None:
        self.notes.warn(kind, f"{self.blob}, {self.position_word} {line}: {message}")

    def batches(
        self, open_text: Callable[[], contextlib.AbstractContextManager[TextIO]]
    ) -> Iterator[Batch]:
        layout = self.layout
        line, rows = layout.skipped_lines + 1, 0
        with open_text() as file:
            for _ in range(layout.skipped_lines):
                file.readline()
            # Each column of a batch has a fixed cost, so a wide table takes longer blocks.
            blocks = _blocks(file, self.blob, BLOCK_CHARS * (1 + len(layout.header) // 1000))
            for block, following in itertools.pairwise(itertools.chain(blocks, [""])):
                batch, count = self._batch(self.rewrite(block), line, not following)
                line, rows = line + count, rows + len(batch.positions)
                if len(batch.positions):
                    yield batch
        if not rows:
            raise _no_rows(self.blob)

    def _batch(self, block: str, line: int, is_last: bool) -> tuple[Batch, int]:
        """The block's rows, and how many lines it has."""
        layout, data = self.layout, block.encode()
        count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
        batch, short_lines = _split_regular(data, layout, line, count), list[int]()
        if batch is None:
            batch, short_lines = _split_ragged(block, layout, line, self.blob)
        batch, blank_lines = without_fillers(batch, layout)
        end = footer_start(batch, layout) if is_last else len(batch.positions)
        if end < len(batch.positions):
            text = quote(" ".join(filter(None, row_at(batch, end))))
            if any(row_at(batch, end)[: (layout.time_column or 0) + 2]):  # Else a longer table's.
                self._warn(
                    "footer", batch.positions[end], f"the footer from {text} on is left out."
                )
            batch = batch.take(np.arange(end))
        for short in np.intersect1d(short_lines, batch.positions)[:1] if short_lines else ():
            if self.rewrite.gap:
                raise InputError(
                    f"{self.blob}, line {short}: a cell is blank, and spaces do not show which; "
                    "write NaN in it, or export with commas or tabs."
                )
            self._warn("short", short, "this and any other short row end in missing values.")
        if layout.time_column is None and end:  # Such a line may have been a sample.
            for blank in blank_lines[blank_lines < batch.positions[-1]][:1]:
                self._warn("blank", blank, "this and any other row without values is left out.")
        return batch, count


def _split_regular(data: bytes, layout: Layout, line: int, count: int) -> Batch | None:
    """The fast path, for a block in which each line is one row of full width."""
    if b'"' in data and b' "' in data:  # Arrow does not see a quote behind padding.
        return None
    if count * len(layout.header) > 4 * len(data):  # It would make full rows of blank lines.
        return None
    names = [str(j) for j in range(len(layout.header))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data), column_names=names),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != count:
        return None
    return Batch([cells.combine_chunks() for cells in table.columns], line + np.arange(count))


def _split_ragged(block: str, layout: Layout, line: int, path: Blob) -> tuple[Batch, list[int]]:
    """Any block, and the lines in it that were too short."""
    width = len(layout.header)
    named_width = max((j + 1 for j, name in enumerate(layout.header) if name), default=0)
    lines = [text + "\n" for text in block.split("\n")[:-1]]
    rows, positions, short_lines = [], [], []
    readings, has_blank = 0, False
    for preceding, row in split_rows(lines, layout.delimiter):
        position = line + preceding
        if not any(row):
            if has_blank:  # One is enough to warn of.
                continue
            has_blank = True
        if is_comment(row) and len(row) != width:
            continue
        if '"' in lines[preceding] and any(_holds_rows(cell, layout) for cell in row):
            raise InputError(f"{path}, line {position}: a quote is never closed; remove it.")
        is_caption = (
            layout.time_column == 0 and bool(row) and row[0][:1].isalpha() and not is_value(row[0])
        )
        if any(row[width:]) and any(map(is_value, row)) and not is_caption:
            raise InputError(
                f"{path}, line {position}: {len(row)} cells under a header of {width}; "
                f"name every column, and put cells that hold {layout.delimiter!r} in quotes."
            )
        if len(row) < named_width:
            short_lines.append(position)
        rows.append(row)
        positions.append(position)
        readings += len(row)
        check_filling(path, len(rows) * width, readings, "give each row all its cells")
    columns = [
        pa.array([row[j] or None if j < len(row) else None for row in rows], pa.string())
        for j in range(width)
    ]
    return Batch(columns, np.array(positions, np.int64)), short_lines


def _holds_rows(cell: str, layout: Layout) -> bool:
    """Whether a cell of several lines has swallowed the rows after a stray quote."""
    return any(
        text.count(layout.delimiter) >= len(layout.header) - 1
        and any(is_value(part.strip()) for part in text.split(layout.delimiter))
        for text in cell.split("\n")[1:]
    )
