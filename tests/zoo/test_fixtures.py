"""Models that earlier versions saved must open, and give the scores that they gave then."""

import shutil

import numpy as np
import pytest

import zoo
from tests.fixtures import make, saved
from zoo import saving
from zoo.utils import locking

pytestmark = pytest.mark.filterwarnings("ignore::zoo.InputWarning")

VERSIONS = range(1, saving.FORMAT_VERSION + 1)
FIXTURES = [
    pytest.param(folder, name, id=f"{folder.name}-{name}", marks=pytest.mark.xdist_group(name))
    for folder in map(saved.get_folder, VERSIONS)
    for name in saved.read_cases(folder)
]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_as_expected(table, expected, cut=None):
    # Another CPU may put a score on the other side of a threshold that it all but meets.
    scores = np.array(expected["score"], float)[:, None]
    clear = ~np.isclose(scores, [cut.low, cut.high] if cut else [], rtol=1e-3).any(axis=1)
    for name, column in expected.items():
        if name == "decision":
            assert table[name][clear].tolist() == np.array(column)[clear].tolist()
            continue
        if table[name].dtype.kind != "f":
            assert table[name].tolist() == column, name
            continue
        # Against the column's own variation, since a limit at 1e9 would pass any relative test.
        wanted = np.array(column, float)
        origin = np.nanmedian(wanted) if name.endswith((".low", ".high")) else 0
        usual = np.nanmedian(np.abs(wanted - origin))
        np.testing.assert_allclose(
            table[name] - origin, wanted - origin, rtol=2e-3, atol=2e-3 * usual, err_msg=name
        )


@pytest.mark.parametrize(("folder", "name"), FIXTURES)
def test_an_old_model_scores_and_watches_as_it_did(folder, name, quick_compiling):
    before, case = contents(folder / name), saved.read_cases(folder)[name]
    model, data = zoo.load(folder / name), saved.as_data(saved.read_arrays(folder, case["input"]))
    assert_as_expected(zoo.score(model, data), case["score"], model.thresholds)
    assert_as_expected(saved.watched(model, data), case["watch"], model.thresholds)
    assert contents(folder / name) == before


@pytest.mark.parametrize("version", VERSIONS)
def test_a_watch_can_save_over_an_old_model(version, tmp_path, quick_compiling):
    folder = saved.get_folder(version)
    copy = shutil.copytree(folder / "aid", tmp_path / "aid")
    data = saved.as_data(saved.read_arrays(folder, "signals"))
    half = len(data) // 2
    zoo.save(zoo.watch(zoo.load(copy), data[:half])[0], copy)
    expected = {
        name: column[half:] for name, column in saved.read_cases(folder)["aid"]["watch"].items()
    }
    assert_as_expected(zoo.watch(zoo.load(copy), data[half:])[1], expected)


def test_every_detector_has_a_fixture_of_the_present_format():
    folder = saved.get_folder(saving.FORMAT_VERSION)
    remedy = "add a recipe to tests/fixtures/make.py, and run it"
    assert set(zoo.detector_names()) <= set(saved.read_cases(folder)), remedy
    assert set(saved.read_cases(folder)) == {
        path.name for path in folder.iterdir() if path.is_dir()
    }
    assert not list(saved.ROOT.rglob(locking.LOCK_FILE))


def test_a_changed_score_is_noticed():
    folder = saved.get_folder(1)
    data = saved.as_data(saved.read_arrays(folder, "thermal"))
    table = zoo.score(zoo.load(folder / "frame_mean"), data)
    expected = saved.read_cases(folder)["frame_mean"]["score"]
    with pytest.raises(AssertionError, match="score"):
        assert_as_expected(table.assign(score=table.score * 1.01), expected)


def test_the_script_adds_a_fixture_and_never_replaces_one(tmp_path):
    make.add(tmp_path, "frame_max")
    before = contents(tmp_path)
    assert zoo.load(tmp_path / "frame_max").detector == zoo.make_detector("frame_max")
    with pytest.raises(FileExistsError, match="never made again"):
        make.add(tmp_path, "frame_max")
    assert contents(tmp_path) == before
