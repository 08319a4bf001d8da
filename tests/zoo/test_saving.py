import json
import shutil

import pytest

import zoo
from tests.plants import make_readings
from zoo.utils import files


@pytest.fixture(scope="module")
def model():
    return zoo.fit(zoo.AID(), make_readings(500))


@pytest.fixture
def saved(model, tmp_path):
    zoo.save(model, tmp_path / "model")
    return tmp_path / "model"


def edit(folder, **changes):
    index = json.loads((folder / "model.json").read_text())
    (folder / "model.json").write_text(json.dumps(index | changes))


def scramble(folder):
    for path in next(folder.glob("state-*")).rglob("d/*"):
        path.write_bytes(path.read_bytes()[::-1])


DAMAGE = {
    "not JSON": lambda folder: (folder / "model.json").write_text('{"format_ver'),
    "no format version": lambda folder: (folder / "model.json").write_text("[]"),
    "newer": lambda folder: edit(folder, format_version=99),
    "no detector 'x'": lambda folder: edit(folder, detector="x"),
    "damaged": lambda folder: edit(folder, signals=["a"]),
    "checksum": lambda folder: edit(folder, sha256="0"),
    "names no checkpoint": lambda folder: edit(folder, checkpoint="../elsewhere"),
    "cannot be read": lambda folder: shutil.rmtree(next(folder.glob("state-*"))),
    "checkpoint state-": scramble,
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_is_named(saved, cause):
    DAMAGE[cause](saved)
    with pytest.raises(zoo.InputError, match=cause):
        zoo.load(saved)


def test_a_save_that_fails_leaves_the_old_model_and_the_next_tidies_up(model, saved, monkeypatch):
    newer, rows = zoo.fit(zoo.AID(), make_readings(500, seed=1)), make_readings(5, seed=2)
    with monkeypatch.context() as patch:
        patch.setattr(files.Path, "replace", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            zoo.save(newer, saved)
    assert zoo.score(zoo.load(saved), rows).equals(zoo.score(model, rows))
    zoo.save(newer, saved)
    assert zoo.score(zoo.load(saved), rows).equals(zoo.score(newer, rows))
    assert len(list(saved.glob("state-*"))) == 1 and not list(saved.glob("*.partial"))


def test_a_folder_of_other_things_is_left_alone(model, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(zoo.InputError, match="has no model"):
        zoo.save(model, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
