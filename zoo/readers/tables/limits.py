"""What is refused for its size, so that time and memory grow no faster than the file."""

from zoo.errors import InputError

MAX_SIGNALS = 10_000
MAX_COLUMNS = MAX_SIGNALS + 100  # Room for times, labels and notes.
MAX_LINE_CHARS = 4_000_000
MOST_UNPACKED_BYTES = 256 << 30
MOST_PACKING_RATIO = 300
ALWAYS_UNPACKED_BYTES = 128 << 20
MOST_CELLS_PER_READING = 100
ALWAYS_FILLED_CELLS = 1 << 25


def check_columns(source: object, count: int) -> None:
    if count > MAX_COLUMNS:
        check_signals(source, count)


def check_signals(source: object, count: int) -> None:
    if count > MAX_SIGNALS:
        raise InputError(
            f"{source} has more than the limit of {MAX_SIGNALS:,} signals; export fewer, "
            "with one row a moment."
        )


def check_line(source: object, chars: int) -> None:
    if chars > MAX_LINE_CHARS:
        raise InputError(
            f"{source} has a line over the limit of {MAX_LINE_CHARS:,} characters; "
            "export it with one row a line."
        )


def check_unpacked(source: object, unpacked: int, packed: int) -> None:
    if unpacked > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{source} unpacks to over the limit of {MOST_UNPACKED_BYTES >> 30} GiB; split it."
        )
    if unpacked > max(ALWAYS_UNPACKED_BYTES, MOST_PACKING_RATIO * packed):
        raise InputError(
            f"{source} unpacks to over the limit of {MOST_PACKING_RATIO} times its size; "
            "if it is sound, give it as plain CSV."
        )


def check_filling(source: object, cells: int, readings: int, remedy: str) -> None:
    """A few readings must not spread over a vast table."""
    if cells > max(ALWAYS_FILLED_CELLS, MOST_CELLS_PER_READING * readings):
        raise InputError(
            f"{source} would fill {cells:,} cells from {readings:,} readings, over the limit of "
            f"{MOST_CELLS_PER_READING} a reading; {remedy}."
        )
