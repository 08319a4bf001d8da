"""How large images and archives may be. Each limit is checked before the memory is taken."""

MOST_PIXELS = 64_000_000
MOST_SIDE = 30_000
MOST_FRAMES = 1_000_000  # In one file.
MOST_FILE_BYTES = 1 << 30  # Of a file that is no stack.
MOST_UNPACKED_BYTES = 256 << 30
MOST_EXPANSION = 200  # Camera frames pack 2 to 50 times, and zeros 1,000 times.
_HARMLESS_BYTES = 256 << 20


class UnreadableError(Exception):
    """One image cannot be used. The message says why, without the file's name."""


def check_size(height: int, width: int) -> None:
    if min(height, width) < 1:
        raise UnreadableError("it has no pixels")
    if height * width > MOST_PIXELS or max(height, width) > MOST_SIDE:
        raise UnreadableError(
            f"it has {height:,} by {width:,} pixels, and the limit is {MOST_PIXELS:,} in all "
            f"and {MOST_SIDE:,} a side"
        )


def check_frames(count: int) -> None:
    if count > MOST_FRAMES:
        raise UnreadableError(f"it has more frames than the limit of {MOST_FRAMES:,}")


def check_bytes(size: int) -> None:
    if size > MOST_FILE_BYTES:
        raise UnreadableError(f"it has {size:,} bytes, and the limit is {MOST_FILE_BYTES:,}")


def excess(unpacked: int, packed: int) -> str | None:
    """Which limit on unpacked size is passed, if any."""
    if unpacked > MOST_UNPACKED_BYTES:
        return f"unpacks to more than the limit of {MOST_UNPACKED_BYTES >> 30} GiB"
    if unpacked > max(_HARMLESS_BYTES, MOST_EXPANSION * packed):
        return f"unpacks to more than the limit of {MOST_EXPANSION} times its size"
    return None
