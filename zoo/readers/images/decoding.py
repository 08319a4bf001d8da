"""Turns one file into grey images, by what is in it where that tells, else by its ending."""

import errno
import os
import warnings
from collections.abc import Iterator
from typing import IO

from zoo.errors import InputError
from zoo.readers.images.formats.matrices import decode_matrix
from zoo.readers.images.formats.pickles import decode_pickle
from zoo.readers.images.formats.pictures import decode_picture
from zoo.readers.images.formats.stacks import decode_npy
from zoo.readers.images.formats.tiffs import decode_tiff
from zoo.readers.images.grey import Decoded, finished
from zoo.readers.images.limits import UnreadableError, check_bytes

_PICTURES = (".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".webp")
_STACKS = (".tif", ".tiff", ".npy")
_PICKLES = (".pkl", ".pickle", ".pck")
_TEXTS = (".csv", ".tsv", ".txt", ".dat", ".asc")


def is_image_name(name: str) -> bool:
    """Text is left out, since only its content tells a matrix from a table."""
    return name.lower().endswith((*_PICTURES, *_STACKS, *_PICKLES))


def is_picture_name(name: str) -> bool:
    return name.lower().endswith(_PICTURES)


def is_stack_name(name: str) -> bool:
    """Whether the file may be of any size, being read a frame at a time."""
    return name.lower().endswith(_STACKS)


def is_pickle_name(name: str) -> bool:
    return name.lower().endswith(_PICKLES)


def is_text_name(name: str) -> bool:
    return name.lower().endswith(_TEXTS)


def decode(file: IO[bytes], name: str, decimal: str | None = None) -> Iterator[Decoded | str]:
    """Each frame, or why it cannot be read. Damage ends the frames; there is at least one.

    Raises:
      OSError: Where another try may succeed.
    """
    frames, count = _frames(file, name, decimal), 0
    while True:
        try:
            with warnings.catch_warnings(action="ignore"):  # Of odd tags, in all a camera's files.
                frame = next(frames, None)
        except (InputError, ImportError):
            raise
        except MemoryError:
            raise OSError(errno.ENOMEM, "there is too little memory for it") from None
        except Exception as error:  # On damaged files, decoders raise nearly every kind.
            if getattr(error, "errno", None) == errno.EIO:
                raise
            yield _reason(error)
            return
        if frame is None:
            break
        count += 1
        try:
            yield finished(frame)
        except UnreadableError as error:
            yield str(error)
    if not count:
        yield "it holds no image"


def _frames(file: IO[bytes], name: str, decimal: str | None) -> Iterator[Decoded]:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(6)
    file.seek(0)
    if not size:
        raise UnreadableError("the file is empty")
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        yield from decode_tiff(file)
    elif start == b"\x93NUMPY":
        yield from decode_npy(file)
    elif name.lower().endswith(".npy"):
        raise UnreadableError("not a NumPy array")
    else:
        check_bytes(size)
        if is_text_name(name):
            yield from decode_matrix(file, decimal)
        else:
            yield from decode_pickle(file) if is_pickle_name(name) else decode_picture(file)


def _reason(error: Exception) -> str:
    if isinstance(error, UnreadableError):
        return str(error)
    detail = "".join(filter(str.isprintable, " ".join(str(error).split())))[:100]
    return f"damaged or cut short: {detail}" if " " in detail else "damaged or cut short"
