import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

import zoo
from zoo.simulate import receiver
from zoo.simulate.receiver import faults, operation
from zoo.simulate.receiver.plants import PLANTS

SMALL = (23, 38)


@functools.cache
def recorded(site, split):
    frames, manifest = receiver.record(site, split, size=SMALL)
    hours = (manifest.time - manifest.groupby("group").time.transform("min")) / pd.Timedelta("1h")
    return frames / 10, manifest.assign(hours=hours, mean=frames.mean((1, 2)) / 10)


@pytest.mark.parametrize("site", PLANTS)
def test_no_frame_statistic_finds_the_faults(site):
    frames, manifest = recorded(site, "test")
    for score in (manifest.hours, frames.mean((1, 2)), frames.max((1, 2)), frames.std((1, 2))):
        assert 0.2 < roc_auc_score(manifest.label, score) < 0.8


@pytest.mark.parametrize("site", PLANTS)
def test_days_are_irregular_and_only_training_is_free_of_faults(site):
    train, test = (recorded(site, split)[1] for split in ("train", "test"))
    assert not train.label.any() and not train.strength.any()
    assert set(test["class"]) == {"normal", *faults.VISIBLE}
    assert (test.strength >= test["class"].map(faults.VISIBLE))[test.label == 1].all()
    assert train.time.max() < test.time.min()
    gaps = test.groupby("group").time.diff().dropna().dt.total_seconds()
    assert gaps.between(60, 300).all() and gaps.std() > 45
    for _, day in test.groupby("group"):
        assert list(day.phase[day.phase != day.phase.shift()]) == ["start", "middle", "end"]


def test_the_salt_flows_in_opposite_directions():
    a, b = (recorded(site, "train")[0].mean((0, 1)) for site in "ab")
    assert a[0] > a[-1] + 100 and b[-1] > b[0] + 100


@pytest.mark.parametrize("site", PLANTS)
def test_a_cold_spell_is_a_morning_at_the_wrong_time(site):
    (normal, train), (frames, test) = recorded(site, "train"), recorded(site, "test")
    spell = test[test["class"] == "cold_spell"]
    assert spell["mean"].max() < train["mean"][train.phase == "middle"].quantile(0.01)
    mornings = normal[train.phase == "start"]
    distances = [np.abs(mornings - frames[i]).mean((1, 2)).min() for i in spell.index[::10]]
    assert np.median(distances) < 5


@given(st.sampled_from("ab"), st.integers(0, 2**32), st.integers(0, 11))
def test_faults_never_overlap(site, seed, number):
    rng = np.random.default_rng(seed)
    day = operation.draw_schedule(PLANTS[site], rng)
    lasting = [fault.lasts(day.minutes) for fault in faults.plan_faults(number, day, rng)]
    assert np.max(np.sum(lasting, axis=0)) == (number % 6 != 5)


def test_the_size_changes_only_the_resolution():
    full, quarter = (receiver.record("b", days=1, shrink=shrink).frames for shrink in (1, 4))
    assert full.shape[1:] == (196, 528) and quarter.shape[1:] == (49, 132)
    np.testing.assert_allclose(full.mean((1, 2)), quarter.mean((1, 2)), rtol=0.002)


def test_files_hold_what_memory_holds(tmp_path):
    days = {"train_days": 1, "calibration_days": 1, "test_days": 1}
    whole = zoo.read(receiver.write(tmp_path, 3, size=(8, 12), **days))
    assert set(whole.sites) == {"a", "b"} and whole.readable.all()
    data = zoo.read(tmp_path / "b" / "test.csv")
    same, other = (receiver.record("b", "test", seed, 1, (8, 12)) for seed in (3, 4))
    np.testing.assert_array_equal(data.pixels.batch(data.indices, 8, 12), same.frames)
    np.testing.assert_array_equal(data.labels, same.images().labels)
    assert not np.array_equal(same.frames[0], other.frames[0])


@pytest.mark.parametrize(
    "options", [{"sites": ("c",)}, {"sites": ()}, {"test_days": 0}, {"size": (4, 9)}, {"shrink": 0}]
)
def test_impossible_requests_write_nothing(tmp_path, options):
    with pytest.raises(zoo.InputError):
        receiver.write(tmp_path, **options)
    assert not list(tmp_path.iterdir())
