"""Skips gross errors, such as a logger's 65535, in rows that are learned without a verdict.

One such outlier would widen its signal's limits for as long as it stayed in the window.
"""

from typing import NamedTuple

import jax.numpy as jnp

from kernels import ring
from zoo.detectors.aid.row import Count, Flag, Mask, Scalar, Vector
from zoo.detectors.aid.window import GaussianWindow

FIRST_ROWS = 24
"""So many rows are learned before any can be called an outlier. They are then checked together."""

_MAX_RESTARTS = 3
_OUTLIER_SHARE = 0.85  # one of the first rows is an outlier if it has this share of the variance
# Outliers that keep coming are how the signal behaves: a dozen in a row, or one in a hundred.
_MAX_OUTLIERS = 12.0
_COUNT_MEMORY_ROWS = 1200.0
_MAX_SKIPPED_SHARE = 0.25
_SKIPPED_MEMORY_ROWS = 64.0


class OutlierState(NamedTuple):
    """The recent outliers, and the extremes of the first rows.

    Attributes:
      counts: An exponentially fading count of each signal's outliers.
      skipped_share: The share of recent rows that were skipped.
      lowest: Each signal's minimum since the window was last empty.
      highest: Its maximum.
      restarts: How often the first rows have been dropped.
    """

    counts: Vector
    skipped_share: Scalar
    lowest: Vector
    highest: Vector
    restarts: Count


def init(signals: int) -> OutlierState:
    """Returns the state before the first row."""
    zeros = jnp.zeros(signals, jnp.float32)
    return OutlierState(zeros, jnp.float32(0), zeros, zeros, jnp.int32(0))


def screen(state: OutlierState, outlier: Mask, active: Flag) -> tuple[OutlierState, Flag]:
    """Counts a row's outliers if `active`. Returns the next state, and whether to skip the row."""
    outlier &= active
    counts = state.counts * (1 - 1 / _COUNT_MEMORY_ROWS * active) + outlier
    skip = (outlier & (counts < _MAX_OUTLIERS)).any() & (state.skipped_share < _MAX_SKIPPED_SHARE)
    share = state.skipped_share + active * (skip - state.skipped_share) / _SKIPPED_MEMORY_ROWS
    return state._replace(counts=counts, skipped_share=share), skip


def check_first_rows(
    state: OutlierState, model: GaussianWindow, values: Vector, added: Flag
) -> tuple[OutlierState, GaussianWindow]:
    """Empties the window if it has just reached `FIRST_ROWS` rows, and one is an outlier.

    Args:
      state: The state before the latest row.
      model: The window after it.
      values: That row.
      added: Whether it was added to the window.
    """
    moments, is_first = model.moments, model.moments.rows <= 1
    lowest = jnp.where(is_first, values, jnp.minimum(state.lowest, values))
    highest = jnp.where(is_first, values, jnp.maximum(state.highest, values))
    lowest = jnp.where(added, lowest, state.lowest)
    highest = jnp.where(added, highest, state.highest)
    farthest = jnp.maximum(moments.centre(highest), -moments.centre(lowest))
    has_outlier = ((farthest**2 > _OUTLIER_SHARE * moments.squares) & (highest > lowest)).any()
    is_due = added & (moments.rows == FIRST_ROWS) & (model.window.count == FIRST_ROWS)
    restart = is_due & has_outlier & (state.restarts < _MAX_RESTARTS)
    window, moments = ring.drop(model.window, FIRST_ROWS * restart), moments.invalidate(restart)
    model = model._replace(window=window, level=model.level * ~restart, moments=moments)
    return state._replace(lowest=lowest, highest=highest, restarts=state.restarts + restart), model
