"""What a detector is given for each kind of signal."""

import dataclasses
import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from zoo.data.signals.recognition import recognise_signals
from zoo.data.signals.states import MAX_LEVELS
from zoo.data.signals.transform import SignalTransform
from zoo.detector import SignalKind


def make_table(*columns, start="2024-05-01"):
    values = np.column_stack(columns).astype(float)
    times = pd.date_range(start, periods=len(values), freq="1h")
    return zoo.SignalTable(tuple(f"x{i}" for i in range(len(columns))), values, times)


def fit_transform(learned, judged):
    return SignalTransform.start(recognise_signals(learned)).apply(judged)[1]


def draw_rises(rows=200, seed=0):
    return np.random.default_rng(seed).integers(5, 15, rows)


def test_a_rate_is_the_rise_in_the_usual_time_and_unknown_after_a_gap():
    meter = make_table(1000 + np.cumsum(draw_rises()))
    seconds = 3600 * np.array([0, 1, 1.5, 2.75, 3.75, 4.75, 5.75, 12, 13])
    readings = np.array([0, 10, 15, 25, np.nan, 45, 55, 120, 130.0])[:, None]
    later = zoo.SignalTable(("x0",), readings, pd.to_datetime(seconds, unit="s"))
    rows = fit_transform(meter, later)
    np.testing.assert_allclose(
        rows.values[:, 0], [np.nan, 10, 10, 8, np.nan, np.nan, 10, np.nan, 10]
    )
    np.testing.assert_allclose(rows.steps[1:4, 0], [1, 2, 0.8])


def test_a_meter_that_is_read_seldom_has_its_own_usual_time():
    readings = np.full(800, np.nan)
    readings[::4] = np.cumsum(draw_rises())
    data = make_table(readings)
    np.testing.assert_allclose(fit_transform(data, data).values[4::4, 0], draw_rises()[1:])


def test_a_reset_is_no_fall_even_if_it_is_smeared_but_a_fall_by_day_is():
    daily = draw_rises(240).reshape(10, 24).cumsum(axis=1).ravel().astype(float)
    later = daily.copy()
    later[48] = 0.6 * later[47]  # the mean of readings before and after midnight
    later[85] *= 0.6
    rates = fit_transform(make_table(daily), make_table(later)).values[:, 0]
    assert np.flatnonzero(rates < 0).tolist() == [85] and np.nanmax(rates) < 15


def test_the_first_roll_over_is_no_fall_but_a_drop_to_zero_is():
    readings = 61_000 + np.cumsum(draw_rises(800))
    later = readings % 2**16
    later[300] = 0
    rates = fit_transform(make_table(readings[:200]), make_table(later)).values[:, 0]
    assert later[-1] < later[0] and np.flatnonzero(rates < 0).tolist() == [300]
    assert np.nanmax(rates) < 15


def test_a_counter_that_resets_at_any_hour_has_no_hour_at_which_a_fall_passes():
    readings = np.cumsum(draw_rises(3000)) % 777.0
    saved = json.dumps(
        SignalTransform.start(recognise_signals(make_table(readings))).to_json(), allow_nan=False
    )
    transform = SignalTransform.from_json(json.loads(saved), 1)
    assert not (transform.apply(make_table(readings))[1].values < 0).any()
    assert (transform.apply(make_table(700.0 - np.arange(25)))[1].values[1:] < 0).all()


def test_an_angle_is_its_distance_from_its_mean_and_the_scaling_leads_back():
    around = np.random.default_rng(0).normal(0, 10, 500)
    data = make_table((around + 355) % 360)
    rows = fit_transform(data, data)
    np.testing.assert_allclose(rows.values[:, 0], around - around.mean(), atol=0.1)
    np.testing.assert_allclose(rows.scaling.offsets + rows.values, data.values)


def test_a_state_that_shows_many_values_turns_analog_and_a_flag_does_not():
    ramp = np.concatenate([np.zeros(10), np.arange(1, 91)])
    kinds = fit_transform(
        make_table(*np.zeros((2, 50))), make_table(ramp, np.arange(100) % 2)
    ).kinds
    turn = 10 + MAX_LEVELS - 2
    assert (kinds[:turn, 0] == SignalKind.STATE).all()
    assert (kinds[turn:, 0] == SignalKind.ANALOG).all()
    assert (kinds[:, 1] == SignalKind.STATE).all()


def test_a_given_state_stays_one():
    data = dataclasses.replace(make_table(np.arange(100)), kinds={"x0": "state"})
    assert (fit_transform(data, data).kinds == SignalKind.STATE).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rows_that_come_rounded_have_that_step_at_once(dtype):
    values = np.random.default_rng(0).normal(2.97, [[0.001], [1], [1], [1], [1], [1]], (6, 300))
    assert not fit_transform(make_table(*values), make_table(*values)).steps.any()
    steps = fit_transform(make_table(*values), make_table(*values.round(2).astype(dtype))).steps
    np.testing.assert_allclose(steps, 0.01, rtol=1e-6)


def test_one_sensor_that_is_rounded_for_a_while_has_a_step_for_that_while():
    values = np.random.default_rng(0).normal(20, 1, (3, 300))
    later = values.copy()
    later[0, 100:200] = later[0, 100:200].round(1)
    steps = fit_transform(make_table(*values), make_table(*later)).steps
    np.testing.assert_allclose(steps[115:200, 0], 0.1, rtol=1e-6)
    assert not (steps[:100].any() or steps[200:].any() or steps[:, 1:].any())


@pytest.mark.parametrize("stuck", [0.0, 20.0, 100.0])
@pytest.mark.parametrize("signals", [1, 6])
def test_readings_stuck_at_a_round_number_keep_their_step(stuck, signals):
    values = np.random.default_rng(0).normal(20, 1, (6, 300)).round(3)
    later = values.copy()
    later[:signals, 100:] = stuck
    np.testing.assert_allclose(
        fit_transform(make_table(*values), make_table(*later)).steps, 0.001, rtol=1e-6
    )


def test_batadal_has_its_two_decimals_from_the_first_row(real_data):
    folder = real_data / "benchmarks/batadal"
    learned, judged = (zoo.read(folder / f"{n}.csv.gz") for n in ("dataset03", "test_dataset"))
    np.testing.assert_allclose(fit_transform(learned, judged).steps, 0.01, rtol=1e-6)


def make_mixed_table(rng, rows, has_faults):
    """Returns a meter, a daily counter, a vane, a state and a measurement."""
    state = np.where(np.arange(rows) > rows // 3, rng.integers(0, 25, rows), 0) * has_faults
    daily = pd.Series(rng.uniform(1, 2, rows)).groupby(np.arange(rows) // 24).cumsum()
    meter, vane = 5000 + np.cumsum(rng.uniform(5, 15, rows)), rng.normal(0, 9, rows) % 360
    values = np.array([meter, daily, vane, state, rng.normal(20, 1, rows)])
    if has_faults:
        values[:2] -= 40 * np.repeat(rng.random((2, rows // 3)) < 0.15, 3, axis=1)
        first = rng.integers(rows // 2)
        values[:, first : first + 40] = values[:, first : first + 40].round(rng.integers(3))
        values[rng.random(values.shape) < 0.1] = np.nan
    return make_table(*values)


def run(transform, data, assets, cuts):
    """Returns the values, kinds and steps of `data`, with a save and a load at each cut."""
    parts = []
    for first, stop in pairwise([0, *sorted(cuts), len(data)]):
        codes = None if assets is None else assets[first:stop]
        transform, rows = transform.apply(data[first:stop], codes)
        saved = json.loads(json.dumps(transform.to_json(), allow_nan=False))
        transform = SignalTransform.from_json(saved, len(data.names), len(transform.state.rows))
        parts.append(np.hstack([rows.values, rows.kinds, rows.steps, *rows.scaling[1:]]))
    return np.concatenate(parts)


@given(st.integers(0, 999), st.sets(st.integers(1, 269), max_size=8), st.booleans())
def test_a_fleet_in_any_chunks_gives_each_asset_what_it_gets_alone_row_by_row(seed, cuts, timed):
    rng = np.random.default_rng(seed)
    learned, tables = (
        make_mixed_table(rng, 1200, False),
        [make_mixed_table(rng, 90, True) for _ in range(3)],
    )
    if not timed:
        learned, *tables = (dataclasses.replace(t, times=None) for t in (learned, *tables))
    profile = recognise_signals(learned)
    assert (len(profile.counters), len(profile.angles), profile.states) == (2, 1, (3,))
    assets = rng.permutation(np.repeat(np.arange(3), 90))
    values, ranks = np.empty((270, 5)), np.empty(270, int)
    for asset, own in enumerate(tables):
        values[assets == asset], ranks[assets == asset] = own.values, np.arange(90)
    fleet = dataclasses.replace(tables[0][ranks], values=values)
    together = run(SignalTransform.start(profile, 3), fleet, assets, cuts)
    alone = run(SignalTransform.start(profile), tables[seed % 3], None, range(1, 90))
    np.testing.assert_array_equal(together[assets == seed % 3], alone)
