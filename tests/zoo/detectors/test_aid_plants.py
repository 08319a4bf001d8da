"""`zoo.AID()` on signals as plants have them. Each test bounds false alarms and missed ones."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import zoo
from tests.plants import assert_ignores_padding, is_alarm, make_readings
from zoo.data import batching
from zoo.detector import Decision, SignalKind
from zoo.detectors.aid import tails
from zoo.detectors.aid.row import RowStatus
from zoo.settings import list_former_settings

DETECTOR = zoo.AID()
FORMER = zoo.AID(**list_former_settings(zoo.AID))
update = jax.jit(DETECTOR.update)


def watch(frame, detector=DETECTOR):
    return zoo.watch(detector, frame)[1]


def watch_kinds(values, kinds=SignalKind.ANALOG, steps=0.0, excluded=False):
    """Returns the verdicts on three signals whose kinds and steps are given, not recognised."""
    values = np.float32(values - values[0])
    full = functools.partial(np.broadcast_to, shape=values.shape)
    batch = zoo.Signals(
        values,
        valid=np.ones(len(values), bool),
        kinds=full(np.int32(kinds)),
        steps=full(np.float32(steps)),
        excluded=np.broadcast_to(excluded, len(values)),
    )
    state, verdicts = DETECTOR.init(jax.random.key(0), batch), []
    for part in batching.batches(batch, 500):
        state, verdict = update(state, part)
        verdicts.append(verdict)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(values)], *verdicts)


def make_solar_days(days, seed=0):
    """Returns a PV inverter's readings, five minutes apart, under passing clouds."""
    rng, rows = np.random.default_rng(seed), 288 * days
    sun = np.maximum(-np.cos(np.arange(rows) * 2 * np.pi / 288), 0)
    irradiance = 900 * sun * rng.uniform(0.6, 1, rows)
    power = 0.1 * irradiance + rng.normal(0, 0.5, rows) * (sun > 0)
    temperature = 15 + 0.025 * irradiance + rng.normal(0, 0.3, rows)
    times = pd.date_range("2025-05-01", periods=rows, freq="5min")
    return pd.DataFrame({"a": irradiance, "b": power, "c": temperature}, times).round(1)


def test_limits_follow_the_quantile_of_heavy_tailed_residuals():
    frame, rng = make_readings(12_000), np.random.default_rng(1)
    frame["b"] += rng.normal(size=12_000) * np.repeat(rng.choice([0, 1.5], 1200, p=[0.9, 0.1]), 10)
    frame.iloc[11_000:11_100, 1] += 6
    found = is_alarm(watch(frame))
    assert found[3000:11_000].mean() < 0.012 and found[11_000:11_100].mean() > 0.9


def test_the_tracked_quantile_equals_the_sample_quantile():
    spikes = np.float32(np.abs(np.random.default_rng(0).laplace(size=(20_000, 2, 1))))
    status = RowStatus(True, healthy=True, alarm=False, near_alarm=False, change_point=False)
    learn = functools.partial(tails.update, DETECTOR, counted=True, status=status)
    found = jax.lax.scan(lambda t, x: (learn(t, x, 0 * x), None), tails.init(1), spikes)[0]
    expected = np.exp(0.1) * np.quantile(spikes[:, 0], 0.99) / stats.norm.ppf(0.995)
    np.testing.assert_allclose(found.scale[0], expected, rtol=0.06)


def test_two_days_in_alarm_are_a_change_point_and_the_alarm_ends():
    frame = make_readings(4000, step="h")
    frame.iloc[1500:, 0] += 5
    frame.iloc[3500:3530, 0] += 15
    table = watch(frame)
    assert table.change_point.idxmax() == 1500 + 48 - 1 and is_alarm(table)[1500:1548].all()
    assert is_alarm(table)[1560:3500].mean() < 0.01 and is_alarm(table)[3500:3530].all()


def test_nights_are_quiet_and_a_dead_inverter_at_noon_is_found():
    frame, noon = make_solar_days(14), 12 * 288 + 144
    frame.iloc[noon : noon + 12, 1] = 0
    table = watch(frame)
    assert is_alarm(table)[:noon].mean() < 0.005
    assert (table.root_cause[noon : noon + 12] == "b").all()


@pytest.mark.parametrize(
    "settings", [{}, pytest.param({"window": "7d", "grace": "1d"}, marks=pytest.mark.slow)]
)
def test_real_pv_data_is_quiet_and_a_fault_after_65535_is_found(real_data, settings):
    folder, detector = real_data / "awkward" / "signals", zoo.AID(**settings)
    assert is_alarm(watch(folder / "healthy_pv.csv", detector)).sum() <= 10
    found = is_alarm(watch(folder / "fault_after_65535.csv", detector))
    assert found[1500:1550].mean() > 0.9 and found[:1500].mean() < 0.005


def test_a_long_standstill_does_not_push_the_running_plant_out_of_the_window():
    frame = make_solar_days(25)
    still = slice(5 * 288, 20 * 288)
    frame.iloc[still, :2] = 0
    frame.iloc[still, 2] = np.random.default_rng(1).normal(15, 0.3, 15 * 288).round(1)
    frame.iloc[noon := 22 * 288 + 144, 1] = 0
    found = is_alarm(watch(frame))
    assert found[20 * 288 :].mean() < 0.01 and found[noon]


@pytest.mark.parametrize("columns", [["b"], ["a", "b", "c"]])
def test_a_frozen_reading_is_found_each_time(columns):
    frame = make_readings(3000)
    frame["b"] = np.random.default_rng(1).normal(size=3000)  # no other signal gives it away
    frozen = np.zeros(3000, bool)
    for start in (1000, 1600, 2200):
        frame.loc[frame.index[start : start + 60], columns] = (
            frame[columns].mean().to_numpy() + start / 1e4
        )
        frozen[start : start + 60] = True
    table = watch(frame)
    assert table.root_cause[frozen].isin(columns).mean() > 0.75
    assert is_alarm(table)[~frozen].mean() < 0.005
    assert (table.score[is_alarm(table)] > DETECTOR.sigmas).all()


@pytest.mark.parametrize("sensor", ["saturated", "coarse", "held", "idle in mid-range"])
def test_a_sensor_that_repeats_by_nature_is_not_frozen(sensor):
    frame, rows = make_readings(6000), np.arange(6000)
    wave = np.sin(rows / 45) + 0.02 * np.random.default_rng(1).normal(size=6000)
    frame["b"] = {
        "saturated": np.minimum(wave, 0.6),
        "coarse": np.round(12 * np.sin(rows / 45) + 5 * np.sin(rows / 71)) / 2,
        "held": wave[rows // 20 * 20],
        "idle in mid-range": np.where(rows % 150 < 50, 0, wave),
    }[sensor]
    frame.iloc[5500, 1] = 100
    found = is_alarm(watch(frame))
    assert found[:5500].mean() < 0.003 and found[5500]


@pytest.mark.parametrize("row", [0, 7, 100, 1000])
@pytest.mark.parametrize("outlier", [65535, -20])
def test_one_outlier_while_learning_hides_no_fault(row, outlier):
    frame = make_readings(1600)
    frame.iloc[row, 0] = outlier
    frame.iloc[1500:1550, 0] += 1.5
    table = zoo.score(zoo.fit(DETECTOR, frame[:1200]), frame[1200:])
    assert (table.root_cause[300:350] == "a").mean() > 0.8 and is_alarm(table)[:300].mean() < 0.02


def make_seasons():
    frame = make_readings(12_000)
    frame.iloc[:3000] += [8, 8, 8]
    return frame


def test_fit_learns_the_whole_period():
    frame = make_seasons()
    model = zoo.fit(DETECTOR, frame)
    mean, covariance = DETECTOR.moments(model.state)
    np.testing.assert_allclose(mean + model.preprocessing.centres, frame.mean(), atol=0.01)
    np.testing.assert_allclose(covariance, frame.cov(), rtol=3e-3)
    later = make_readings(7000, seed=1).shift(12_000, freq="min")
    later.iloc[6000:] += 8
    later.iloc[6900:, 1] += 3
    for table in (zoo.score(model, later), zoo.watch(model, later)[1]):
        assert is_alarm(table)[:6900].mean() < 0.005 and is_alarm(table)[6900:].mean() > 0.9


@pytest.mark.slow
def test_a_chosen_window_keeps_only_its_rows():
    frame, detector = make_seasons(), zoo.AID(window=500)
    covariance = detector.moments(zoo.fit(detector, frame).state)[1]
    np.testing.assert_allclose(covariance, frame[-500:].cov(), rtol=1e-3)


@pytest.mark.slow
def test_a_fleet_learns_each_assets_whole_period():
    frame = make_seasons()
    fleet = pd.concat([frame.assign(asset="x"), (frame + 20).assign(asset="y")])
    model = zoo.fit(DETECTOR, fleet, asset_column="asset")
    early = make_readings(300, seed=1) + 8
    early.iloc[250:, 1] += 3
    found = is_alarm(zoo.score(model, early.assign(asset="x")))
    assert found[:250].mean() < 0.01 and found[250:].mean() > 0.9


@pytest.mark.parametrize(("start", "rows"), [(500, 1), (1500, 1), (1500, 100), (4000, 200)])
def test_drift_does_not_hide_the_fall_of_a_slow_temperature(start, rows):
    rng = np.random.default_rng(0)
    slow = signal.lfilter([1], [1, -0.995], rng.normal(0, 0.8, 5000))
    values = 86 + slow + rng.normal(0, 0.3, 5000)
    values[start:] -= 84 * np.minimum(np.arange(1, 5001 - start) / rows, 1)
    table = watch(make_readings(5000).assign(b=values))
    assert is_alarm(table)[:start].mean() < 0.02
    assert (table.root_cause[start + rows : start + rows + 50] == "b").all()


def test_padding_changes_no_verdict():
    values = np.float32(make_readings(1000))
    state = DETECTOR.init(jax.random.key(0), zoo.Signals(values))
    assert_ignores_padding(lambda batch: update(state, batch)[1], values)


def test_a_constant_signal_has_a_band_and_its_change_a_moderate_score():
    values = make_readings(1000).assign(b=7.25).to_numpy(copy=True)
    values[900:, 1] += 1000
    values[950, 0] += 20
    verdict = watch_kinds(values)
    assert (verdict.high - verdict.low)[360:].min() > 1e-4 and verdict.score.max() < 100
    assert verdict.flags[900:, 1].all() and verdict.flags[950, 0]
    assert verdict.flags[:900].mean() < 0.003


def test_no_limit_is_finer_than_the_sensors_step():
    rng = np.random.default_rng(0)
    level = rng.normal(size=1500)
    values = np.c_[level, 30 * level, rng.normal(size=1500)] + rng.normal(0, 1e-3, (1500, 3))
    values[1000:] = values[1000:].round(1)  # the first signal's rounding moves the second's limits
    values[1400, 1] += 15
    verdict = watch_kinds(values, steps=0.1 * (np.arange(1500) >= 1000)[:, None] * np.ones(3))
    assert (verdict.high - verdict.low)[1000:].min() >= 0.2
    assert verdict.flags[1000:1400].any(1).mean() < 0.02 and verdict.flags[1400].any()


def test_a_set_point_explains_the_others_and_never_alarms():
    values, set_point = (
        make_readings(4000).to_numpy(copy=True),
        50.0 + 10 * (np.arange(4000) >= 1500),
    )
    values[:, 0] += signal.lfilter([0.3], [1, -0.7], set_point - 50)
    values[:, 2] = set_point
    values[3500:3550, 0] -= 10  # as if the set point were the old one
    verdict = watch_kinds(values, [SignalKind.ANALOG, SignalKind.ANALOG, SignalKind.STATE])
    assert np.isnan(verdict.low[1500:, 2]).all() and verdict.score.max() < 100
    assert (verdict.decision[:3500] == Decision.ANOMALOUS).mean() < 0.003
    assert (verdict.decision == Decision.REVIEW).sum() <= 60
    assert (verdict.decision[1501], verdict.root_cause[1501]) == (Decision.REVIEW, 2)
    assert (verdict.root_cause[3500:3550] == 0).all()


def test_a_free_angle_is_not_judged_by_its_value():
    values = make_readings(1500).to_numpy(copy=True)
    values[:, 2] = (
        np.random.default_rng(1).normal(0, 5, 1500) + 180 * (np.arange(1500) > 900)
    ) % 360
    values[1400, 0] += 5
    verdict = watch_kinds(values, [SignalKind.ANALOG, SignalKind.ANALOG, SignalKind.ANGLE])
    assert np.isnan(verdict.low[:, 2]).all() and verdict.flags[:1400].mean() < 0.003
    assert verdict.flags[1400, 0]


def test_a_computed_column_hides_no_fault_of_its_inputs_and_shows_its_own():
    values = make_readings(2000).to_numpy(copy=True)
    values[1000:1100, 0] += 1.5
    values[:, 2] = values[:, 0] + 2 * values[:, 1]
    values[1700:1750, 2] += 0.5
    verdict = watch_kinds(values, [SignalKind.ANALOG, SignalKind.ANALOG, SignalKind.COMPUTED])
    assert np.isin(verdict.root_cause[1000:1100], [0, 1]).mean() > 0.9
    assert (verdict.root_cause[1700:1750] == 2).all() and verdict.flags[:1000].mean() < 0.003


def test_excluded_rows_are_judged_and_never_learned():
    values, rows = make_readings(3000).to_numpy(copy=True), np.arange(3000)
    maintenance = (rows >= 100) & (rows < 200) | (rows >= 1000) & (rows < 2500)
    values[maintenance, 0] += 3
    verdict = watch_kinds(values, excluded=maintenance)
    assert verdict.flags[1000:2500, 0].all() and not verdict.change_point.any()
    assert verdict.flags[2510:].mean() < 0.003


@pytest.mark.slow
def test_a_wide_table_with_gaps_is_quiet_and_shows_a_fault():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1500, 10)) @ rng.normal(size=(10, 300)) + rng.normal(size=(1500, 300))
    values[rng.random(values.shape) < 0.05] = np.nan
    values[1450:, 77] = np.nan_to_num(values[1450:, 77]) + 15
    table = watch(values)
    assert is_alarm(table)[:1450].mean() < 0.005 and (table.root_cause[1450:] == "77").mean() > 0.9


def test_the_paper_and_older_models_have_none_of_the_later_state():
    example = zoo.Signals(np.zeros((1, 3), np.float32))
    for detector in (FORMER, zoo.AID.paper()):
        state = jax.eval_shape(detector.init, jax.random.key(0), example)
        assert len(jax.tree.leaves(state)) == 39
        assert not detector.signal_intake().kinds
