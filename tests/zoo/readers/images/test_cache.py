import os
import shutil
import tempfile
import tracemalloc

import numpy as np
import pytest

import zoo
from zoo.readers.images import cache as caching
from zoo.readers.images import describe_images


@pytest.fixture
def brightness(save, tmp_path, pixels):
    for i in range(3):
        save(f"{i}.bmp", i)
    return lambda: list(pixels(zoo.read(tmp_path))[:, 0, 0])


def test_files_are_decoded_once(brightness, monkeypatch):
    brightness()
    monkeypatch.setattr(caching, "decode", None)
    assert brightness() == [0, 1, 2]


def test_a_changed_file_is_seen_though_its_size_and_date_are_kept(brightness, save, tmp_path):
    brightness()
    before = (path := tmp_path / "1.bmp").stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:  # The file system's clock is coarse.
        os.utime(save("1.bmp", 9), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert brightness() == [0, 9, 2]


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b"\7" + b[1:]])
def test_a_damaged_entry_is_built_again(brightness, cache, damage):
    brightness()
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(whole := entry.read_bytes()))
    assert brightness() == [0, 1, 2]
    assert entry.read_bytes() == whole


def test_an_interrupted_run_leaves_nothing(brightness, cache, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(caching, "decode", interrupt)
    with pytest.raises(KeyboardInterrupt):
        brightness()
    assert not list(cache.iterdir())


def test_a_transient_failure_is_not_cached(brightness, monkeypatch):
    decode = caching.decode

    def failing(file, name, decimal):
        if name == "1.bmp":
            raise PermissionError(13, "Permission denied")
        return decode(file, name, decimal)

    with monkeypatch.context() as patch, pytest.warns(zoo.InputWarning, match="Permission denied"):
        patch.setattr(caching, "decode", failing)
        assert brightness() == [0, 2]
    assert brightness() == [0, 1, 2]


def test_a_home_that_cannot_be_written(brightness, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr(tempfile, "mkstemp", refuse)
    assert brightness() == [0, 1, 2]
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "0.bmp"))
    assert brightness() == [0, 1, 2]
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(zoo.InputError, match="XDG_CACHE_HOME"):
        brightness()


def test_old_entries_and_abandoned_drafts_are_pruned(brightness, cache, save, monkeypatch):
    brightness()
    (old,) = cache.iterdir()
    for name in ("killed.draft", "running.draft"):
        (cache / name).touch()
    os.utime(cache / "killed.draft", (0, 0))
    monkeypatch.setattr(caching, "MAX_CACHE_BYTES", 1)
    save("3.bmp", 3)
    assert brightness() == [0, 1, 2, 3]
    assert sorted(path.suffix for path in cache.iterdir()) == [".draft", ".pixels"]
    assert not old.exists()


def test_memory_stays_far_below_the_size_of_the_set(save, tmp_path, zipped, cache):
    frame = np.random.default_rng(0).integers(60000, size=(256, 256), dtype=np.uint16)
    size = save("a.npy", np.broadcast_to(frame, (400, 256, 256))).stat().st_size
    for source in (tmp_path, zipped(tmp_path, compression=0)):
        tracemalloc.start()
        data = zoo.read(source)
        shutil.rmtree(cache)  # The pixels outlive their entry.
        mean = describe_images(data)["mean"]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < size / 3
        assert mean == pytest.approx(frame.mean())


def test_a_zip_that_is_downloaded_again_is_read_again(brightness, tmp_path, zipped):
    path = zipped(tmp_path, compression=0)
    path.write_bytes((whole := path.read_bytes()).replace(b"\1" * 5, b"\7" * 5))
    with pytest.warns(zoo.InputWarning, match="cannot be unpacked"):
        assert list(zoo.read(path).readable) == [True, False, True]
    path.write_bytes(whole)
    os.utime(path, (0, 0))
    assert zoo.read(path).readable.all()
