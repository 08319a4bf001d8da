"""Finds frozen readings: a value that repeats for much longer than its sensor usually does.

A signal may rest at either end of its range, as at night or at rated power, and at a value where
it has rested before.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from zoo.detectors.aid.row import Flag, Mask, RowStatus, Vector
from zoo.detectors.aid.settings import Settings

_MIN_RUNS = 30  # fewer runs do not show how long a sensor's runs are
_RUN_FACTOR = 4.0  # a frozen run is so many times the longest usual one
_RANGE_END = 0.02  # this share of the range, at either end, is for resting
_MEMORY_RUNS = 2000.0
# One run raises the longest usual run by at most this factor, so that a freeze hides no later one.
_GROWTH, _GROWTH_AFTER_ALARM = 2.0, 1.1
_STANDSTILL_ROWS = 720  # more of one standstill would push the running plant out of the window
_MAX_ROWS = 2**30


class Runs(NamedTuple):
    """The run of equal readings that each signal is in.

    Attributes:
      value: The latest reading.
      length: How many rows have had it, or 0 before the first reading.
    """

    value: Vector
    length: Int[Array, " k"]


class RunStats(NamedTuple):
    """What has been learned of each signal's runs.

    Attributes:
      seen: The number of finished runs, up to `_MIN_RUNS`.
      longest: The fading maximum length of the runs that were not at a resting value.
      rest: The value of the last long run.
      lowest: The lowest normal reading.
      highest: The highest normal reading.
    """

    seen: Int[Array, " k"]
    longest: Vector
    rest: Vector
    lowest: Vector
    highest: Vector


def init(signals: int) -> tuple[Runs, RunStats]:
    """Returns the runs and their statistics before the first row."""
    ones, counts = jnp.ones(signals, jnp.float32), jnp.zeros(signals, jnp.int32)
    huge = ones * jnp.finfo(jnp.float32).max / 4
    return Runs(jnp.zeros_like(ones), counts), RunStats(counts, ones, huge, huge, -huge)


def extend(runs: Runs, values: Vector) -> Runs:
    """Returns the runs after a row. A missing reading neither ends a run nor lengthens it."""
    length = jnp.where(values == runs.value, jnp.minimum(runs.length + 1, _MAX_ROWS), 1)
    missing = jnp.isnan(values)
    return Runs(jnp.where(missing, runs.value, values), jnp.where(missing, runs.length, length))


def score_runs(settings: Settings, stats: RunStats, runs: Runs) -> Vector:
    """Returns each run's length over its limit, or 0 where it has none. Above 1 is frozen."""
    limit = jnp.maximum(settings.flatline, _RUN_FACTOR * stats.longest)
    is_tested = (stats.seen >= _MIN_RUNS) & ~_is_resting(stats, runs.value)
    return jnp.where(is_tested, runs.length / limit, 0.0)


def is_long_standstill(stats: RunStats, runs: Runs) -> Flag:
    """Returns whether half of the signals that can vary have rested for over 720 rows."""
    can_vary = stats.seen >= _MIN_RUNS
    is_still = can_vary & (runs.length > _STANDSTILL_ROWS) & _is_resting(stats, runs.value)
    return is_still.any() & (2 * is_still.sum() >= can_vary.sum())


def update(
    settings: Settings, stats: RunStats, old: Runs, new: Runs, status: RowStatus, is_normal: Flag
) -> RunStats:
    """Learns from the runs that a row has ended.

    Args:
      settings: The detector's settings.
      stats: The statistics so far.
      old: The runs before the row.
      new: The runs after it.
      status: The row's status. A change point accepts a frozen value as a resting one.
      is_normal: Whether the row's values count towards the signals' ranges.
    """
    has_ended = status.learnable & (old.length > 0) & (new.value != old.value)
    is_counted = has_ended & ~_is_resting(stats, old.value)
    growth = jnp.where(score_runs(settings, stats, old) > 1, _GROWTH_AFTER_ALARM, _GROWTH)
    faded = stats.longest * (1 - 1 / _MEMORY_RUNS)
    longest = jnp.maximum(faded, jnp.minimum(old.length, growth * stats.longest))
    is_accepted = status.change_point & (score_runs(settings, stats, new) > 1)
    rest = jnp.where(is_counted & (old.length > settings.flatline), old.value, stats.rest)
    in_range = is_normal & (new.length > 0)
    return RunStats(
        seen=jnp.minimum(stats.seen + has_ended, _MIN_RUNS),
        longest=jnp.where(is_counted, longest, stats.longest),
        rest=jnp.where(is_accepted, new.value, rest),
        lowest=jnp.where(in_range, jnp.minimum(stats.lowest, new.value), stats.lowest),
        highest=jnp.where(in_range, jnp.maximum(stats.highest, new.value), stats.highest),
    )


def _is_resting(stats: RunStats, value: Vector) -> Mask:
    end = _RANGE_END * (stats.highest - stats.lowest)
    return (value == stats.rest) | (value <= stats.lowest + end) | (value >= stats.highest - end)
