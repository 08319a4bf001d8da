"""The zone of interest. Its mask is stored as text in the settings, so a model needs no file."""

import base64
import os
import re
import zlib

import numpy as np
from jaxtyping import Bool, Int

from zoo.errors import InputError

Mask = str | os.PathLike | np.ndarray
"""An image file, an array of height by width, or the text that `encode_mask` returns."""

_ENCODED = re.compile(r"mask:(\d{1,5})x(\d{1,5}):([\w=-]+)")


def encode_mask(mask: Mask) -> str:
    """Returns a mask as compressed text. Pixels above half of its greatest value are the zone.

    Raises:
      InputError: The mask cannot be read, is not an image, or is all black.
    """
    if isinstance(mask, str) and _ENCODED.fullmatch(mask):
        name, levels = "the mask", _decode_mask(mask)
    elif isinstance(mask, str | os.PathLike):
        name, levels = f"the mask {mask}", _read_mask(mask)
    else:
        name, levels = "the mask", np.asarray(mask)
    if levels.ndim != 2 or levels.dtype.kind not in "biuf":
        raise InputError(f"{name} is no image: give a file, or an array of height by width")
    inside = levels > np.nanmax(levels.astype(float), initial=0) / 2
    if not inside.any():
        raise InputError(f"{name} is empty: paint the zone of interest white, and the rest black")
    packed = base64.urlsafe_b64encode(zlib.compress(np.packbits(inside).tobytes(), 9))
    return f"mask:{inside.shape[0]}x{inside.shape[1]}:{packed.decode()}"


def find_zone_blocks(mask: Mask | None, rows: int, columns: int) -> Int[np.ndarray, " blocks"]:
    """Returns the row-major indices of the blocks that a mask touches. None touches all.

    The mask is stretched over a frame of `rows` by `columns` blocks.
    """
    if mask is None:
        return np.arange(rows * columns)
    inside = _decode_mask(encode_mask(mask))
    for axis, count in enumerate((rows, columns)):
        starts = np.arange(count) * inside.shape[axis] // count
        inside = np.logical_or.reduceat(inside, starts, axis)
    return np.flatnonzero(inside)


def _decode_mask(text: str) -> Bool[np.ndarray, "height width"]:
    _, size, packed = text.split(":")
    height, width = map(int, size.split("x"))
    try:
        data = zlib.decompressobj().decompress(base64.urlsafe_b64decode(packed), height * width + 1)
        bits = np.unpackbits(np.frombuffer(data, np.uint8))
        return bits[: height * width].reshape(height, width).astype(bool)
    except (ValueError, zlib.error):
        raise InputError("the mask's text is damaged: give its image file again") from None


def _read_mask(path: str | os.PathLike) -> np.ndarray:
    from PIL import Image, ImageOps

    try:
        with Image.open(path, formats=("PNG", "JPEG", "BMP", "TIFF", "WEBP")) as file:
            picture = ImageOps.exif_transpose(file)
            if picture.mode.startswith(("I", "F")):
                return np.asarray(picture)
            colours = np.asarray(picture.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        cause = getattr(error, "strerror", None) or "not a readable image"
        raise InputError(f"the mask {path}: {cause}; give a PNG file, white in the zone") from None
    return colours[..., :3].max(-1) * (colours[..., 3] > 127)
