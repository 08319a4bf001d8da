"""Decodes PNG, JPEG, BMP and WebP with Pillow, and the temperatures inside a FLIR JPEG."""

import contextlib
import io
import re
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import numpy as np
from jaxtyping import Float, UInt16

from zoo.errors import InputError
from zoo.readers.images.grey import DecodedImage, apply_orientation
from zoo.readers.images.limits import MAX_PIXELS, UnreadableError, check_frames, check_size

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile

_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP")
_ORIENTATION_TAG, _TIME_TAG, _EXIF_TAG = 274, 306, 34665
_ORIGINAL_TIME_TAG, _OFFSET_TAG, _FRACTION_TAG = 36867, 36881, 37521
_MIN_SENSOR_BYTES = 2 * 160 * 120
_MAX_FLIR_RECORDS = 1000
_FALSE_COLOUR_NOTE = (
    "its temperatures are in a form that is not read, so only its false-colour picture is used; "
    "export TIFF with the camera maker's tool to keep them"
)


def decode(file: IO[bytes]) -> Iterator[DecodedImage]:
    """Yields a picture's frames, upright and with the time from their EXIF tags."""
    picture = open_picture(file)
    if picture.format == "PNG" and picture.tile[0].args in ("LA;16B", "RGB;16B", "RGBA;16B"):
        image = _decode_16_bit_png(file, str(picture.tile[0].args))
        yield _apply_exif(DecodedImage(image), open_picture(file))
    elif picture.format in ("JPEG", "MPO"):  # An MPO's later frames are only previews.
        yield _apply_exif(_decode_jpeg(file, picture), picture)
    else:
        check_frames(count := getattr(picture, "n_frames", 1))
        for frame in range(count):
            picture.seek(frame)
            yield _apply_exif(DecodedImage(to_array(picture)), picture)


def open_picture(file: IO[bytes]) -> "ImageFile":
    """Opens a file with Pillow. Raises UnreadableError if it is no picture, or too large."""
    from PIL import Image

    try:
        picture = Image.open(file, formats=_FORMATS)
    except Image.UnidentifiedImageError:
        raise UnreadableError("not a PNG, JPEG, BMP, TIFF or WebP image") from None
    except Image.DecompressionBombError:
        raise UnreadableError(f"it has more pixels than the limit of {MAX_PIXELS:,}") from None
    check_size(picture.height, picture.width)
    return picture


def to_array(picture: "ImageFile") -> np.ndarray:
    """Returns the current frame's pixels, without the `convert` that clips 16-bit and float."""
    if picture.mode.startswith(("I", "F")) or picture.mode in ("L", "LA", "RGB", "RGBA"):
        return np.asarray(picture)
    return np.asarray(picture.convert("RGB"))


def format_exif_time(time: object, fraction: object = None, offset: object = None) -> str:
    """Returns the values of EXIF's time tags in ISO 8601, or "" if the clock was not set."""
    match = re.match(r"((?:19|20)\d\d)\D(\d\d)\D(\d\d)\D(\d\d:\d\d:\d\d)", str(time))
    if match is None:
        return ""
    digits, zone = re.match(r"\d+", str(fraction)), re.match(r"[+-]\d\d:\d\d", str(offset))
    suffix = (f".{digits[0]}" if digits else "") + (zone[0] if zone else "")
    return "{}-{}-{}T{}".format(*match.groups()) + suffix


def _apply_exif(decoded: DecodedImage, picture: "ImageFile") -> DecodedImage:
    with contextlib.suppress(Exception):  # The pixels are usable even if the tags are damaged.
        tags = picture.getexif()
        upright = apply_orientation(decoded.image, tags.get(_ORIENTATION_TAG))
        decoded = decoded._replace(image=upright)
        exif = {**tags, **tags.get_ifd(_EXIF_TAG)}
        time = format_exif_time(*map(exif.get, (_ORIGINAL_TIME_TAG, _FRACTION_TAG, _OFFSET_TAG)))
        decoded = decoded._replace(time=time or format_exif_time(tags.get(_TIME_TAG)))
    return decoded


def _decode_16_bit_png(file: IO[bytes], layout: str) -> UInt16[np.ndarray, "height width channels"]:
    """Asks Pillow for each byte of 16-bit channels in turn, since it keeps only the high one."""

    def unpack(raw_mode: str) -> np.ndarray:
        picture = open_picture(file)
        picture.tile = [picture.tile[0]._replace(args=raw_mode)]
        return np.asarray(picture)

    if layout == "LA;16B":
        return unpack("RGBA").view(">u2")
    return unpack(layout).astype(np.uint16) << 8 | unpack(layout.replace("16B", "16L"))


def _decode_jpeg(file: IO[bytes], picture: "ImageFile") -> DecodedImage:
    segments: list[tuple[str, bytes]] = getattr(picture, "applist", [])
    flir = b"".join(data[8:] for _, data in segments if data.startswith(b"FLIR\0"))
    if flir and _has_flir_readings(flir):
        return DecodedImage(_decode_flir(file), "celsius")
    # DJI and others keep the sensor's readings here, with a proprietary calibration.
    sensor_bytes = sum(len(data) for name, data in segments if name == "APP3")
    notes = (_FALSE_COLOUR_NOTE,) if flir or sensor_bytes >= _MIN_SENSOR_BYTES else ()
    return DecodedImage(to_array(picture), notes=notes)


def _has_flir_readings(block: bytes) -> bool:
    """Returns whether the FLIR directory lists a raw image (type 1). Photographs have none."""
    start, count = int.from_bytes(block[24:28]), int.from_bytes(block[28:32])
    if not 0 < count <= _MAX_FLIR_RECORDS:  # flyr would loop over a count of billions.
        raise UnreadableError("its FLIR data is damaged or of a kind that is not read")
    return any(block[start + 32 * i : start + 32 * i + 2] == b"\0\1" for i in range(count))


def _decode_flir(file: IO[bytes]) -> Float[np.ndarray, "height width"]:
    try:
        import flyr
    except ImportError:
        raise InputError("a FLIR image's temperatures need flyr; run pip install flyr.") from None
    file.seek(0)
    with np.errstate(all="ignore"):
        celsius = flyr.unpack(io.BytesIO(file.read())).celsius
        check_size(*celsius.shape)
        celsius[celsius <= -273.15] = np.nan
        # flyr assumes one byte order, and the other decodes to noise of hundreds of degrees.
        if np.mean(np.abs(np.diff(celsius)) < 10) < 0.75:
            raise UnreadableError("its FLIR data decodes to noise; export it as TIFF or CSV")
    return celsius
