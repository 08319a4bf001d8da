"""Simulated readings, and views of a table of scores, that several test files share."""

import numpy as np
import pandas as pd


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
