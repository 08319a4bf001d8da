"""Delimited text as a raw table."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource, to_byte_source
from zoo.readers.tables.formats import fast_path
from zoo.readers.tables.formats.encoding import (
    count_lines,
    cut_blocks,
    detect_encoding,
    read_line,
    strip_bom_and_padding,
)
from zoo.readers.tables.formats.layout import find_layout
from zoo.readers.tables.formats.normalising import LineNormaliser, detect_normaliser
from zoo.readers.tables.formats.splitting import Block, Splitter, no_table
from zoo.readers.tables.limits import check_columns
from zoo.readers.tables.raw import (
    ColumnTypes,
    NoRowsError,
    Notes,
    RawBatch,
    RawTable,
    deduplicate_names,
)

BLOCK_CHARS = 1 << 21
_HEAD_LINES = 300
_MOST_HEAD_LINES = 5000
_MOST_HEAD_CHARS = 1 << 23
_LIKE_A_ROW = re.compile(r"""(^|[\t;,|])[ "']*[-+.]?\d[^\t;,| ]*[\t;,| ].*\d""")


def open_delimited(
    file: Path | ByteSource,
    encoding: str | None,
    known_names: Collection[str] = (),
    notes: Notes | None = None,
    is_sheet: bool = False,
) -> RawTable:
    """Finds the file's dialect and header. Rows are read when the batches are asked for."""
    blob, notes = to_byte_source(file), Notes() if notes is None else notes
    errors = "strict" if encoding else "replace"
    encoding = encoding or detect_encoding(blob)

    @contextlib.contextmanager
    def open_text(as_bytes: bool = False) -> Iterator[Any]:
        try:
            with blob.open() as binary, io.TextIOWrapper(binary, encoding, errors) as text:
                yield binary if as_bytes else text
        except UnicodeError:
            raise InputError(
                f"{blob} is not {encoding} text; name another with --encoding."
            ) from None
        except csv.Error as error:
            raise no_table(blob, error) from None

    with open_text() as text:
        lines = _head(text, blob)
        rewrite = LineNormaliser() if is_sheet or known_names else detect_normaliser(lines)
        lines = list(map(rewrite, lines))
        # Decoding and translating line ends are slow, and a clean block needs neither.
        is_plain = rewrite == LineNormaliser() and text.newlines in ("\n", "\r\n")
        is_plain &= codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
        for line in lines:  # Before any slow look at its cells. Decimal commas may double a count.
            check_columns(blob, max(*map(line.count, "\t;|"), line.count(",") // 2))
        layout = find_layout(
            lines, known_names, "\t" if is_sheet or rewrite.space_pattern else None
        )
    if layout is None:
        raise NoRowsError(f"{blob} is empty; give a table with a header and rows of numbers.")
    check_columns(blob, len(layout.header))
    if layout.skipped_lines >= len(lines) and len(lines) < _HEAD_LINES:
        raise _no_rows(blob)
    if encoding.startswith(("cp", "gb", "big")) and errors == "replace":
        notes.add(
            "encoding", f"{blob} is read as {encoding}; if names look wrong, give --encoding."
        )
    names, word = deduplicate_names(layout.header), "row" if is_sheet else "line"
    splitter = Splitter(blob, layout, rewrite, notes, word)

    # Each column of a batch has a fixed cost, so a wide table takes longer blocks.
    size = BLOCK_CHARS * (1 + len(names) // 250)

    def blocks(sizes: Iterable[int]) -> Iterator[Block]:
        line = layout.skipped_lines + 1
        with open_text(as_bytes=is_plain) as text:
            for _ in range(layout.skipped_lines):
                text.readline()
            for data, is_last in cut_blocks(text, blob, sizes, errors):
                data = data if rewrite == LineNormaliser() else rewrite(data.decode()).encode()
                count = count_lines(data)
                yield Block(data, line, count, is_last)
                line += count

    first_blocks = 0  # How many blocks it takes to give the first batch.

    def batches() -> Iterator[RawBatch]:
        nonlocal first_blocks
        counter = itertools.count()
        counted = zip(blocks(itertools.repeat(size)), counter, strict=False)
        rows = splitter.batches(block for block, _ in counted)
        if (first := next(rows, None)) is None:
            raise _no_rows(blob)
        first_blocks = next(counter)
        yield first
        yield from rows

    def later_batches(expected: ColumnTypes) -> Iterator[RawBatch]:
        sizes = itertools.chain([size] * first_blocks, itertools.repeat(max(size, 4 * BLOCK_CHARS)))
        return splitter.batches(itertools.islice(blocks(sizes), first_blocks, None), expected)

    return RawTable(
        source=str(blob),
        names=names,
        batches=batches,
        later_batches=later_batches if fast_path.IS_AVAILABLE else None,
        units={n: unit for n, unit in zip(names, layout.units, strict=False) if unit.strip("-")},
        position_word=word,
        delimiter=layout.delimiter,
        heading="".join(line[:200] for line in lines[: layout.skipped_lines]),
        is_prose=not layout.has_values,
        notes=notes,
    )


def _no_rows(blob: ByteSource) -> NoRowsError:
    return NoRowsError(f"{blob} has no rows below its first line; export it again with data.")


def _head(file: TextIO, blob: ByteSource) -> list[str]:
    """The first lines, and more of them while they may all be preamble."""
    lines: list[str] = []
    chars = 0
    while chars < _MOST_HEAD_CHARS and (line := read_line(file, blob)):
        lines.append(strip_bom_and_padding(line))
        chars += len(line)
        if len(lines) % _HEAD_LINES == 0:
            late = lines[-_HEAD_LINES // 3 :]
            begun = sum(_LIKE_A_ROW.search(line[:200]) is not None for line in late)
            if len(lines) >= _MOST_HEAD_LINES or 2 * begun > len(late):
                break
    return lines
