import json
import struct
import sys
import zlib

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image, ImageOps

import zoo
from zoo.readers.images import describe_images

RAMP = np.arange(12 * 10).reshape(12, 10)
BYTES = (2 * RAMP).astype(np.uint8)
COUNTS = (RAMP * 550 + 7).astype(np.uint16)
DEGREES = (RAMP * 6.25 - 40.5).astype(np.float32)


@pytest.mark.parametrize(
    ("name", "image", "options", "unit"),
    [
        ("a.png", BYTES, {}, "8-bit"),
        ("a.BMP", BYTES, {}, "8-bit"),
        ("a.webp", BYTES, {"lossless": True}, "8-bit"),
        ("a.TIF", BYTES, {}, "8-bit"),
        ("a.tiff", BYTES, {"compression": "tiff_lzw"}, "8-bit"),
        ("a.png", COUNTS, {}, "16-bit"),
        ("a.tif", COUNTS, {"byteorder": ">"}, "16-bit"),
        ("a.tif", COUNTS, {"compression": "zlib", "predictor": 2, "tile": (16, 16)}, "16-bit"),
        ("a.tiff", COUNTS, {"compression": "tiff_lzw"}, "16-bit"),
        ("a.tif", (RAMP - 50).astype(np.int16), {"bigtiff": True}, "16-bit"),
        ("a.tif", DEGREES, {}, "float"),
        ("a.tif", DEGREES.astype(float), {}, "float"),
        ("a.tiff", DEGREES, {"compression": "tiff_lzw"}, "float"),
        ("a.tiff", DEGREES, {"compression": "tiff_adobe_deflate", "tiffinfo": {317: 3}}, "float"),
        ("a.npy", COUNTS.astype(">u2"), {}, "16-bit"),
        ("a.npy", np.asfortranarray(DEGREES), {}, "float"),
    ],
)
def test_pixels_keep_their_values(save, pixels, name, image, options, unit):
    data = zoo.read(save(name, image, **options))
    np.testing.assert_array_equal(pixels(data), [image])
    assert (data.unit, list(data.paths)) == (unit, [name])


def test_every_way_to_save_a_grey_picture_has_one_unit(save, pixels, tmp_path):
    grey = Image.fromarray(BYTES)
    for mode in ("L", "LA", "P", "RGB", "RGBA"):
        picture = grey.convert(mode)
        if mode.endswith("A"):
            picture.putalpha(40)
        save(f"{mode}.png", picture)
    save("colour.jpg", grey.convert("RGB"), quality=100)
    save("cmyk.jpeg", grey.convert("CMYK"), quality=100)
    save("palette.tiff", grey.convert("P"))
    save("misnamed.jpg", (tmp_path / "L.png").read_bytes())
    data = zoo.read(tmp_path)
    assert (len(data), data.unit) == (9, "8-bit")
    assert np.abs(pixels(data) - BYTES).max() <= 1


def test_a_palette_is_brightness_and_says_so(save, pixels):
    colours = np.random.default_rng(0).integers(256, size=(12, 10, 3), dtype=np.uint8)
    with pytest.warns(zoo.InputWarning, match="no temperature"):
        data = zoo.read(save("iron.png", colours))
    assert data.unit == "8-bit"
    assert "no temperature" in describe_images(data)["notes"][0]
    np.testing.assert_allclose(pixels(data)[0], Image.fromarray(colours).convert("L"), atol=1)
    with pytest.warns(zoo.InputWarning), pytest.raises(zoo.InputError, match="not celsius"):
        zoo.read(data.source, unit="°C")


@pytest.mark.parametrize(("colour_type", "channels"), [(2, 3), (4, 2), (6, 4)])
def test_16_bit_png_with_channels_keeps_its_low_bytes(save, pixels, colour_type, channels):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    rows = np.repeat(COUNTS[..., None], channels, 2).astype(">u2")
    png = b"\x89PNG\r\n\x1a\n" + chunk(
        b"IHDR", struct.pack(">2I5B", 10, 12, 16, colour_type, 0, 0, 0)
    )
    png += chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows)))
    np.testing.assert_array_equal(
        pixels(zoo.read(save("a.png", png + chunk(b"IEND", b"")))), [COUNTS]
    )


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(save, pixels, tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(Image.open(save("a.png", BYTES, exif=exif))))
    save("b.jpg", BYTES, exif=exif, quality=100)
    save("c.tif", BYTES, extratags=[(274, "H", 1, orientation)])
    save("d.tiff", BYTES, exif=exif, compression="tiff_lzw")
    np.testing.assert_allclose(pixels(zoo.read(tmp_path)), [expected] * 4, atol=1)


@pytest.mark.parametrize("count", [2, 3, 4, 5])
@pytest.mark.parametrize("name", ["a.npy", "a.tif", "imagej.tif", "unlisted.tif", "a.tiff"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_stacks(save, pixels, name, count):
    stack = COUNTS + np.arange(count, dtype=np.uint16)[:, None, None]
    if name == "a.tiff":
        first, *others = map(Image.fromarray, stack)
        path = save(name, first, save_all=True, append_images=others, compression="tiff_lzw")
    else:
        options = {
            "imagej.tif": {"imagej": True},
            "unlisted.tif": {"imagej": True, "truncate": True},
        }
        path = save(name, stack, **options.get(name, {}))
    data = zoo.read(path)
    np.testing.assert_array_equal(pixels(data), stack)
    assert list(data.paths) == [f"{name}#{i}" for i in range(count)]


@pytest.mark.parametrize(
    ("array", "count"),
    [
        (np.stack([BYTES] * 3, -1), 1),
        (np.stack([BYTES] * 5)[..., None], 5),
        (np.stack([[BYTES] * 3] * 2), 2),
        (np.asfortranarray([BYTES] * 3), 3),
    ],
)
def test_npy_layouts(save, pixels, array, count):
    np.testing.assert_array_equal(pixels(zoo.read(save("a.npy", array))), [BYTES] * count)


@pytest.mark.parametrize("array", [np.zeros(9), np.zeros((0, 9, 9)), np.full((9, 9), None)])
def test_npy_that_is_no_image(save, array):
    with pytest.raises(zoo.InputError, match=r"a\.npy.*(shape|object)"):
        zoo.read(save("a.npy", array))


def test_a_tiffs_preview_is_no_frame(tmp_path, pixels):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(BYTES[::2, ::2], subfiletype=1)
        file.write(COUNTS)
    np.testing.assert_array_equal(pixels(zoo.read(tmp_path / "a.tif")), [COUNTS])


@pytest.mark.parametrize("name", ["a.npy", "a.tif"])
def test_a_stack_that_is_cut_short_keeps_its_first_frames(save, encode, pixels, name):
    whole = encode(name, np.stack([COUNTS] * 8))
    with pytest.warns(zoo.InputWarning, match="cut short"):
        data = zoo.read(save(name, whole[: len(whole) // 2]))
    assert data.readable[0]
    assert not data.readable[-1]
    assert (pixels(data) == COUNTS).all()


@pytest.mark.parametrize("gap", [np.nan, np.inf, -3.4e38, -10000])
def test_missing_pixels_get_the_median(save, pixels, gap):
    image = np.where(RAMP < 3, np.float32(gap), DEGREES)
    with pytest.warns(zoo.InputWarning, match="missing pixels"):
        data = zoo.read(save("a.tif", image, extratags=[(42113, "s", 0, "-10000")]))
    expected = np.where(RAMP < 3, np.median(DEGREES[RAMP >= 3]), DEGREES)
    np.testing.assert_array_equal(pixels(data), [expected])


def test_camera_files_agree_with_their_expected_values(real_data):
    folder = real_data / "thermal"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        found = describe_images(zoo.read(folder / name))
        assert {key: found[key] for key in expected} == pytest.approx(expected, abs=0.006), name


def test_flir_has_its_time(real_data):
    assert zoo.read(real_data / "thermal/FLIR_E40.jpg").times[0] == pd.Timestamp(
        "2013-04-12 9:24:01"
    )


def test_dji_is_said_to_be_a_picture(real_data):
    with pytest.warns(zoo.InputWarning, match="only its false-colour picture is used"):
        assert zoo.read(real_data / "thermal/DJI_M3T_0001_R.JPG").unit == "8-bit"


def test_flir_never_falls_back_on_its_picture(real_data, save, monkeypatch):
    path = real_data / "thermal/FLIR_E40.jpg"
    damaged = bytearray(path.read_bytes())
    damaged[damaged.index(b"FFF\0") + 28] = 255
    with pytest.raises(zoo.InputError, match="FLIR data is damaged"):
        zoo.read(save("a.jpg", bytes(damaged)))
    monkeypatch.setitem(sys.modules, "flyr", None)
    with pytest.raises(zoo.InputError, match="pip install flyr"):
        zoo.read(path)


@pytest.mark.parametrize(("dtype", "order"), [("f8", "<"), ("f4", ">"), ("f2", "<")])
def test_what_pillow_would_misread_asks_for_a_codec(save, monkeypatch, dtype, order):
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    path = save("a.tif", DEGREES.astype(dtype), byteorder=order)
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages[0].tags["Compression"].overwrite(tifffile.COMPRESSION.LZW)
    with pytest.raises(zoo.InputError, match="pip install imagecodecs"):
        zoo.read(path)
