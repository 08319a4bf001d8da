"""Frozen readings: a value that repeats for much longer than its sensor ever does.

A signal may rest at either end of its range, as at night or at rated power, and at a value where
it has rested before.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zoo.detectors.aid.settings import Settings

_FEWEST_RUNS = 30  # before these, it is not known how long a sensor's runs are
_RUN_FACTOR = 4.0
_RANGE_END = 0.02  # of the range
_MEMORY_RUNS = 2000.0
_GROWTH, _GROWTH_AFTER_ALARM = 2.0, 1.1  # of the longest run, so that one freeze hides no other
_MOST_ROWS = 2**30


class Runs(NamedTuple):
    """The run of equal readings that each signal is in."""

    value: Float[Array, " k"]
    length: Int[Array, " k"]


class UsualRuns(NamedTuple):
    """What has been learned of each signal's runs."""

    seen: Int[Array, " k"]  # finished runs, up to `_FEWEST_RUNS`
    longest: Float[Array, " k"]  # of those away from a resting value; it fades
    rest: Float[Array, " k"]  # the value of the last long run
    lowest: Float[Array, " k"]
    highest: Float[Array, " k"]


def no_runs(signals: int) -> Runs:
    """Returns the runs before the first row."""
    return Runs(jnp.zeros(signals, jnp.float32), jnp.zeros(signals, jnp.int32))


def empty(signals: int) -> UsualRuns:
    """Returns the state before anything is learned."""
    ones = jnp.ones(signals, jnp.float32)
    far = ones * jnp.finfo(jnp.float32).max / 4
    return UsualRuns(jnp.zeros(signals, jnp.int32), ones, far, far, -far)


def extend(runs: Runs, row: Float[Array, " k"]) -> Runs:
    """Returns the runs after `row`. A missing reading neither ends a run nor lengthens it."""
    length = jnp.where(row == runs.value, jnp.minimum(runs.length + 1, _MOST_ROWS), 1)
    missing = jnp.isnan(row)
    return Runs(jnp.where(missing, runs.value, row), jnp.where(missing, runs.length, length))


def overrun(settings: Settings, usual: UsualRuns, runs: Runs) -> Float[Array, " k"]:
    """Returns each run's length over the longest that is allowed, or 0 where any is."""
    allowed = jnp.maximum(settings.flatline, _RUN_FACTOR * usual.longest)
    tested = (usual.seen >= _FEWEST_RUNS) & ~_is_resting(usual, runs.value)
    return jnp.where(tested, runs.length / allowed, 0.0)


def is_standstill(usual: UsualRuns, runs: Runs, rows: int) -> Bool[Array, ""]:
    """Returns whether half of the signals that can vary have rested for more than `rows`."""
    varies = usual.seen >= _FEWEST_RUNS
    rests = varies & (runs.length > rows) & _is_resting(usual, runs.value)
    return rests.any() & (2 * rests.sum() >= varies.sum())


def learn(
    settings: Settings,
    usual: UsualRuns,
    before: Runs,
    after: Runs,
    live: Bool[Array, ""],
    normal: Bool[Array, ""],
    changed: Bool[Array, ""],
) -> UsualRuns:
    """Learns from the runs that a row has ended.

    Args:
      settings: The detector's settings.
      usual: What is known so far.
      before: The runs before the row.
      after: The runs after it.
      live: Whether anything may be learned from the row.
      normal: Whether its values count towards the signals' ranges.
      changed: Whether it belongs to a change point, which accepts a frozen value as a resting one.
    """
    ended = live & (before.length > 0) & (after.value != before.value)
    ordinary = ended & ~_is_resting(usual, before.value)
    growth = jnp.where(overrun(settings, usual, before) > 1, _GROWTH_AFTER_ALARM, _GROWTH)
    longest = jnp.maximum(
        usual.longest * (1 - 1 / _MEMORY_RUNS), jnp.minimum(before.length, growth * usual.longest)
    )
    accepted = changed & (overrun(settings, usual, after) > 1)
    rest = jnp.where(ordinary & (before.length > settings.flatline), before.value, usual.rest)
    in_range = normal & (after.length > 0)
    return UsualRuns(
        seen=jnp.minimum(usual.seen + ended, _FEWEST_RUNS),
        longest=jnp.where(ordinary, longest, usual.longest),
        rest=jnp.where(accepted, after.value, rest),
        lowest=jnp.where(in_range, jnp.minimum(usual.lowest, after.value), usual.lowest),
        highest=jnp.where(in_range, jnp.maximum(usual.highest, after.value), usual.highest),
    )


def _is_resting(usual: UsualRuns, value: Float[Array, " k"]) -> Bool[Array, " k"]:
    end = _RANGE_END * (usual.highest - usual.lowest)
    return (value == usual.rest) | (value <= usual.lowest + end) | (value >= usual.highest - end)
