"""ConvLSTM and GLOW, on scenes that are drawn here and not by the simulator."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.nets.forecasting import encoders

SMALL = {"context": 6, "width": 8, "steps": 400, "batch_size": 48}
DETECTORS = {"convlstm": zoo.ConvLSTM(**SMALL), "glow": zoo.Glow(**SMALL, blocks=2, flows=1)}
FRAMES = 60
FAULT, AFTER = slice(22, 40), slice(40, 45)  # three contexts long


def draw_days(count, seed):
    """Returns the frames and times of a panel that warms in the morning, across midnight in UTC."""
    rng = np.random.default_rng(seed)
    minutes = rng.uniform(3, 5, (count, FRAMES)).cumsum(1)
    minutes -= minutes[:, :1]
    load = np.minimum(0.2 + minutes / 70, 1) * (1 + 0.02 * rng.normal(size=minutes.shape))
    panel = np.linspace(150, 250, 16) + 10 * (np.arange(8)[:, None] % 2)
    images = 250 + load.reshape(-1, 1, 1) * panel + rng.normal(size=(load.size, 8, 16))
    minutes += 1440 * np.arange(count)[:, None]
    return images, pd.Timestamp("2025-06-01 22:00") + pd.to_timedelta(minutes.ravel(), "min")


def score_frames(model, images, times):
    return zoo.score(model, zoo.read(images, times=times))


@pytest.fixture(
    scope="module", params=[pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in DETECTORS]
)
def model(request):
    images, times = draw_days(24, seed=0)
    return zoo.fit(DETECTORS[request.param], zoo.read(images, times=times))


@pytest.mark.parametrize("kind", ["morning at noon", "patch", "flat and cold"])
def test_a_lasting_fault_stays_flagged_and_the_return_to_normal_is_not(model, kind):
    images, times = draw_days(1, seed=1)
    if kind == "patch":
        images[FAULT, 2:5, 4:8] -= 30
    else:
        images[FAULT] = draw_days(18, seed=2)[0][3::FRAMES] if kind == "morning at noon" else 290
    alarms = score_frames(model, images, times).decision == "anomalous"
    assert alarms[FAULT].all() and alarms[AFTER].sum() <= 1 and alarms[:22].sum() <= 1


def test_the_map_and_the_forecast_show_the_fault(model):
    images, times = draw_days(1, seed=1)
    healthy = images.copy()
    images[FAULT, 2:5, 4:8] -= 30
    stream = zoo.inference.make_stream(model, learn=False)
    stream.push(zoo.read(images, times=times))
    worst = stream.alarm_frames.list_worst()[0]
    row, column = np.unravel_index(worst.heat.argmax(), worst.heat.shape)
    assert 1 <= row <= 5 and 3 <= column <= 8 and worst.frames >= 18
    assert np.abs(worst.expected - healthy[worst.position]).max() < 20


def test_frame_by_frame_and_unordered_equal_the_whole_day(model):
    images, times = (part[FRAMES - 9 : FRAMES + 9] for part in draw_days(2, seed=3))
    whole, live = score_frames(model, images, times).score, []
    np.testing.assert_array_equal(score_frames(model, images[::-1], times[::-1]).score, whole)
    for i in range(18):
        model, table = zoo.watch(model, zoo.read(images[i : i + 1], times=times[i : i + 1]))
        live.append(table.score[0])
    np.testing.assert_allclose(live, whole, rtol=5e-3)


def test_context_crosses_no_night_and_no_site_and_ends_after_k_frames(model):
    images, times = draw_days(2, seed=4)
    whole = score_frames(model, images, times).score.to_numpy()
    second = images[FRAMES:], times[FRAMES:]
    np.testing.assert_allclose(score_frames(model, *second).score, whole[FRAMES:], rtol=5e-3)
    both = zoo.read(images, times=second[1].append(second[1]), sites=np.repeat(["x", "y"], FRAMES))
    table = zoo.score(model, both)
    np.testing.assert_allclose(table.score[table.site == "y"], whole[FRAMES:], rtol=5e-3)
    images[10] += 100
    changed = np.flatnonzero(score_frames(model, images, times).score != whole)
    assert (changed.min(), changed.max()) == (10, 16)


def test_frames_without_times_or_of_another_size_are_refused(model):
    images, times = draw_days(1, seed=5)
    with pytest.raises(zoo.InputError, match=r"no times.*context=0"):
        zoo.score(model, images)
    with pytest.raises(zoo.InputError, match=r"3 is 8 high and 9 wide.*resize"):
        score_frames(model, [*images[:3], images[3, :, :9]], times[:4])


def test_only_a_flow_draws_days_and_they_follow_the_real_profile(model, tmp_path):
    if not isinstance(model.detector, zoo.Sampling):
        with pytest.raises(zoo.InputError, match="cannot draw"):
            zoo.synthesise(model, tmp_path)
        return
    drawn = zoo.read(zoo.synthesise(model, tmp_path, days=1, hours=3))
    images, real = drawn.pixels.batch(drawn.indices, 8, 16), draw_days(1, seed=6)[0]
    assert np.abs(images[-20:].mean(0) - real[-30:].mean(0)).max() < 8
    assert abs(images[-20:].mean() - real[-30:].mean()) < 4
    assert abs(images[0].mean() - real[0].mean()) < 25 and images[-10:].std(0).min() > 0.1


@pytest.mark.parametrize("detector", DETECTORS.values(), ids=DETECTORS)
def test_each_frame_is_encoded_once(detector, monkeypatch):
    batch_sizes, convolve = [], encoders.Conv.__call__

    def count_frames(layer, images, *rest):
        if images.shape[1:] == (8, 16, 1):
            batch_sizes.append(len(images))
        return convolve(layer, images, *rest)

    batch = zoo.Frames(np.zeros((20, 8, 16, 1), "f"))
    state = jax.eval_shape(detector.init, jax.random.key(0), batch)
    monkeypatch.setattr(encoders.Conv, "__call__", count_frames)
    for method in (detector.update, detector.score):
        jax.eval_shape(method, state, batch)
    assert batch_sizes == [20, 20]


@pytest.mark.parametrize("cls", [zoo.ConvLSTM, zoo.Glow])
@pytest.mark.parametrize("context", [30, 0])
def test_the_published_networks_fit_together(cls, context):
    detector = dataclasses.replace(cls.paper(), context=context)
    batch = zoo.Frames(jax.ShapeDtypeStruct((2, *detector.size, 1), "float32"))
    state = jax.eval_shape(detector.init, jax.random.key(0), batch)
    assert jax.eval_shape(detector.explain, state, batch)[1].expected.shape == (2, *detector.size)
    assert state.buffer.tokens.shape == ((30, 1, 1, 4 * 128) if context else (0,))
