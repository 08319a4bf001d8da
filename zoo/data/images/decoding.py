"""Turns the bytes of one file into a grey image. A format is one function and its endings."""

import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Num, UInt16

if TYPE_CHECKING:
    from PIL import ImageFile

MOST_PIXELS = 64_000_000
_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R 601, as in JPEG
_PILLOW_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP")
_ORIENTATION_TAG = 274


class UnreadableError(Exception):
    """One image cannot be used. The message says why, without the file's name."""


class Decoded(NamedTuple):
    """A grey image in the file's own values, and when it was taken if the file says."""

    image: Num[np.ndarray, "height width"]
    unit: str
    time: pd.Timestamp | None = None


def is_image_name(name: str) -> bool:
    return _ending(name) in _DECODERS


def decode(data: bytes, name: str) -> Decoded:
    """Raises UnreadableError, whatever is wrong with the bytes."""
    if not data:
        raise UnreadableError("the file is empty")
    try:
        with warnings.catch_warnings(action="ignore"):  # Of odd tags, in every file of a camera.
            decoded = _DECODERS.get(_ending(name), _decode_picture)(data)
    except (UnreadableError, ImportError, MemoryError):
        raise
    except Exception as error:  # On damaged files, decoders raise nearly every kind.
        detail = " ".join(str(error).split())[:100]
        raise UnreadableError(f"damaged or cut short: {detail}") from error
    return decoded._replace(image=to_grey(decoded.image))


def to_grey(image: Num[np.ndarray, "height width *channels"]) -> Num[np.ndarray, "height width"]:
    """Luma without alpha, all finite: 8 and 16-bit integers as they are, all else as float32."""
    dtype = image.dtype.newbyteorder("=") if _is_short_integer(image.dtype) else np.dtype("f4")
    with np.errstate(all="ignore"):
        if image.ndim == 3 and image.shape[2] >= 3:
            luma = image[..., :3] @ _LUMA
            image = luma if dtype.kind == "f" else np.rint(luma)
        elif image.ndim == 3:
            image = image[..., 0]
        image = image.astype(dtype, copy=False)
    if dtype.kind != "f" or (finite := np.isfinite(image)).all():
        return image
    if finite.mean() < 0.5:
        raise UnreadableError("most of its pixels are NaN or infinite")
    return np.where(finite, image, np.float32(np.median(image[finite].astype(float))))


def _ending(name: str) -> str:
    return name[name.rfind(".") :].lower()


def _is_short_integer(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" and dtype.itemsize <= 2


def _unit_of(dtype: np.dtype) -> str:
    return f"{8 * dtype.itemsize}-bit" if _is_short_integer(dtype) else "float"


def _check_size(pixels: int) -> None:
    if not 0 < pixels <= MOST_PIXELS:
        raise UnreadableError(f"it has {pixels:,} pixels, and the limit is {MOST_PIXELS:,}")


def _upright(image: np.ndarray, orientation: object) -> np.ndarray:
    """Applies an EXIF orientation, which runs from 1 to 8."""
    if orientation in (5, 6, 7, 8):
        image = image.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        image = image[::-1]
    return image[:, ::-1] if orientation in (2, 3, 6, 7) else image


def _open_picture(data: bytes) -> "ImageFile.ImageFile":
    from PIL import Image

    try:
        picture = Image.open(io.BytesIO(data), formats=_PILLOW_FORMATS)
    except Image.UnidentifiedImageError:
        raise UnreadableError("not a PNG, JPEG, BMP, TIFF or WebP image") from None
    except Image.DecompressionBombError:
        raise UnreadableError(f"it has more pixels than the limit of {MOST_PIXELS:,}") from None
    _check_size(picture.width * picture.height)
    return picture


def _decode_picture(data: bytes) -> Decoded:
    picture = _open_picture(data)
    if picture.format == "PNG" and picture.tile[0].args in ("LA;16B", "RGB;16B", "RGBA;16B"):
        image = _deep_png(data, str(picture.tile[0].args))
    else:
        is_deep = picture.mode.startswith(("I", "F"))
        image = np.asarray(picture if is_deep or picture.mode == "L" else picture.convert("L"))
    if picture.format != "TIFF":  # Pillow turns those as it loads them.
        image = _upright(image, picture.getexif().get(_ORIENTATION_TAG))
    return Decoded(image, _unit_of(image.dtype))


def _deep_png(data: bytes, layout: str) -> UInt16[np.ndarray, "height width channels"]:
    """Pillow keeps only the high byte of 16-bit channels, so it is asked for each byte in turn."""

    def unpacked_as(raw_mode: str) -> np.ndarray:
        picture = _open_picture(data)
        picture.tile = [picture.tile[0]._replace(args=raw_mode)]
        return np.asarray(picture)

    if layout == "LA;16B":
        return unpacked_as("RGBA").view(">u2")
    return unpacked_as(layout).astype(np.uint16) << 8 | unpacked_as(layout.replace("16B", "16L"))


def _decode_tiff(data: bytes) -> Decoded:
    """tifffile knows every number type; Pillow knows palettes and more compressions."""
    if not data.startswith((b"II", b"MM")):
        return _decode_picture(data)
    import tifffile

    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        if any(not other.keyframe.is_reduced for other in file.pages[1:]):
            raise UnreadableError(f"it has {len(file.pages)} pages; save each as a file")
        _check_size(max(page.imagelength * page.imagewidth, page.size // 4))
        if page.bitspersample <= 8 and page.sampleformat == tifffile.SAMPLEFORMAT.UINT:
            return _decode_picture(data)
        if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in (1, 2):
            image = page.asarray()
            image = np.moveaxis(image, 0, -1) if page.axes == "SYX" else image
            if page.axes not in ("YX", "YXS", "SYX") or image.dtype.kind not in "iuf":
                raise UnreadableError("it is no flat image of real numbers")
            image = _upright(image, page.tags.valueof(_ORIENTATION_TAG))
        elif page.samplesperpixel == 1 and page.bitspersample <= 32:
            image = _decode_picture(data).image.astype(page.dtype)
        else:
            raise UnreadableError("its compression is not read; save it with Deflate or none")
    return Decoded(image, _unit_of(image.dtype))


_DECODERS: dict[str, Callable[[bytes], Decoded]] = {
    **dict.fromkeys((".png", ".jpg", ".jpeg", ".bmp", ".webp"), _decode_picture),
    **dict.fromkeys((".tif", ".tiff"), _decode_tiff),
}
