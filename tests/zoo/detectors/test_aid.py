"""What an operator may expect of `zoo.AID()`."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from kernels import fusing
from tests.plants import get_limits, is_alarm, is_outside_limits, make_readings


def watch(frame, **settings):
    return zoo.watch(zoo.AID(**settings), frame)[1]


def test_normal_data_rarely_alarms_once_the_grace_period_is_over():
    table = watch(make_readings(20_000))
    assert (table.decision[:360] == "learning").all() and np.isnan(get_limits(table[:360])).all()
    assert "learning" not in set(table.decision[360:])
    assert is_alarm(table).mean() < 0.003


@pytest.mark.parametrize("size", [-1e9, -3.5, 3.5, 100, 1e30])
def test_a_spike_is_blamed_on_its_signal_and_its_alarm_ends_at_once(size):
    frame = make_readings(1000)
    frame.iloc[800, 1] += size
    table = watch(frame)
    assert table.root_cause[800] == "b" and np.isfinite(table.score).all()
    assert not is_alarm(table)[803:830].any()


def test_a_small_lasting_fault_is_flagged_and_not_learned():
    frame = make_readings(2000)
    frame.iloc[1000:1500, 2] += 1.0
    table = watch(frame)
    assert (table.root_cause[1005:1500] == "c").mean() > 0.9
    assert not is_alarm(table)[1510:1600].any()


def test_all_signals_moving_together_is_an_alarm():
    frame = make_readings(1200)
    frame.iloc[1000:] += 5
    assert is_alarm(watch(frame))[1003:].mean() > 0.95


def test_a_new_regime_is_a_change_point_and_then_normal():
    frame = make_readings(4000)
    frame.iloc[1500:, 0] += 10
    table = watch(frame)
    assert table.change_point.idxmax() == 1500 + 720 - 1
    assert is_alarm(table)[3000:].mean() < 0.01


def test_the_score_keeps_its_ranking_far_out():
    model, row = zoo.fit(zoo.AID(), make_readings(600)), make_readings(1)
    scores = [
        zoo.score(model, row + np.array([0, 10.0**power, 0])).score[0] for power in range(1, 12)
    ]
    assert (np.diff(np.log10(scores)) > 0.8).all()


@pytest.mark.parametrize(("level", "scale"), [(4e7, 0.1), (0, 1e-9), (-1e12, 1e9)])
def test_units_do_not_matter(level, scale):
    frame = make_readings(1500)
    frame.iloc[1000, 0] += 5
    moved = watch(frame.assign(a=level + scale * frame.a))
    np.testing.assert_allclose(moved.score, watch(frame).score, rtol=5e-3)
    assert moved.root_cause[1000] == "a"


@pytest.mark.parametrize("twin", [lambda f: 7.25, lambda f: f.a, lambda f: 1.8 * f.a + 32])
def test_a_stuck_or_identical_sensor_is_quiet_until_it_departs(twin):
    frame = make_readings(5000).assign(b=twin)
    frame.iloc[4500, 1] += 0.5
    table = watch(frame)
    low, high = get_limits(table[360:])
    assert np.isfinite(table.score).all() and (low <= high).all()
    assert is_alarm(table)[:4500].mean() < 0.005
    assert is_outside_limits(frame, table)[4500, 1]


@pytest.mark.parametrize("signals", [128, 129])
@pytest.mark.slow
def test_many_signals_in_one_kernel_and_in_many(signals):
    values = np.random.default_rng(0).normal(size=(1001, signals))
    values[1000, 77] = 15
    model = zoo.fit(zoo.AID(grace=1000), values[:1000])
    assert zoo.watch(model, values[1000:])[1].root_cause[0] == "77"


def test_one_signal_is_enough():
    frame = make_readings(1000)[["a"]]
    frame.iloc[800] += 12
    assert is_alarm(watch(frame))[795:801].tolist() == [False] * 5 + [True]


def test_a_window_with_fewer_rows_than_signals_stays_finite():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 8)), columns=list("abcdefgh"))
    table = watch(frame, window=5)
    low, high = get_limits(table[5:], frame.columns)
    assert np.isfinite(table.score).all() and (low < high).all()


@pytest.mark.parametrize("absent", ["at random", "mostly", "at first", "for a long time"])
def test_missing_values_cause_no_alarms_and_hide_no_fault(absent):
    frame, rows = make_readings(9000), np.arange(9000)
    chance = np.random.default_rng(1).random(9000)
    missing = {
        "at random": chance < 0.2,
        "mostly": chance < 0.9,
        "at first": rows < 1000,
        "for a long time": (rows > 1000) & (rows < 7000),
    }[absent]
    frame.loc[missing & (rows != 8900), "b"] = np.nan
    frame.iloc[5000, 0] += 5
    frame.iloc[8900, 1] += 30
    table = watch(frame)
    assert np.isfinite(table.score).all() and is_alarm(table).mean() < 0.01
    assert (table.root_cause[5000], table.root_cause[8900]) == ("a", "b")


@given(st.integers(0, 10**6))
def test_a_value_is_outside_its_limits_exactly_when_flagged(seed):
    rng = np.random.default_rng(seed)
    frame = make_readings(900, seed).round(rng.integers(0, 3)) * 10 ** rng.uniform(-3, 3, 3)
    frame += rng.choice([0, 4e7], 3) + (rng.random((900, 3)) < 0.01) * 10 ** rng.uniform(
        -2, 9, (900, 3)
    )
    frame = frame.mask(rng.random((900, 3)) < 0.02)
    table = watch(frame)
    flags = is_outside_limits(frame, table)
    np.testing.assert_array_equal(flags.any(1), is_alarm(table))
    blamed = table.root_cause[is_alarm(table)].map("abc".index).to_numpy(int)
    assert flags[is_alarm(table), blamed].all()
    assert ((table.score > zoo.AID().sigmas) != is_alarm(table)).mean() < 0.002


def test_scoring_uses_the_last_rows_that_were_fitted():
    frame, detector = make_readings(400), zoo.AID()
    covariance = detector.moments(zoo.fit(detector, frame).state)[1]
    np.testing.assert_allclose(covariance, frame.cov(), rtol=1e-4)


def test_physical_limits_clip_the_moving_ones():
    frame = make_readings(1500)
    model = zoo.fit(zoo.AID(), frame[:500], limits={"a": (None, 11.5)})
    table = zoo.score(model, frame[500:])
    assert 11.5 - 1e-6 < table["a.high"].max() <= 11.5
    assert (table.root_cause[frame.a[500:].to_numpy() > 11.5] == "a").all()
    np.testing.assert_array_equal(is_outside_limits(frame[500:], table).any(1), is_alarm(table))


def test_an_outage_is_a_sampling_anomaly_and_does_not_hide_the_next():
    frame = make_readings(3000)
    frame = frame.drop(frame.index[np.r_[500:2000, 2100:2105]])
    assert np.flatnonzero(watch(frame).sampling_anomaly).tolist() == [500, 600]


def test_a_new_sampling_rate_becomes_the_usual_one():
    frame = make_readings(3000).iloc[np.r_[:500, 500:3000:5]]
    assert np.flatnonzero(watch(frame).sampling_anomaly).tolist() == list(range(501, 531))


def test_learning_starts_over_when_an_outage_empties_the_window():
    frame = make_readings(3000)
    frame.iloc[2000:] += 50
    table = watch(frame.drop(frame.index[1000:2000]), window="10h", grace="3h")
    assert (table.decision[1000:1180] == "learning").all()
    assert (table.decision[1180:] == "normal").mean() > 0.98


@pytest.mark.parametrize("settings", [{}, {"window": "10h", "grace": "3h"}])
def test_rows_chunks_and_a_saved_model_give_one_result(settings, tmp_path):
    frame = make_readings(1600)
    frame.iloc[:3, 1] = frame.iloc[700, 2] = np.nan
    frame.iloc[590:620, 0] += 3
    model, tables = zoo.AID(**settings), []
    cuts = [0, 1, 2, 300, *range(580, 640), 1600]
    for start, stop in itertools.pairwise(cuts):
        model, table = zoo.watch(model, frame[start:stop])
        tables.append(table)
        if stop in (1, 600):
            zoo.save(model, tmp_path)
            model = zoo.load(tmp_path)
    whole = watch(frame, **settings)
    pd.testing.assert_frame_equal(pd.concat(tables, ignore_index=True), whole, rtol=1e-5)


@pytest.mark.parametrize("fused", [True, False])
def test_single_rows_equal_a_chunk_to_the_bit(fused, monkeypatch):
    if not fused:
        monkeypatch.setattr(fusing, "can_fuse", lambda: False)
    frame = make_readings(700)
    frame.iloc[590:620, 0] += 3
    model = zoo.watch(zoo.AID(), frame[:500])[0]
    chunk, rows = zoo.watch(model, frame[500:])[1], []
    for row in range(500, 700):
        model, table = zoo.watch(model, frame[row : row + 1])
        rows.append(table)
    pd.testing.assert_frame_equal(pd.concat(rows, ignore_index=True), chunk, check_exact=True)


@pytest.mark.parametrize(
    "settings",
    [
        {"window": 1},
        {"window": "7M"},
        {"window": 2.5},
        {"grace": -1},
        {"adaptation": "0s"},
        {"threshold": 3},
        {"smoothing": 0},
        {"release": 0},
    ],
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(zoo.InputError, match=next(iter(settings))):
        zoo.AID(**settings)


def test_a_duration_needs_times():
    with pytest.raises(zoo.InputError, match="no times, and window=7d"):
        watch(make_readings(10).to_numpy(), window="7d")
