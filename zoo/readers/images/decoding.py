"""Decodes one file into grey images, choosing the format by its content or else by its suffix."""

import errno
import os
import warnings
from collections.abc import Iterator
from typing import IO

from zoo.errors import InputError
from zoo.readers.images.formats import matrices, npy, pickles, pictures, tiffs
from zoo.readers.images.grey import DecodedImage, to_grey
from zoo.readers.images.limits import UnreadableError, check_bytes

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".webp")
STACK_SUFFIXES = (".tif", ".tiff", ".npy")  # These are read a frame at a time, so any size will do.
_PICKLE_SUFFIXES = (".pkl", ".pickle", ".pck")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")


def is_image_name(name: str) -> bool:
    """Returns whether the suffix proves an image. That of text does not: it may be a table."""
    return name.lower().endswith(PICTURE_SUFFIXES + STACK_SUFFIXES + _PICKLE_SUFFIXES)


def is_pickle_name(name: str) -> bool:
    """Returns whether the suffix is a pickle's."""
    return name.lower().endswith(_PICKLE_SUFFIXES)


def is_text_name(name: str) -> bool:
    """Returns whether the suffix is that of text which may hold a temperature matrix."""
    return name.lower().endswith(_TEXT_SUFFIXES)


def decode(file: IO[bytes], name: str, decimal: str | None = None) -> Iterator[DecodedImage]:
    """Yields a file's frames, and always at least one. Damage gives a last one with a `problem`.

    Args:
      file: The open file, which must be seekable.
      name: Its name, for the suffix.
      decimal: The decimal mark of a matrix in text, or None to detect it.

    Raises:
      OSError: If another try may succeed.
      InputError: If the format needs a package that is not installed.
    """
    frames, is_empty = _decode_by_format(file, name, decimal), True
    while True:
        try:
            # Decoders warn of unusual tags, which would be repeated for all of a camera's files.
            with warnings.catch_warnings(action="ignore"):
                frame = next(frames, None)
        except (InputError, ImportError):
            raise
        except MemoryError:
            raise OSError(errno.ENOMEM, "there is too little memory for it") from None
        except Exception as error:  # On damaged files, decoders raise nearly every kind of error.
            if getattr(error, "errno", None) == errno.EIO:
                raise
            yield DecodedImage(problem=_describe_error(error))
            return
        if frame is None:
            break
        is_empty = False
        yield to_grey(frame)
    if is_empty:
        yield DecodedImage(problem="it holds no image")


def _decode_by_format(file: IO[bytes], name: str, decimal: str | None) -> Iterator[DecodedImage]:
    if not (size := file.seek(0, os.SEEK_END)):
        raise UnreadableError("the file is empty")
    file.seek(0)
    magic = file.read(6)
    file.seek(0)
    if magic.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        yield from tiffs.decode(file)
    elif magic == b"\x93NUMPY":
        yield from npy.decode(file)
    elif name.lower().endswith(".npy"):
        raise UnreadableError("not a NumPy array")
    else:
        check_bytes(size)
        if is_text_name(name):
            yield from matrices.decode(file, decimal)
        else:
            yield from pickles.decode(file) if is_pickle_name(name) else pictures.decode(file)


def _describe_error(error: Exception) -> str:
    if isinstance(error, UnreadableError):
        return str(error)
    detail = "".join(filter(str.isprintable, " ".join(str(error).split())))[:100]
    return f"damaged or cut short: {detail}" if " " in detail else "damaged or cut short"
