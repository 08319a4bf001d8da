"""The result of every format's decoder, and its conversion to a finite grey image."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Num

from zoo.data.table import UNLABELLED

NO_DATA = 1e30  # Mapping tools mark missing pixels with the ends of float32's range.
NO_PIXELS = np.zeros((0, 0), np.uint8)
_COLOUR_NOTE = "it is in colour, so only its brightness is used, which is no temperature"
_FILLED_NOTE = "it has missing pixels, which are given the median of the others"
_RED, _BLUE = np.float32(0.299), np.float32(0.114)  # These are ITU-R 601's weights, as in JPEG.
_UNITS = {"c": "celsius", "centigrade": "celsius", "f": "fahrenheit", "k": "kelvin"}


class DecodedImage(NamedTuple):
    """One image with the file's values, and what the file says about it.

    Attributes:
      image: The pixels. They are `NO_PIXELS` if there is a `problem`, and once they are stored.
      unit: The pixels' unit, or "" if only their number type is known.
      time: When the image was taken, in ISO 8601, or "".
      label: 0 normal, 1 anomalous, -1 not given.
      phase: The part of the operating day, or "".
      notes: Warnings for the user, each worded to follow the file's name.
      problem: Why the image cannot be read, or "".
    """

    image: Num[np.ndarray, "height width *channels"] = NO_PIXELS
    unit: str = ""
    time: str = ""
    label: int = UNLABELLED
    phase: str = ""
    notes: tuple[str, ...] = ()
    problem: str = ""


def to_grey(decoded: DecodedImage) -> DecodedImage:
    """Returns the image with one channel, a unit and no missing pixels, or with a `problem`."""
    with np.errstate(all="ignore"):
        image = _compute_luma(decoded.image)
        notes = decoded.notes or ((_COLOUR_NOTE,) if _is_coloured(decoded.image) else ())
    if image.dtype.kind == "f" and not (present := np.abs(image) < NO_DATA).all():
        if present.mean() < 0.5:
            return DecodedImage(problem="most of its pixels are NaN or infinite")
        image, notes = np.where(present, image, np.median(image[present])), (*notes, _FILLED_NOTE)
    unit = "float" if image.dtype.kind == "f" else f"{8 * image.itemsize}-bit"
    return decoded._replace(image=image, unit=decoded.unit or unit, notes=notes)


def _compute_luma(image: np.ndarray) -> Num[np.ndarray, "height width"]:
    """Drops alpha. Integers of 8 or 16 bits keep their type, and all else becomes float32."""
    is_short_integer = image.dtype.kind in "iu" and image.itemsize <= 2
    dtype = image.dtype.newbyteorder("=") if is_short_integer else np.dtype("f4")
    if image.ndim == 3 and image.shape[2] >= 3:
        green = image[..., 1].astype(np.float32)  # Relative to green, equal channels stay exact.
        luma = green + _RED * (image[..., 0] - green) + _BLUE * (image[..., 2] - green)
        image = np.rint(luma) if is_short_integer else luma
    return (image[..., 0] if image.ndim == 3 else image).astype(dtype, copy=False)


def _is_coloured(image: np.ndarray) -> bool:
    """Returns whether there is more colour than JPEG's tint of a grey picture, or a small logo."""
    if image.ndim < 3 or image.shape[2] < 3:
        return False
    stride = max(1, min(image.shape[:2]) // 16)
    sample = image[::stride, ::stride, :3].astype(np.float32)
    return bool(np.mean(np.ptp(sample, axis=2) > np.abs(sample).max() / 10) > 0.1)


def is_one_image(shape: tuple[int, ...]) -> bool:
    """Returns whether `shape` is [height, width], perhaps followed by up to four channels."""
    return len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4)


def move_channels_last(image: np.ndarray) -> np.ndarray:
    """Returns the image with its channels last, if they came first as they do in PyTorch."""
    are_first = image.ndim == 3 and image.shape[0] in (1, 3) and image.shape[2] > 4
    return np.moveaxis(image, 0, -1) if are_first else image


def apply_orientation(image: np.ndarray, orientation: object) -> np.ndarray:
    """Turns an image upright by its EXIF orientation, from 1 to 8. Other values do nothing."""
    if orientation in (5, 6, 7, 8):
        image = image.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        image = image[::-1]
    return image[:, ::-1] if orientation in (2, 3, 6, 7) else image


def normalise_unit(name: str) -> str:
    """Returns one spelling for each temperature scale, and any other unit as it is."""
    bare = name.casefold().replace("\u2103", "c").strip("°º ")
    for prefix in ("degrees", "degree", "deg"):
        bare = bare.removeprefix(prefix).strip(" _.")
    return bare if bare in _UNITS.values() else _UNITS.get(bare, name.strip())
