"""Decodes TIFF with tifffile, which has every number type, or Pillow, which has more codecs."""

import contextlib
import functools
import importlib.util
import logging
import math
from collections.abc import Callable, Iterator
from typing import IO, TYPE_CHECKING

import numpy as np

from zoo.readers.images.formats.pictures import format_exif_time, open_picture, to_array
from zoo.readers.images.grey import DecodedImage, apply_orientation
from zoo.readers.images.limits import MAX_PIXELS, UnreadableError, check_frames, check_size

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile
    from tifffile import TiffPage

_NO_DATA_TAG = 42113
_PREVIEW_OR_MASK = 0b101
_GREY, _RGB = 1, 2
_RAW_OR_PACKBITS, _DEFLATE, _JPEG = (1, 32773), (8, 32946), 7  # These are compression codes.


def decode(file: IO[bytes]) -> Iterator[DecodedImage]:
    """Yields the frames of a TIFF of one page or many, without its previews and masks."""
    import tifffile

    picture = functools.cache(lambda: open_picture(file))
    with _capture_log() as messages, tifffile.TiffFile(file) as tiff:
        check_frames(count := len(tiff.pages))
        # tifffile ends the list of pages early, with no error, where the file is truncated.
        is_truncated = any("TiffPages" in message for message in messages)
        for number in range(count):
            page = tiff.pages[number].aspage()
            if count == 1 and (images := (tiff.imagej_metadata or {}).get("images", 1)) > 1:
                yield from _decode_imagej_stack(file, page, images)
            elif not page.subfiletype & _PREVIEW_OR_MASK or count == 1:
                image = _decode_page(page, number, picture)
                for frame in _split_planes(image, page, tiff.is_shaped):
                    yield DecodedImage(frame, time=_get_time(page))
    if is_truncated:
        raise UnreadableError("damaged or cut short: its later pages are missing")


@contextlib.contextmanager
def _capture_log() -> Iterator[list[str]]:
    """Collects what tifffile logs, and keeps it off the terminal."""
    messages: list[str] = []

    def capture(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(capture)
    try:
        yield messages
    finally:
        logger.removeFilter(capture)


def _decode_page(page: "TiffPage", number: int, picture: Callable[[], "ImageFile"]) -> np.ndarray:
    """Returns a page upright, with any channels last. `picture` opens the file with Pillow."""
    check_size(page.imagelength, page.imagewidth)
    if page.axes not in ("YX", "YXS", "SYX") or page.dtype is None or page.dtype.kind == "c":
        raise UnreadableError("it is no flat image of real numbers")
    if page.samplesperpixel > 4:
        raise UnreadableError(f"it has {page.samplesperpixel} bands; export the thermal one alone")
    size = math.prod(page.chunks) * math.prod(page.chunked) * page.dtype.itemsize
    if size > 16 * MAX_PIXELS or sum(page.databytecounts) > 4 * size + (1 << 16):
        raise UnreadableError("damaged: its strips or tiles do not fit its size")
    is_high_depth = page.bitspersample > 8 or page.dtype.kind in "if"
    is_plain = page.photometric in (_GREY, _RGB) or is_high_depth
    if is_plain and page.bitspersample >= 8 and _can_use_tifffile(page):
        image = page.asarray(maxworkers=1)
        image = np.moveaxis(image, 0, -1) if page.axes == "SYX" else image
        image = apply_orientation(image, page.tags.valueof("Orientation"))
    elif is_high_depth and not _can_use_pillow(page):
        raise UnreadableError("its compression needs a codec; run pip install imagecodecs")
    else:
        picture().seek(number)
        check_size(picture().height, picture().width)
        image = to_array(picture())  # Pillow applies a TIFF's orientation as it loads it.
        image = image.astype(page.dtype) if is_high_depth else image
    if image.dtype.kind == "f" and _NO_DATA_TAG in page.tags:
        image = np.where(image == page.nodata, np.nan, image)
    return image


def _can_use_tifffile(page: "TiffPage") -> bool:
    if importlib.util.find_spec("imagecodecs"):
        return page.compression != _JPEG or page.bitspersample > 8
    is_simple = page.predictor in (1, 2) and page.bitspersample in (8, 16, 32, 64)
    return is_simple and page.compression in (*_RAW_OR_PACKBITS, *_DEFLATE)


def _can_use_pillow(page: "TiffPage") -> bool:
    """Returns whether Pillow reads this high-depth page. It silently misreads some others."""
    has_known_order = page.parent.byteorder == "<" or page.dtype == np.uint16
    has_known_type = page.bitspersample in (8, 12, 16, 32) and page.dtype != "f2"
    has_known_predictor = page.predictor == 1 or page.compression not in _RAW_OR_PACKBITS
    return page.samplesperpixel == 1 and has_known_order and has_known_type and has_known_predictor


def _split_planes(image: np.ndarray, page: "TiffPage", is_from_array: bool) -> list[np.ndarray]:
    """Returns a page's frames. tifffile saves a stack of three or four as one page's planes."""
    is_stack = page.photometric != _RGB or image.dtype != np.uint8
    if is_from_array and page.axes == "SYX" and is_stack:
        return list(np.moveaxis(image, -1, 0))
    if image.ndim == 3 and page.photometric == _GREY and image.shape[2] > 2:
        raise UnreadableError(f"it has {image.shape[2]} bands; export the thermal one alone")
    return [image]


def _decode_imagej_stack(file: IO[bytes], page: "TiffPage", count: int) -> Iterator[DecodedImage]:
    """Yields a large ImageJ stack. It lists only its first page, and the others follow that."""
    check_frames(count)
    check_size(page.imagelength, page.imagewidth)
    if not page.is_final or page.samplesperpixel > 4:
        raise UnreadableError("damaged or cut short: its later pages are missing")
    dtype = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)
    for frame in range(count):
        file.seek(page.dataoffsets[0] + frame * page.nbytes)
        yield DecodedImage(np.frombuffer(file.read(page.nbytes), dtype).reshape(page.shape))


def _get_time(page: "TiffPage") -> str:
    exif = page.tags.valueof("ExifTag")
    names = ("DateTimeOriginal", "SubsecTimeOriginal", "OffsetTimeOriginal")
    original = format_exif_time(*map(exif.get, names)) if isinstance(exif, dict) else ""
    return original or format_exif_time(page.tags.valueof("DateTime"))
