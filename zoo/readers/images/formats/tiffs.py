"""TIFF of one page or many. tifffile knows every number type; Pillow knows more compressions."""

import contextlib
import functools
import importlib.util
import logging
import math
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from zoo.readers.images.formats.pictures import exif_time, open_picture, pixels_of
from zoo.readers.images.grey import Decoded, upright
from zoo.readers.images.limits import MOST_PIXELS, UnreadableError, check_frames, check_size

_NO_DATA_TAG = 42113
_PREVIEW_OR_MASK = 0b101
_GREY, _RGB = 1, 2
_UNPREDICTED, _DEFLATE, _JPEG = (1, 32773), (8, 32946), 7  # Codes of compression.


def decode_tiff(file: IO[bytes]) -> Iterator[Decoded]:
    import tifffile

    picture = functools.cache(lambda: open_picture(file))
    with _complaints() as complaints, tifffile.TiffFile(file) as tiff:
        check_frames(count := len(tiff.pages))
        # tifffile ends the list of pages early, with no error, where the file was cut.
        is_cut = any("TiffPages" in complaint for complaint in complaints)
        for number in range(count):
            page = tiff.pages[number].aspage()
            if number == 0 and count == 1 and (tiff.imagej_metadata or {}).get("images", 1) > 1:
                yield from _unlisted_frames(file, tiff, page)
            elif not page.subfiletype & _PREVIEW_OR_MASK or count == 1:
                image = _pixels(page, number, picture)
                for frame in _frames(image, page, tiff.is_shaped):
                    yield Decoded(frame, time=_time(page))
    if is_cut:
        raise UnreadableError("damaged or cut short: its later pages are missing")


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """What tifffile logs, kept off the terminal."""
    complaints: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield complaints
    finally:
        logger.removeFilter(keep)


def _pixels(page: Any, number: int, picture: Callable[[], Any]) -> np.ndarray:
    """Upright, with any channels last."""
    check_size(page.imagelength, page.imagewidth)
    if page.axes not in ("YX", "YXS", "SYX") or page.dtype is None or page.dtype.kind == "c":
        raise UnreadableError("it is no flat image of real numbers")
    if page.samplesperpixel > 4:
        raise UnreadableError(f"it has {page.samplesperpixel} bands; export the thermal one alone")
    stored = math.prod(page.chunks) * math.prod(page.chunked) * page.dtype.itemsize
    if stored > 16 * MOST_PIXELS or sum(page.databytecounts) > 4 * stored + (1 << 16):
        raise UnreadableError("damaged: its strips or tiles do not fit its size")
    is_deep = page.bitspersample > 8 or page.dtype.kind in "if"
    is_plain = page.photometric in (_GREY, _RGB) or is_deep
    if is_plain and page.bitspersample >= 8 and _suits_tifffile(page):
        image = page.asarray(maxworkers=1)
        image = np.moveaxis(image, 0, -1) if page.axes == "SYX" else image
        image = upright(image, page.tags.valueof("Orientation"))
    elif is_deep and not _suits_pillow(page):
        raise UnreadableError("its compression needs a codec; run pip install imagecodecs")
    else:
        picture().seek(number)
        check_size(picture().height, picture().width)
        image = pixels_of(picture())  # Pillow turns a TIFF as it loads it.
        image = image.astype(page.dtype) if is_deep else image
    if image.dtype.kind == "f" and _NO_DATA_TAG in page.tags:
        image = np.where(image == page.nodata, np.nan, image)
    return image


def _suits_tifffile(page: Any) -> bool:
    if importlib.util.find_spec("imagecodecs"):
        return page.compression != _JPEG or page.bitspersample > 8
    is_simple = page.predictor in (1, 2) and page.bitspersample in (8, 16, 32, 64)
    return is_simple and page.compression in (*_UNPREDICTED, *_DEFLATE)


def _suits_pillow(page: Any) -> bool:
    """Of a deep page. Pillow gives wrong numbers, and no error, for some of the others."""
    is_in_order = page.parent.byteorder == "<" or page.dtype == np.uint16
    is_known = page.bitspersample == 32 or (
        page.bitspersample in (8, 12, 16) and page.dtype != "f2"
    )
    is_predicted_well = page.predictor == 1 or page.compression not in _UNPREDICTED
    return page.samplesperpixel == 1 and is_in_order and is_known and is_predicted_well


def _frames(image: np.ndarray, page: Any, is_from_array: bool) -> list[np.ndarray]:
    """tifffile itself saves a stack of three or four frames as the planes of one page."""
    is_stack = page.photometric != _RGB or image.dtype != np.uint8
    if is_from_array and page.axes == "SYX" and is_stack:
        return list(np.moveaxis(image, -1, 0))
    if image.ndim == 3 and page.photometric == _GREY and image.shape[2] > 2:
        raise UnreadableError(f"it has {image.shape[2]} bands; export the thermal one alone")
    return [image]


def _unlisted_frames(file: IO[bytes], tiff: Any, page: Any) -> Iterator[Decoded]:
    """ImageJ lists only the first page of a large stack, and the others follow it."""
    check_frames(count := tiff.imagej_metadata["images"])
    check_size(page.imagelength, page.imagewidth)
    if not page.is_final or page.samplesperpixel > 4:
        raise UnreadableError("damaged or cut short: its later pages are missing")
    for frame in range(count):
        file.seek(page.dataoffsets[0] + frame * page.nbytes)
        image = np.frombuffer(file.read(page.nbytes), page.dtype.newbyteorder(tiff.byteorder))
        yield Decoded(image.reshape(page.shape))


def _time(page: Any) -> str:
    exif = page.tags.valueof("ExifTag")
    names = ("DateTimeOriginal", "SubsecTimeOriginal", "OffsetTimeOriginal")
    original = exif_time(*map(exif.get, names)) if isinstance(exif, dict) else ""
    return original or exif_time(page.tags.valueof("DateTime"))
