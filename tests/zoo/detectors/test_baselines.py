import dataclasses

import jax
import numpy as np
import pytest
from sklearn import decomposition
from sklearn.metrics import roc_auc_score

import zoo
from zoo.data import batching
from zoo.detectors.baselines.pca import PCA
from zoo.readers.images import from_arrays
from zoo.simulate import receiver

pytestmark = pytest.mark.filterwarnings("ignore::zoo.InputWarning")
SIZE = (23, 38)


@pytest.fixture(scope="module")
def model():
    return zoo.fit(PCA(components=8), receiver.record(days=10, size=SIZE).images())


def test_statistics_are_those_of_the_unscaled_values():
    day = receiver.record(days=1, size=(8, 12))
    hours = (day.manifest.time - day.manifest.time[0]).dt.total_seconds() / 3600
    wanted = {
        "time_of_day": hours,
        "frame_mean": -day.frames.mean((1, 2)),
        "frame_max": -1.0 * day.frames.max((1, 2)),
        "frame_std": -day.frames.std((1, 2)),
    }
    for name, scores in wanted.items():
        fitted = zoo.fit(zoo.make_detector(name), day.images())
        np.testing.assert_allclose(zoo.score(fitted, day.images()).score, scores, rtol=1e-4)


def test_pca_in_batches_equals_pca_at_once_and_skips_faults():
    rng = np.random.default_rng(0)
    rows = 5 + (rng.normal(size=(90, 4)) * [8, 4, 2, 1]) @ rng.normal(size=(4, 64))
    rows[45:] += rows[0]  # The mean moves between batches.
    faulty = np.arange(90) % 7 == 0
    images = np.where(faulty[:, None], 99, rows).reshape(-1, 8, 8, 1)
    frames, detector = zoo.Frames(images, np.ones(90, bool), np.int32(faulty)), PCA(components=3)
    state = detector.init(jax.random.key(0), frames)
    for batch in batching.batches(frames, 16):
        state, _ = jax.jit(detector.update)(state, batch)
    whole = decomposition.PCA(3).fit(rows[~faulty])
    np.testing.assert_allclose(state.mean.ravel(), whole.mean_, atol=1e-3)
    np.testing.assert_allclose(state.singular_values[:3], whole.singular_values_, rtol=1e-3)
    np.testing.assert_allclose(
        np.abs(state.components[:3] @ whole.components_.T), np.eye(3), atol=1e-3
    )


def test_pca_finds_marks_and_cold_spells_on_new_days(model):
    test = receiver.record("a", "test", days=4, size=SIZE)
    scores, classes = zoo.score(model, test.images()).score, test.manifest["class"]
    for kind in ("frozen_tubes", "cold_patch", "cold_spell"):
        rows = classes.isin([kind, "normal"])
        assert roc_auc_score(classes[rows] == kind, scores[rows]) > 0.98


def test_pca_expects_noon_at_noon_and_shows_where_a_patch_is(model):
    frames, manifest = receiver.record(seed=1, days=1, size=SIZE)
    changed = frames.copy()
    changed[100], changed[110, 5:9, 20:26] = frames[3], frames[110, 5:9, 20:26] - 400
    images = model.preprocessing.prepare(from_arrays(changed, times=manifest.time))[1]
    verdict = jax.jit(model.detector.explain)(model.state, images.batch(np.array([3, 100, 110])))[1]
    assert verdict.score[0] < 1.5 and verdict.score[1] > 3
    assert np.abs(images.to_original_units(verdict.expected[1], 100) - frames[100]).mean() < 200
    row, column = np.unravel_index(verdict.heat[2].argmax(), SIZE)
    assert 5 <= row < 9 and 20 <= column < 26


def test_pca_needs_times_unless_told_and_survives_a_still_scene():
    still = np.full((40, 8, 8), 7.0)
    with pytest.raises(zoo.InputError, match="use_time=false"):
        zoo.fit(PCA(), still)
    fitted = zoo.fit(dataclasses.replace(PCA(), use_time=False), still)
    still[1, 2, 2], still[2] = 9, 8
    calm, spot, warm = zoo.score(fitted, still[:3]).score
    assert calm < 1 < min(spot, warm) and np.isfinite([spot, warm]).all()
