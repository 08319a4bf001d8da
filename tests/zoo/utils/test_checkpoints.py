import contextlib
import errno
import json
import os
from typing import NamedTuple

import numpy as np
import pytest

from zoo.utils import checkpoints, files

resource = pytest.importorskip("resource")


def make_tree(seed):
    return {"weights": np.random.default_rng(seed).random(20_000, np.float32)}


def restore_weights(index):
    return checkpoints.restore(index, json.loads(index.read_text()), make_tree(0))["weights"]


@contextlib.contextmanager
def limit_file_size(size):
    """The system then refuses a write half way, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("max_bytes", [0, 100, 1000, 30_000, 150_000], ids=str)
def test_a_failed_write_is_an_os_error_and_leaves_only_the_last_checkpoint(
    tmp_path, max_bytes, caplog
):
    index = tmp_path / "index.json"
    checkpoints.save(index, {}, make_tree(1))
    before = sorted(tmp_path.iterdir())
    with pytest.raises(OSError) as raised, limit_file_size(max_bytes):
        checkpoints.save(index, {"long": "x" * 200_000}, make_tree(2))
    assert (raised.value.errno, raised.value.filename) == (errno.EFBIG, str(tmp_path))
    assert sorted(tmp_path.iterdir()) == before
    assert "Traceback" not in caplog.text
    np.testing.assert_array_equal(restore_weights(index), make_tree(1)["weights"])
    checkpoints.save(index, {}, make_tree(3))
    np.testing.assert_array_equal(restore_weights(index), make_tree(3)["weights"])


def test_all_is_on_the_disk_before_the_index_names_it_or_the_old_one_goes(tmp_path, monkeypatch):
    index, synced, seen = tmp_path / "index.json", [], {}
    checkpoints.save(index, {}, make_tree(1))
    (old,) = tmp_path.glob("state-*")
    write_text = files.write_text

    def write_index(path, text):
        new = tmp_path / json.loads(text)["checkpoint"]
        needed = {part.stat().st_ino for part in (tmp_path, new, *new.rglob("*"))}
        seen["unsynced"] = needed - {inode for inode, _ in synced}
        write_text(path, text)
        synced.clear()

    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, old.exists())))
    monkeypatch.setattr(files, "write_text", write_index)
    checkpoints.save(index, {}, make_tree(2))
    assert seen == {"unsynced": set()}
    assert synced == [(tmp_path.stat().st_ino, True)] and not old.exists()


def test_a_renamed_field_keeps_its_key_and_the_digest():
    class Old(NamedTuple):
        worn: object
        rest: object

    class New(NamedTuple):
        needs_recompute: object
        rest: object

        @staticmethod
        def saved_names():
            return {"needs_recompute": "worn"}

    fields = np.ones(2), {"needs_recompute": [np.zeros(1), None, ()]}
    old, new = {"state": Old(*fields)}, {"state": New(*fields)}
    assert list(checkpoints.name_leaves(new)) == ["state-worn", "state-rest-needs_recompute-0"]
    assert checkpoints.compute_digest(new) == checkpoints.compute_digest(old)
