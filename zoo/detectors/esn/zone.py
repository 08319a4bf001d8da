"""The zone of interest. A mask becomes text, so that settings hold it and no file is needed."""

import base64
import os
import re
import zlib
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from zoo.errors import InputError

_TEXT = re.compile(r"mask:(\d{1,5})x(\d{1,5}):([\w=-]+)")


def mask_as_text(mask: Any) -> str:
    """From an image file, an array, or such a text. The brighter half of its range is the zone."""
    if isinstance(mask, str) and _TEXT.fullmatch(mask):
        name, levels = "the mask", _from_text(mask)
    elif isinstance(mask, str | os.PathLike):
        name, levels = f"the mask {mask}", _from_file(mask)
    else:
        name, levels = "the mask", np.asarray(mask)
    if levels.ndim != 2 or levels.dtype.kind not in "biuf":
        raise InputError(f"{name} is no image: give a file, or an array of height by width")
    inside = levels > np.nanmax(levels.astype(float), initial=0) / 2
    if not inside.any():
        raise InputError(f"{name} is empty: paint the zone of interest white, and the rest black")
    packed = base64.urlsafe_b64encode(zlib.compress(np.packbits(inside).tobytes(), 9))
    return f"mask:{inside.shape[0]}x{inside.shape[1]}:{packed.decode()}"


def zone_blocks(mask: Any, rows: int, columns: int) -> Int[np.ndarray, " blocks"]:
    """The blocks that the mask touches when it is stretched over the frame, in reading order."""
    if mask is None:
        return np.arange(rows * columns)
    inside = _from_text(mask_as_text(mask))
    for axis, count in enumerate((rows, columns)):
        starts = np.arange(count) * inside.shape[axis] // count
        inside = np.logical_or.reduceat(inside, starts, axis)
    return np.flatnonzero(inside)


def _from_text(text: str) -> Bool[np.ndarray, "height width"]:
    _, size, packed = text.split(":")
    height, width = map(int, size.split("x"))
    try:
        data = zlib.decompressobj().decompress(base64.urlsafe_b64decode(packed), height * width + 1)
        bits = np.unpackbits(np.frombuffer(data, np.uint8))
        return bits[: height * width].reshape(height, width).astype(bool)
    except (ValueError, zlib.error):
        raise InputError("the mask's text is damaged: give its image file again") from None


def _from_file(path: Any) -> np.ndarray:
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
