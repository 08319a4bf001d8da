"""Delimited text as a raw table."""

import contextlib
import csv
import itertools
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from zoo.data.tables.encoding import detect_encoding
from zoo.data.tables.fillers import footer_start, row_at, without_fillers
from zoo.data.tables.layout import Layout, find_layout, is_comment, is_value, split_rows
from zoo.data.tables.raw import Batch, RawTable, distinct_names, quote, read_ahead
from zoo.errors import InputError, InputWarning

BLOCK_CHARS = 1 << 22
_HEAD_LINES = 300
_MOST_LINE_CHARS = 1 << 22


def open_delimited(path: Path, encoding: str | None, known_names: Collection[str] = ()) -> RawTable:
    """Finds the file's dialect and header. Rows are read when the batches are asked for."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the path of a table in it.")
    with _own_errors(path, encoding):
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file; save the table to one first.")
        errors = "strict" if encoding else "replace"
        encoding = encoding or detect_encoding(path)

    @contextlib.contextmanager
    def open_text() -> Iterator[TextIO]:
        with _own_errors(path, encoding), path.open(encoding=encoding, errors=errors) as file:
            yield file

    with open_text() as file:
        head = itertools.islice(iter(lambda: _read_line(file, path), ""), _HEAD_LINES)
        layout = find_layout([_without_marks(line) for line in head], known_names)
    if layout is None:
        raise InputError(f"{path} is empty; give a table with a header and rows of numbers.")
    names = distinct_names(layout.header)
    said: set[str] = set()
    return RawTable(
        source=str(path),
        names=names,
        batches=lambda: read_ahead(_batches(path, open_text, layout, said)),
        units={n: unit for n, unit in zip(names, layout.units, strict=False) if unit.strip("-")},
        delimiter=layout.delimiter,
    )


@contextlib.contextmanager
def _own_errors(path: Path, encoding: str | None) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}; check the path.") from None
    except UnicodeError:
        raise InputError(f"{path} is not {encoding} text; name another with --encoding.") from None
    except csv.Error as error:
        raise InputError(f"{path} is no table: {error}; look for an unclosed quote.") from None


def _read_line(file: TextIO, path: Path) -> str:
    line = file.readline(_MOST_LINE_CHARS)
    if len(line) == _MOST_LINE_CHARS:
        raise InputError(f"{path} has a line of over 4 million characters; export it as CSV.")
    return line


def _without_marks(text: str) -> str:
    """Drops the byte-order marks of joined files, and the padding that ends DOS and cut files."""
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _blocks(file: TextIO, path: Path) -> Iterator[str]:
    """Whole rows of text. The last block is not short, so it holds all of any footer."""
    held = ""
    while block := file.read(BLOCK_CHARS):
        is_last = len(block) < BLOCK_CHARS
        block += _read_line(file, path)
        inside_quotes = '"' in block and block.count('"') % 2
        for _ in range(100):  # Beyond that it was an inch sign, not a cell of many lines.
            if not inside_quotes:
                break
            line = _read_line(file, path)
            block += line
            inside_quotes ^= line.count('"') % 2
        if held and not is_last:
            yield held
            held = ""
        held += _without_marks(block)
    if held:
        yield held if held.endswith("\n") else held + "\n"


def _batches(
    path: Path,
    open_text: Callable[[], contextlib.AbstractContextManager[TextIO]],
    layout: Layout,
    said: set[str],
) -> Iterator[Batch]:
    def warn(kind: str, line: int, message: str) -> None:
        if kind not in said:  # Once a file, however many rows and passes there are.
            said.add(kind)
            warnings.warn(f"{path}, line {line}: {message}", InputWarning, stacklevel=2)

    line, rows = layout.skipped_lines + 1, 0
    with open_text() as file:
        for _ in range(layout.skipped_lines):
            file.readline()
        for block, following in itertools.pairwise(itertools.chain(_blocks(file, path), [""])):
            data = block.encode()
            count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
            batch, short_lines = _split_regular(data, layout, line, count), list[int]()
            if batch is None:
                batch, short_lines = _split_ragged(block, layout, line, path)
            batch, blank_lines = without_fillers(batch, layout)
            end = len(batch.positions) if following else footer_start(batch, layout)
            if end < len(batch.positions):
                text = quote(" ".join(filter(None, row_at(batch, end))))
                warn("footer", batch.positions[end], f"the footer from {text} on is left out.")
                batch = Batch([cells[:end] for cells in batch.columns], batch.positions[:end])
            for short in np.intersect1d(short_lines, batch.positions)[:1] if short_lines else ():
                warn("short", short, "this and any other short row end in missing values.")
            if layout.time_column is None and end:  # Such a line may have been a sample.
                for blank in blank_lines[blank_lines < batch.positions[-1]][:1]:
                    warn("blank", blank, "this and any other row without values is left out.")
            line, rows = line + count, rows + end
            if end:
                yield batch
    if not rows:
        raise InputError(f"{path} has no rows below its first line; export it again with data.")


def _split_regular(data: bytes, layout: Layout, line: int, count: int) -> Batch | None:
    """The fast path, for a block in which each line is one row of full width."""
    if b'"' in data and b' "' in data:  # Arrow does not see a quote behind padding.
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


def _split_ragged(block: str, layout: Layout, line: int, path: Path) -> tuple[Batch, list[int]]:
    """Any block, and the lines in it that were too short."""
    width = len(layout.header)
    named_width = max((j + 1 for j, name in enumerate(layout.header) if name), default=0)
    lines = [text + "\n" for text in block.split("\n")[:-1]]
    rows, positions, short_lines = [], [], []
    for preceding, row in split_rows(lines, layout.delimiter):
        position = line + preceding
        if is_comment(row) and len(row) != width:
            continue
        if '"' in lines[preceding] and any(_holds_rows(cell, layout) for cell in row):
            raise InputError(f"{path}, line {position}: a quote is never closed; remove it.")
        if any(row[width:]) and any(map(is_value, row)):
            raise InputError(
                f"{path}, line {position}: {len(row)} cells under a header of {width}; "
                f"name every column, and put cells that hold {layout.delimiter!r} in quotes."
            )
        if len(row) < named_width:
            short_lines.append(position)
        rows.append(row[:width] + [""] * (width - len(row)))
        positions.append(position)
    columns = [pa.array([row[j] or None for row in rows], pa.string()) for j in range(width)]
    return Batch(columns, np.array(positions, np.int64)), short_lines


def _holds_rows(cell: str, layout: Layout) -> bool:
    """Whether a cell of several lines has swallowed the rows after a stray quote."""
    return any(
        text.count(layout.delimiter) >= len(layout.header) - 1
        and any(is_value(part.strip()) for part in text.split(layout.delimiter))
        for text in cell.split("\n")[1:]
    )
