"""Splits blocks of delimited text into rows."""

import collections
import csv
import dataclasses
import itertools
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource
from zoo.readers.tables.formats.fast_path import split_clean
from zoo.readers.tables.formats.layout import Layout, is_comment, is_value, split_rows
from zoo.readers.tables.formats.normalising import LineNormaliser
from zoo.readers.tables.limits import check_filling
from zoo.readers.tables.raw import ColumnTypes, Notes, RawBatch
from zoo.readers.tables.row_filters import drop_non_data_rows, footer_start, row_at
from zoo.utils.text import quote

_WORKERS = 2


class Block(NamedTuple):
    """Whole lines in UTF-8, the number of the first, and how many they are."""

    data: bytes
    line: int
    lines: int
    is_last: bool


def no_table(blob: ByteSource, error: csv.Error) -> InputError:
    return InputError(f"{blob} is no table: {error}; look for an unclosed quote.")


@dataclasses.dataclass(frozen=True)
class Splitter:
    """Turns the blocks of one file into batches."""

    blob: ByteSource
    layout: Layout
    rewrite: LineNormaliser
    notes: Notes
    position_word: str

    def _warn(self, kind: str, line: int, message: str) -> None:
        self.notes.warn(kind, f"{self.blob}, {self.position_word} {line}: {message}")

    def batches(
        self, blocks: Iterator[Block], expected: ColumnTypes | None = None
    ) -> Iterator[RawBatch]:
        """Splits the next blocks while the caller converts this one; both parsers free the GIL."""
        pool = ThreadPoolExecutor(_WORKERS)
        coming: collections.deque[tuple[Block, Future]] = collections.deque()
        misses, ahead = 0, _WORKERS if expected else 0  # A caller may want only the first batch.
        try:
            while True:
                for block in itertools.islice(blocks, ahead + 1 - len(coming)):
                    hope = None if block.is_last or misses > 2 else expected
                    coming.append((block, pool.submit(self._split, block, hope)))
                if not coming:
                    return
                block, future = coming.popleft()
                batch, short_lines = future.result()
                if short_lines is None:
                    misses = 0
                else:
                    batch, misses = self._tidied(batch, short_lines, block.is_last), misses + 1
                if len(batch.positions):
                    yield batch
                    ahead = _WORKERS
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _split(
        self, block: Block, expected: ColumnTypes | None
    ) -> tuple[RawBatch, list[int] | None]:
        """The rows, and the lines that were too short, or None for a clean block."""
        layout, (data, line, count, _) = self.layout, block
        if expected and (batch := split_clean(data, layout, expected, line, count)):
            return batch, None
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            count = data.count(b"\n")
        if batch := _split_regular(data, layout, line, count):
            return batch, []
        try:
            return _split_ragged(data.decode(), layout, line, self.blob)
        except csv.Error as error:
            raise no_table(self.blob, error) from None

    def _tidied(self, batch: RawBatch, short_lines: list[int], is_last: bool) -> RawBatch:
        layout = self.layout
        batch, blank_lines = drop_non_data_rows(batch, layout)
        end = footer_start(batch, layout) if is_last else len(batch.positions)
        if end < len(batch.positions):
            text = quote(" ".join(filter(None, row_at(batch, end))))
            if any(row_at(batch, end)[: (layout.time_column or 0) + 2]):  # Else a longer table's.
                self._warn(
                    "footer", batch.positions[end], f"the footer from {text} on is left out."
                )
            batch = batch.take(np.arange(end))
        for short in np.intersect1d(short_lines, batch.positions)[:1] if short_lines else ():
            if self.rewrite.space_pattern:
                raise InputError(
                    f"{self.blob}, line {short}: a cell is blank, and spaces do not show which; "
                    "write NaN in it, or export with commas or tabs."
                )
            self._warn("short", short, "this and any other short row end in missing values.")
        if layout.time_column is None and end:  # Such a line may have been a sample.
            for blank in blank_lines[blank_lines < batch.positions[-1]][:1]:
                self._warn("blank", blank, "this and any other row without values is left out.")
        return batch


def _split_regular(data: bytes, layout: Layout, line: int, count: int) -> RawBatch | None:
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
    return RawBatch([cells.combine_chunks() for cells in table.columns], line + np.arange(count))


def _split_ragged(
    block: str, layout: Layout, line: int, path: ByteSource
) -> tuple[RawBatch, list[int]]:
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
    return RawBatch(columns, np.array(positions, np.int64)), short_lines


def _holds_rows(cell: str, layout: Layout) -> bool:
    """Whether a cell of several lines has swallowed the rows after a stray quote."""
    return any(
        text.count(layout.delimiter) >= len(layout.header) - 1
        and any(is_value(part.strip()) for part in text.split(layout.delimiter))
        for text in cell.split("\n")[1:]
    )
