"""Cuts delimited text into blocks of whole rows, and splits each block into cells.

Blocks are UTF-8 bytes, since decoding and copying would cost as much as splitting does. Three
splitters are tried on a block, the fastest first:

1. pandas converts plain numbers and ISO 8601 times as it splits (`split_typed`).
2. Arrow splits rows of full width into text.
3. Python's `csv` module splits anything, and can name the line of a mistake.
"""

import io
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from zoo.errors import InputError
from zoo.readers.tables.arrays import contains, is_text, try_cast
from zoo.readers.tables.byte_source import ByteSource, to_utf8
from zoo.readers.tables.formats.dataframes import to_arrow_text
from zoo.readers.tables.formats.encoding import strip_bom_and_padding
from zoo.readers.tables.formats.layout import Layout, is_comment, is_value, split_rows
from zoo.readers.tables.limits import MAX_LINE_CHARS, check_line, check_sparsity
from zoo.readers.tables.raw import ColumnTypes, RawBatch

# Before 3.1, the fast float converter of pandas misrounded, and was no faster than Arrow's.
HAS_FAST_PATH = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_FOOTER_BYTES = 1 << 16
_MAX_LINES_IN_CELL = 100  # A quote that stays open for longer was an inch sign.


class Block(NamedTuple):
    """Whole lines of a file.

    Attributes:
      data: The lines in UTF-8, each with its line end.
      first_line: The number of the first of them, counted from 1.
      line_count: The number of line feeds in `data`.
      is_last: Whether the block ends the file. The last block holds all of any footer.
    """

    data: bytes
    first_line: int
    line_count: int
    is_last: bool


def cut_blocks(
    file: ByteSource,
    stream: IO[bytes] | IO[str],
    skip: int,
    size: int,
    errors: str,
    normalise: Callable[[str], str] | None,
) -> Iterator[Block]:
    """Yields a file's blocks.

    Args:
      file: The file, for messages.
      stream: The file's text, or its bytes if they are UTF-8, from the start.
      skip: The number of lines to skip.
      size: The approximate length of a block, in characters or bytes.
      errors: How to decode bytes that are not UTF-8: "strict" or "replace".
      normalise: Rewrites the text line for line, if it is not plain CSV.
    """
    for _ in range(skip):
        stream.readline()
    line = skip + 1
    for data, is_last in _read_blocks(file, stream, size, errors):
        data = normalise(data.decode()).encode() if normalise else data
        # NumPy counts several times as fast as `bytes.count`, in pieces that stay in the cache.
        pieces = np.array_split(np.frombuffer(data, np.uint8), 1 + (len(data) >> 18))
        count = sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)
        yield Block(data, line, count, is_last)
        line += count


def _read_blocks(
    file: ByteSource, stream: IO[bytes] | IO[str], size: int, errors: str
) -> Iterator[tuple[bytes, bool]]:
    """Yields each block's data, and whether it is the last."""
    pending = b""
    while data := _read_whole_rows(file, stream, size):
        is_short = len(data) < min(size, _FOOTER_BYTES)  # A footer may begin before a short block.
        if not data.isascii() or b"\0" in data or data.endswith(b"\x1a"):
            data = strip_bom_and_padding(data.decode(errors=errors)).encode()
        if pending and not is_short:
            yield pending, False
            pending = b""
        pending += data
    # The last block cannot take the fast path, so a long one is cut above any footer.
    cut = pending.rfind(b"\n", 0, -_FOOTER_BYTES) + 1
    if cut > 32 * _FOOTER_BYTES and b'"' not in pending:
        yield pending[:cut], False
        pending = pending[cut:]
    if pending:
        yield pending if pending.endswith(b"\n") else pending + b"\n", True


def _read_whole_rows(file: ByteSource, stream: IO[bytes] | IO[str], size: int) -> bytes:
    """Reads `size` characters, the rest of that line, and the rest of any quoted cell."""

    def read_line() -> bytes:
        line = stream.readline(MAX_LINE_CHARS + 1)
        check_line(file, len(line))
        return to_utf8(line)

    parts = [to_utf8(stream.read(size)), read_line()]
    # A line is too long if a stride of the greatest allowed length holds no line end.
    start = 0
    while (end := parts[0].rfind(b"\n", start, start + MAX_LINE_CHARS + 1)) >= 0:
        start = end + 1
    if start < len(parts[0]):
        check_line(file, len(parts[0]) - start + len(parts[1]))
    in_quotes = sum(part.count(b'"') for part in parts if b'"' in part) % 2
    while in_quotes and len(parts) < _MAX_LINES_IN_CELL:
        parts.append(read_line())
        in_quotes ^= parts[-1].count(b'"') % 2
    return b"".join(parts)


def split_block(
    file: ByteSource, layout: Layout, block: Block, types: ColumnTypes | None
) -> tuple[RawBatch, list[int] | None]:
    """Splits a block into cells with the fastest splitter that can.

    Args:
      file: The file, for messages.
      layout: The file's layout.
      block: The lines to split.
      types: The expected column types, if the fast path should be tried.

    Returns:
      The rows, and the numbers of the lines with too few cells. In place of that list comes None
      after the fast path, whose rows are all known to be data.

    Raises:
      InputError: A row has too many cells, or a quote is never closed.
    """
    if types and (batch := split_typed(block, layout, types)):
        return batch, None
    if b"\r" in block.data:
        data = block.data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        block = block._replace(data=data, line_count=data.count(b"\n"))
    if batch := _split_regular(block, layout):
        return batch, []
    return _split_ragged(file, block, layout)


def split_typed(block: Block, layout: Layout, types: ColumnTypes) -> RawBatch | None:
    """Splits and converts a block, or returns None unless parsing it as text would agree."""
    data, first_line, count, _ = block
    width, delimiter = len(layout.header), layout.delimiter.encode()
    row = data[: data.index(b"\n")].rstrip(b"\r").split(delimiter)
    is_plain = len(delimiter) == 1 and b'"' not in data and b"\0" not in data
    if not is_plain or len(row) != width or count * width > len(data):
        return None
    dates = [] if types.time is None else [types.time]
    # pandas takes the format from the first cell, and would guess the order of any other date.
    if dates and try_cast(pa.array([row[dates[0]].decode()]), pa.timestamp("ns")) is None:
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=layout.delimiter,
            header=None,
            dtype={j: float if j in types.numbers else str for j in range(width) if j not in dates},
            parse_dates=dates,
            keep_default_na=False,
            na_values=["", "NaN", "nan", "NAN"],
            skip_blank_lines=False,
        )
    except ValueError:
        return None
    if frame.shape != (count, width) or any(frame[j].dtype.kind != "M" for j in dates):
        return None
    # A NaN in these columns may be a blank row, a row of totals, or an asset that is named NaN.
    if any(frame[j].hasnans for j in {0, *dates, types.asset or 0}):
        return None
    if frame[width - 1].hasnans and data.count(delimiter) != count * (width - 1):  # A short row.
        return None
    series = (column for _, column in frame.items())
    columns = [pa.array(s.to_numpy()) if s.dtype.kind in "fM" else to_arrow_text(s) for s in series]
    if is_text(columns[0]) and contains(columns[0], "#"):  # The row may be a comment.
        return None
    return RawBatch(columns, first_line + np.arange(count))


def _split_regular(block: Block, layout: Layout) -> RawBatch | None:
    """Splits a block with Arrow, or returns None unless each line is one row of full width."""
    data, first_line, count, _ = block
    # Arrow misses a quote that follows a space, and would expand blank lines into full rows.
    if (b'"' in data and b' "' in data) or count * len(layout.header) > 4 * len(data):
        return None
    types = {str(j): pa.string() for j in range(len(layout.header))}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data), column_names=[*types]),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=types, null_values=[""], strings_can_be_null=True, check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [cells.combine_chunks() for cells in table.columns]
    return RawBatch(columns, first_line + np.arange(count)) if table.num_rows == count else None


def _split_ragged(file: ByteSource, block: Block, layout: Layout) -> tuple[RawBatch, list[int]]:
    """Splits any block, and also returns the numbers of the lines with too few cells."""
    width = len(layout.header)
    named_width = max((j + 1 for j, name in enumerate(layout.header) if name), default=0)
    lines = [text + "\n" for text in block.data.decode().split("\n")[:-1]]
    rows, positions, short_lines = [], [], []
    readings, has_blank = 0, False
    for offset, row in split_rows(lines, layout.delimiter):
        line = block.first_line + offset
        # One blank row is kept for the warning about them.
        if (has_blank and not any(row)) or (is_comment(row) and len(row) != width):
            continue
        has_blank |= not any(row)
        if '"' in lines[offset] and any(_contains_rows(cell, layout) for cell in row):
            raise InputError(f"{file}, line {line}: a quote is never closed; remove it.")
        if any(row[width:]) and any(map(is_value, row)):
            is_caption = layout.time_column == 0 and row[0][:1].isalpha() and not is_value(row[0])
            if not is_caption:
                raise InputError(
                    f"{file}, line {line}: {len(row)} cells under a header of {width}; "
                    f"name every column, and put cells that hold {layout.delimiter!r} in quotes."
                )
        if len(row) < named_width:
            short_lines.append(line)
        rows.append(row)
        positions.append(line)
        readings += len(row)
        check_sparsity(file, len(rows) * width, readings, "give each row all its cells")
    cells = ([row[j] or None if j < len(row) else None for row in rows] for j in range(width))
    columns = [pa.array(column, pa.string()) for column in cells]
    return RawBatch(columns, np.array(positions, np.int64)), short_lines


def _contains_rows(cell: str, layout: Layout) -> bool:
    """Returns whether a cell of several lines includes data rows, as after a stray quote."""
    rows = (line.split(layout.delimiter) for line in cell.split("\n")[1:])
    full_rows = (row for row in rows if len(row) >= len(layout.header))
    return any(is_value(part.strip()) for row in full_rows for part in row)
