"""What every format delivers: one grey image, its unit, and what else the file says."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Num

from zoo.data.table import UNLABELLED
from zoo.readers.images.limits import UnreadableError

COLOURED = "it is in colour, so only its brightness is used, which is no temperature"
_PATCHED = "it has missing pixels, which are given the median of the others"
_RED, _BLUE = np.float32(0.299), np.float32(0.114)  # Shares of luma in ITU-R 601, as in JPEG.
NO_DATA = 1e30  # Mapping tools mark gaps with the ends of float32's range.
_SPELLINGS = {
    "celsius": ("c", "celsius", "centigrade"),
    "fahrenheit": ("f", "fahrenheit"),
    "kelvin": ("k", "kelvin"),
}


class Decoded(NamedTuple):
    """One image in the file's own values.

    Attributes:
      unit: "" where the number type is all that is known.
      time: In ISO 8601, or "".
      notes: What the user should know, each to follow the file's name.
    """

    image: Num[np.ndarray, "height width *channels"]
    unit: str = ""
    time: str = ""
    label: int = UNLABELLED
    phase: str = ""
    notes: tuple[str, ...] = ()


def finished(decoded: Decoded) -> Decoded:
    """Grey, finite, and with a unit."""
    image, notes = _luma(decoded.image), decoded.notes
    if not notes and _is_coloured(decoded.image):
        notes = (COLOURED,)
    if image.dtype.kind == "f" and not (known := np.abs(image) < NO_DATA).all():
        if known.mean() < 0.5:
            raise UnreadableError("most of its pixels are NaN or infinite")
        image, notes = np.where(known, image, np.median(image[known])), (*notes, _PATCHED)
    unit = "float" if image.dtype.kind == "f" else f"{8 * image.itemsize}-bit"
    return decoded._replace(image=image, unit=decoded.unit or unit, notes=notes)


def _luma(image: Num[np.ndarray, "height width *channels"]) -> Num[np.ndarray, "height width"]:
    """Without alpha. 8 and 16-bit integers keep their type, and all else becomes float32."""
    is_short_integer = image.dtype.kind in "iu" and image.itemsize <= 2
    dtype = image.dtype.newbyteorder("=") if is_short_integer else np.dtype("f4")
    with np.errstate(all="ignore"):
        if image.ndim == 3 and image.shape[2] >= 3:
            green = image[..., 1].astype(np.float32)  # Equal channels then come out exactly.
            luma = green + _RED * (image[..., 0] - green) + _BLUE * (image[..., 2] - green)
            image = np.rint(luma) if is_short_integer else luma
        elif image.ndim == 3:
            image = image[..., 0]
        return image.astype(dtype, copy=False)


def _is_coloured(image: Num[np.ndarray, "height width *channels"]) -> bool:
    """JPEG's tint of a grey picture does not count, nor does a small logo."""
    if image.ndim < 3 or image.shape[2] < 3:
        return False
    step = max(1, min(image.shape[:2]) // 16)
    with np.errstate(all="ignore"):
        some = image[::step, ::step, :3].astype(np.float32)
        return bool(np.mean(np.ptp(some, axis=2) > np.abs(some).max() / 10) > 0.1)


def is_one_image(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4)


def channels_last(image: np.ndarray) -> np.ndarray:
    """PyTorch's images have their channels first."""
    is_first = image.ndim == 3 and image.shape[0] in (1, 3) and image.shape[2] > 4
    return np.moveaxis(image, 0, -1) if is_first else image


def upright(image: np.ndarray, orientation: object) -> np.ndarray:
    """Applies an EXIF orientation, which runs from 1 to 8."""
    if orientation in (5, 6, 7, 8):
        image = image.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        image = image[::-1]
    return image[:, ::-1] if orientation in (2, 3, 6, 7) else image


def unit_named(name: str) -> str:
    """One spelling for each scale of temperature; any other name as it is."""
    bare = name.casefold().replace("\u2103", "c").strip("°º ")
    for prefix in ("degrees", "degree", "deg"):
        bare = bare.removeprefix(prefix).strip(" _.")
    return next((unit for unit, names in _SPELLINGS.items() if bare in names), name.strip())
