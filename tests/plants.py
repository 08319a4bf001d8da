"""Simulated readings, and views of a table of scores, that several test files share."""

import numpy as np
import pandas as pd

import zoo


def make_readings(rows, seed=0, step="min"):
    """Returns three correlated signals, each with a sigma of 0.37 given the other two."""
    rng = np.random.default_rng(seed)
    values = [10, -5, 300] + rng.normal(size=(rows, 1)) + 0.3 * rng.normal(size=(rows, 3))
    return pd.DataFrame(values, pd.date_range("2025-01-01", periods=rows, freq=step), list("abc"))


def is_alarm(table):
    """Returns which rows are anomalous."""
    return (table.decision == "anomalous").to_numpy()


def get_limits(table, names="abc"):
    """Returns the low and the high limits, each of shape (rows, signals)."""
    return tuple(table[[f"{name}.{side}" for name in names]].to_numpy() for side in ("low", "high"))


def is_outside_limits(frame, table):
    """Returns which readings of `frame` lie outside their limits in `table`."""
    low, high = get_limits(table, frame.columns)
    return (frame.to_numpy() < low) | (frame.to_numpy() > high)


def assert_ignores_padding(judge, values):
    """Checks that padding between the rows gives the verdicts that padding after them does.

    Args:
      judge: Returns the verdicts on a batch, from the same state at each call.
      values: The rows, enough of them to outlast the grace period.
    """
    places, verdicts = np.arange(len(values) * 5 // 4), []
    for valid in (places < len(values), places % 5 != 2):
        padded = np.full((len(places), values.shape[1]), 77, np.float32)
        padded[valid] = values
        verdict = judge(zoo.Signals(padded, valid=valid))
        verdicts.append(np.c_[verdict.score, verdict.decision, verdict.low, verdict.high][valid])
    assert verdicts[0][:, 0].any()
    np.testing.assert_array_equal(*verdicts)
