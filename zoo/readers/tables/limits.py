"""Size limits, which keep time and memory proportional to the size of the file.

Each check takes the table's name in messages as `source`, and raises `InputError` past its limit.
"""

from collections.abc import Iterator
from typing import IO, AnyStr

from zoo.errors import InputError

MAX_SIGNALS = 10_000
MAX_COLUMNS = MAX_SIGNALS + 100  # The extra columns are for times, labels and notes.
MAX_LINE_CHARS = 4_000_000
MAX_UNPACKED_BYTES = 256 << 30
MAX_COMPRESSION_RATIO = 300
MAX_CELLS_PER_READING = 100
# The two ratios are not enforced below these sizes, at which they do no harm.
_HARMLESS_BYTES = 128 << 20
_HARMLESS_CELLS = 1 << 25


def check_signals(source: object, count: int, limit: int = MAX_SIGNALS) -> None:
    """Refuses a table with too many signals."""
    if count > limit:
        problem = f"{source} has more than the limit of {MAX_SIGNALS:,} signals"
        raise InputError(f"{problem}; export fewer, with one row a moment.")


def check_columns(source: object, count: int) -> None:
    """Refuses a table with too many columns, before it is known which are signals."""
    check_signals(source, count, MAX_COLUMNS)


def check_line(source: object, chars: int) -> None:
    """Refuses a line that is too long."""
    if chars > MAX_LINE_CHARS:
        problem = f"{source} has a line over the limit of {MAX_LINE_CHARS:,} characters"
        raise InputError(f"{problem}; export it with one row a line.")


def iter_lines(source: object, stream: IO[AnyStr]) -> Iterator[AnyStr]:
    """Yields a stream's lines, and refuses one that is too long without reading all of it."""
    while line := stream.readline(MAX_LINE_CHARS + 1):
        check_line(source, len(line))
        yield line


def check_unpacked(source: object, unpacked_bytes: int, packed_bytes: int) -> None:
    """Refuses a decompression bomb."""
    start = f"{source} unpacks to over the limit of"
    if unpacked_bytes > MAX_UNPACKED_BYTES:
        raise InputError(f"{start} {MAX_UNPACKED_BYTES >> 30} GiB; split it.")
    if unpacked_bytes > max(_HARMLESS_BYTES, MAX_COMPRESSION_RATIO * packed_bytes):
        remedy = "if it is sound, give it as plain CSV."
        raise InputError(f"{start} {MAX_COMPRESSION_RATIO} times its size; {remedy}")


def check_sparsity(source: object, cells: int, readings: int, remedy: str) -> None:
    """Refuses to spread a few readings over a vast table. `remedy` ends the message."""
    if cells > max(_HARMLESS_CELLS, MAX_CELLS_PER_READING * readings):
        problem = f"{source} would fill {cells:,} cells from {readings:,} readings, over the limit"
        raise InputError(f"{problem} of {MAX_CELLS_PER_READING} a reading; {remedy}.")
