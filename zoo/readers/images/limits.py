"""Size limits for images and archives. Each is checked before the memory is allocated."""

MAX_PIXELS = 64_000_000
MAX_SIDE = 30_000
MAX_FRAMES = 1_000_000  # This many frames may be in one file.
MAX_FILE_BYTES = 1 << 30  # A stack may be larger, since it is read a frame at a time.
MAX_UNPACKED_BYTES = 256 << 30
MAX_COMPRESSION_RATIO = 200  # Camera frames compress 2 to 50 times, and zeros 1,000 times.
_ALWAYS_UNPACKED_BYTES = 256 << 20  # Up to this size, any ratio is accepted.


class UnreadableError(Exception):
    """One image cannot be used. The message says why, without the file's name."""


def check_size(height: int, width: int) -> None:
    """Raises UnreadableError if an image of this size is empty or too large."""
    if min(height, width) < 1:
        raise UnreadableError("it has no pixels")
    if height * width > MAX_PIXELS or max(height, width) > MAX_SIDE:
        raise UnreadableError(
            f"it has {height:,} by {width:,} pixels, and the limit is {MAX_PIXELS:,} in all "
            f"and {MAX_SIDE:,} a side"
        )


def check_frames(count: int) -> None:
    """Raises UnreadableError if one file has too many frames."""
    if count > MAX_FRAMES:
        raise UnreadableError(f"it has more frames than the limit of {MAX_FRAMES:,}")


def check_bytes(size: int) -> None:
    """Raises UnreadableError if so many bytes are too many to read at once."""
    if size > MAX_FILE_BYTES:
        raise UnreadableError(f"it has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}")


def find_unpacking_problem(unpacked: int, packed: int) -> str | None:
    """Returns which limit these sizes in bytes exceed, as the predicate of a sentence, or None."""
    if unpacked > MAX_UNPACKED_BYTES:
        return f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB"
    if unpacked > max(_ALWAYS_UNPACKED_BYTES, MAX_COMPRESSION_RATIO * packed):
        return f"unpacks to more than the limit of {MAX_COMPRESSION_RATIO} times its size"
    return None
