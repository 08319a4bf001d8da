"""PNG, JPEG, BMP and WebP, and the temperatures inside a FLIR JPEG."""

import contextlib
import io
import re
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import numpy as np
from jaxtyping import Float, UInt16

from zoo.errors import InputError
from zoo.readers.images.grey import Decoded, upright
from zoo.readers.images.limits import MOST_PIXELS, UnreadableError, check_frames, check_size

if TYPE_CHECKING:
    from PIL import ImageFile

_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP")
_ORIENTATION_TAG, _TIME_TAG, _EXIF_TAG = 274, 306, 34665
_ORIGINAL_TIME_TAG, _OFFSET_TAG, _FRACTION_TAG = 36867, 36881, 37521
_LEAST_SENSOR_BYTES = 2 * 160 * 120
_MOST_FLIR_RECORDS = 1000
_ONLY_PICTURE = (
    "its temperatures are in a form that is not read, so only its false-colour picture is used; "
    "export TIFF with the camera maker's tool to keep them"
)


def decode_picture(file: IO[bytes]) -> Iterator[Decoded]:
    picture = open_picture(file)
    if picture.format == "PNG" and picture.tile[0].args in ("LA;16B", "RGB;16B", "RGBA;16B"):
        yield _with_tags(Decoded(_deep_png(file, str(picture.tile[0].args))), open_picture(file))
    elif picture.format in ("JPEG", "MPO"):  # The latter's other frames are previews.
        yield _with_tags(_decode_jpeg(file, picture), picture)
    else:
        check_frames(count := getattr(picture, "n_frames", 1))
        for frame in range(count):
            picture.seek(frame)
            yield _with_tags(Decoded(pixels_of(picture)), picture)


def open_picture(file: IO[bytes]) -> "ImageFile.ImageFile":
    from PIL import Image

    try:
        picture = Image.open(file, formats=_FORMATS)
    except Image.UnidentifiedImageError:
        raise UnreadableError("not a PNG, JPEG, BMP, TIFF or WebP image") from None
    except Image.DecompressionBombError:
        raise UnreadableError(f"it has more pixels than the limit of {MOST_PIXELS:,}") from None
    check_size(picture.height, picture.width)
    return picture


def pixels_of(picture: "ImageFile.ImageFile") -> np.ndarray:
    """`convert` would clip 16-bit and float pixels."""
    if picture.mode.startswith(("I", "F")) or picture.mode in ("L", "LA", "RGB", "RGBA"):
        return np.asarray(picture)
    return np.asarray(picture.convert("RGB"))


def exif_time(moment: object, fraction: object = None, offset: object = None) -> str:
    """In ISO 8601; "" where the camera's clock was not set."""
    found = re.match(r"((?:19|20)\d\d)\D(\d\d)\D(\d\d)\D(\d\d:\d\d:\d\d)", str(moment))
    if found is None:
        return ""
    digits, zone = re.match(r"\d+", str(fraction)), re.match(r"[+-]\d\d:\d\d", str(offset))
    ending = (f".{digits[0]}" if digits else "") + (zone[0] if zone else "")
    return "{}-{}-{}T{}".format(*found.groups()) + ending


def _with_tags(decoded: Decoded, picture: "ImageFile.ImageFile") -> Decoded:
    with contextlib.suppress(Exception):  # Damaged tags leave the pixels of use.
        tags = picture.getexif()
        decoded = decoded._replace(image=upright(decoded.image, tags.get(_ORIENTATION_TAG)))
        exif = {**tags, **tags.get_ifd(_EXIF_TAG)}
        time = exif_time(*map(exif.get, (_ORIGINAL_TIME_TAG, _FRACTION_TAG, _OFFSET_TAG)))
        decoded = decoded._replace(time=time or exif_time(tags.get(_TIME_TAG)))
    return decoded


def _deep_png(file: IO[bytes], layout: str) -> UInt16[np.ndarray, "height width channels"]:
    """Pillow keeps only the high byte of 16-bit channels, so it is asked for each byte in turn."""

    def unpacked_as(raw_mode: str) -> np.ndarray:
        picture = open_picture(file)
        picture.tile = [picture.tile[0]._replace(args=raw_mode)]
        return np.asarray(picture)

    if layout == "LA;16B":
        return unpacked_as("RGBA").view(">u2")
    return unpacked_as(layout).astype(np.uint16) << 8 | unpacked_as(layout.replace("16B", "16L"))


def _decode_jpeg(file: IO[bytes], picture: "ImageFile.ImageFile") -> Decoded:
    segments: list[tuple[str, bytes]] = getattr(picture, "applist", [])
    flir = b"".join(data[8:] for _, data in segments if data.startswith(b"FLIR\0"))
    if flir and _has_flir_readings(flir):
        return Decoded(_flir_celsius(file), "celsius")
    # DJI and others keep the sensor's readings here, with a calibration of their own.
    hidden = sum(len(data) for name, data in segments if name == "APP3")
    notes = (_ONLY_PICTURE,) if flir or hidden >= _LEAST_SENSOR_BYTES else ()
    return Decoded(pixels_of(picture), notes=notes)


def _has_flir_readings(block: bytes) -> bool:
    """Whether the directory lists a record of type 1. The same camera's photographs have none."""
    start, count = int.from_bytes(block[24:28]), int.from_bytes(block[28:32])
    if not 0 < count <= _MOST_FLIR_RECORDS:  # flyr would go through billions.
        raise UnreadableError("its FLIR data is damaged or of a kind that is not read")
    return any(block[start + 32 * i : start + 32 * i + 2] == b"\0\1" for i in range(count))


def _flir_celsius(file: IO[bytes]) -> Float[np.ndarray, "height width"]:
    try:
        import flyr
    except ImportError:
        raise InputError("a FLIR image's temperatures need flyr; run pip install flyr.") from None
    file.seek(0)
    with np.errstate(all="ignore"):
        celsius = flyr.unpack(io.BytesIO(file.read())).celsius
        check_size(*celsius.shape)
        celsius[celsius <= -273.15] = np.nan
        # flyr assumes one order of bytes, and the other comes out as noise of hundreds of degrees.
        steps = np.abs(np.diff(celsius))
        if np.mean(steps < 10) < 0.75:
            raise UnreadableError("its FLIR data decodes to noise; export it as TIFF or CSV")
    return celsius
