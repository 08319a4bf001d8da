"""The published method against a float64 loop that inverts a matrix for each signal."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zoo
from tests.plants import get_limits, make_readings
from zoo.inference.steps import Stepper


def compute_limits(window, row, sigmas):
    mean, covariance = window.mean(0), np.cov(window.T)
    centre, spread = np.full((2, len(row)), np.nan)
    read = np.flatnonzero(~np.isnan(row))
    for signal in read:
        others = read[read != signal]
        slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, signal])
        centre[signal] = mean[signal] + slopes @ (row - mean)[others]
        spread[signal] = np.sqrt(covariance[signal, signal] - slopes @ covariance[others, signal])
    return centre - sigmas * spread, centre + sigmas * spread, np.nanmax(abs(row - centre) / spread)


def run_algorithm_1(values, clock, threshold, window, adaptation, grace):
    """`window` counts learned rows if `clock` is None; all spans are on `clock` otherwise."""
    sigmas, learned, alarms, rows = stats.norm.ppf((1 + threshold) / 2), [], [], []
    now = np.arange(len(values)) if clock is None else clock
    for i, row in enumerate(values):
        learned = (
            learned[-window:] if clock is None else [j for j in learned if now[i] - now[j] < window]
        )
        low, high, score = (row * np.nan,) * 2 + (0,)
        if now[i] >= grace:
            low, high, score = compute_limits(values[learned], row, sigmas)
        alarms.append(score > sigmas)
        change = np.mean(np.array(alarms)[now[i] - now[: i + 1] < adaptation]) > threshold
        if change or not alarms[-1]:
            learned.append(i)
        rows.append((low, high, score, alarms[-1], change))
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("timed", [False, True])
def test_equals_algorithm_1(timed):
    frame = make_readings(1500)
    frame.iloc[400, 0] += 5
    frame.iloc[700:, 1] += 6
    spans, clock = {"window": 200, "adaptation": 40, "grace": 100}, None
    settings = spans
    if timed:  # the outage expires 120 rows at once
        frame = frame.drop(frame.index[1200:1320])
        clock = (frame.index - frame.index[0]).total_seconds().to_numpy() / 60
        settings = {name: f"{minutes}min" for name, minutes in spans.items()}
    table = zoo.watch(zoo.AID.paper(threshold=0.99735, **settings), frame)[1]
    low, high, score, alarm, change = run_algorithm_1(frame.to_numpy(), clock, 0.99735, **spans)
    assert change.any()
    np.testing.assert_array_equal(table.decision == "anomalous", alarm)
    np.testing.assert_array_equal(table.change_point, change)
    np.testing.assert_allclose(table.score, score, atol=1e-3)
    np.testing.assert_allclose(get_limits(table), (low, high), atol=1e-3)


def test_a_missing_value_leaves_the_others_judged_on_the_marginal():
    frame, rows = make_readings(600), make_readings(3, seed=1)
    rows.iloc[0, 0] = rows.iloc[1, 1:] = rows.iloc[2] = np.nan
    detector = zoo.AID.paper(grace=600)
    table = zoo.score(zoo.fit(detector, make_readings(600)), rows)
    for i in range(2):
        low, high, score = compute_limits(frame.to_numpy(), rows.to_numpy()[i], detector.sigmas)
        np.testing.assert_allclose(np.array(get_limits(table))[:, i], (low, high), atol=1e-4)
        assert table.score[i] == pytest.approx(score, rel=1e-3)
    assert (table.decision[2], table.score[2]) == ("review", 0)


def test_the_threshold_is_two_sided():
    assert zoo.AID(threshold=0.99735).sigmas == pytest.approx(3, abs=0.01)


def test_ten_million_rows_stay_true_to_float64():
    detector, rng = zoo.AID.paper(window=1000, grace=10_000_000), np.random.default_rng(0)
    state = detector.init(jax.random.key(0), zoo.Signals(np.zeros((1, 3), "f")))
    stepper, chunk = Stepper(detector, state, learn=True), 500_000
    for first in range(0, 10_000_000, chunk):
        ramp = (first + np.arange(chunk)[:, None]) * 1e-4
        rows = (ramp + rng.normal(size=(chunk, 1)) + 0.1 * rng.normal(size=(chunk, 3))).astype("f")
        rows[1234] = 1e7
        stepper.step(zoo.Signals(rows))
    mean, covariance = detector.moments(stepper.state)
    np.testing.assert_allclose(mean, rows[-1000:].mean(0, dtype=float), atol=1e-4)
    exact = np.linalg.inv(np.cov(rows[-1000:].T.astype(float)))
    np.testing.assert_allclose(np.linalg.inv(np.float64(covariance)), exact, rtol=1e-3)


def test_a_duration_holds_more_rows_than_its_first_capacity():
    frame = make_readings(3000, step="s")
    detector = zoo.AID.paper(window="40min", grace="1h", capacity=16)
    model = zoo.watch(detector, frame)[0]
    kept = frame[frame.index > frame.index[-1] - pd.Timedelta("40min")]
    np.testing.assert_allclose(detector.moments(model.state)[1], kept.cov(), rtol=1e-4)
