import io
import struct
import tracemalloc
import warnings
import zipfile
import zlib

import numpy as np
import pytest
from PIL import Image

import zoo
from zoo.readers.images import describe_images, holds_images, limits, read_images


def is_refused_early(path, message):
    """Returns whether reading fails with `message` before anything large is unpacked."""
    tracemalloc.start()
    try:
        with pytest.raises(zoo.InputError, match=message):
            zoo.read(path)
        return tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("size", [(9000, 9000), (60000, 60000), (1, 1_000_000)])
def test_too_many_pixels(save, encode, size):
    png = bytearray(encode(".png", np.zeros((4, 4), np.uint8)))
    png[16:24] = struct.pack(">2I", *size)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    tiff = bytearray(encode(".tif", np.zeros((4, 4), np.uint16)))
    tiff[18:22], tiff[30:34] = (struct.pack("<I", side) for side in size)
    npy = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        npy, {"descr": "<f8", "fortran_order": False, "shape": size}
    )
    for name, content in {"a.png": png, "a.tif": tiff, "a.npy": npy.getvalue()}.items():
        assert is_refused_early(save(name, bytes(content)), "limit.*64,000,000")


def test_too_many_frames(save):
    assert is_refused_early(
        save("a.npy", np.zeros((1_000_001, 1, 1), np.uint8)), "more frames than"
    )


def test_a_line_without_end(save):
    save("a.csv", "1,2," * 500_000)
    with pytest.raises(zoo.InputError, match="line is longer than the limit"):
        zoo.read(save("list.csv", "path\na.csv\n"))


@pytest.mark.parametrize("name", ["a.png", "a.npy", "a.csv"])
def test_a_zip_that_unpacks_to_too_much(tmp_path, name):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(name, bytes(1000))
        archive.filelist[0].file_size = 3 << 30
    assert is_refused_early(tmp_path / "a.zip", r"a\.zip unpacks to more than the limit")


def test_a_zip_that_understates_its_size(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.png", bytes(50_000_000))
        archive.filelist[0].file_size = 1000
    assert is_refused_early(tmp_path / "a.zip", "cannot be unpacked")


def test_a_set_that_decodes_to_too_much(save, tmp_path, monkeypatch, cache):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100)
    for i in range(5):
        save(f"{i}.png")
    assert is_refused_early(tmp_path, r"3\.png.*limit")
    assert not list(cache.iterdir())


def test_nothing_in_a_zip_is_written_under_its_name(tmp_path, encode, cache, monkeypatch):
    (folder := tmp_path / "inner").mkdir()
    monkeypatch.chdir(folder)
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        for name in ("a.png", "../b.png", f"{tmp_path}/c.png"):
            archive.writestr(name, encode(name, np.zeros((4, 4), np.uint8)))
    assert zoo.read(folder / "a.zip").readable.all()
    assert sorted(tmp_path.rglob("*")) == [folder, folder / "a.zip"]
    assert [path.suffix for path in cache.iterdir()] == [".pixels"]


def corrupt(whole, rng):
    data, where = bytearray(whole), int(rng.integers(min(len(whole), rng.choice([200, 10**9]))))
    match rng.integers(5):
        case 0:
            del data[where:]
        case 1:
            del data[where : where + rng.integers(1, 40)]
        case 2:
            data[where:where] = rng.bytes(rng.integers(1, 9))
        case 3:
            data[where : where + 4] = rng.choice([b"\xff\xff\xff\x7f", b"\0\0\0\0"]).ljust(4, b"\0")
        case _:
            for place in rng.integers(len(data), size=3):
                data[place] = rng.integers(256)
    return bytes(data)


@pytest.fixture(scope="module")
def samples(encode, scene):
    degrees = scene(12, 16)
    grey, counts = (degrees + 10).astype(np.uint8), (degrees * 100 + 9000).astype(np.uint16)
    exif = Image.Exif()
    exif[274], exif[306] = 6, "2024:05:01 10:00:00"
    files = {
        "a.png": encode(".png", counts),
        "a.jpg": encode(".jpg", grey, exif=exif),
        "a.bmp": encode(".bmp", grey),
        "a.tif": encode(".tif", np.stack([degrees] * 2), compression="zlib"),
        "a.tiff": encode(".tiff", counts, compression="tiff_lzw"),
        "a.npy": encode(".npy", np.stack([counts] * 2)),
        "a.csv": b"16,12\n" + encode(".csv", degrees),
        "0.pkl": encode(".pkl", {"image": grey, "label": np.int64(1)}, protocol=0),
        "5.pkl": encode(".pkl", {"image": grey, "setting": "M"}, protocol=5),
        "manifest.csv": b"path,time,label\na.png,2024-05-01 10:00,0\na.npy#1,2024-05-01 10:01,1\n",
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("manifest.csv", "a.png", "a.npy"):
            archive.writestr(zipfile.ZipInfo(name), files[name], zipfile.ZIP_DEFLATED)
    return files | {"a.zip": packed.getvalue()}


def read_or_refuse(path):
    """Returns whether the file was read. Any error but InputError fails the test."""
    assert holds_images(path) in (True, False)
    with warnings.catch_warnings(action="ignore"):
        try:
            found = describe_images(read_images(path))
        except zoo.InputError as error:
            assert "\n" not in str(error)
            return False
    assert np.isfinite([found["min"], found["mean"], found["max"]]).all()
    return True


def test_damaged_files_give_a_result_or_our_error(samples, save):
    rng, outcomes = np.random.default_rng(0), []
    for name, whole in samples.items():
        outcomes += [read_or_refuse(save(name, corrupt(whole, rng))) for _ in range(60)]
        assert read_or_refuse(save(name, whole)), name
    assert 0.1 < np.mean(outcomes) < 0.9


def test_damaged_flir_files_give_a_result_or_our_error(real_data, save):
    rng, whole = np.random.default_rng(0), (real_data / "thermal/FLIR_E40.jpg").read_bytes()
    start = whole.index(b"FFF\0")
    files = (whole[:start] + corrupt(whole[start:], rng) for _ in range(30))
    assert {read_or_refuse(save("a.jpg", file)) for file in files} == {True, False}
