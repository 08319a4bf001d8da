"""Finds lasting changes. After a long alarm, the limits widen to cover what the signals now do."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from zoo.detectors.nbm.blocks import Flag, RowMask, Scalar

_HEADROOM = 1.5  # the widened limit is so many times the highest recent score
_MIN_FACTOR, _MAX_FACTOR = 0.97, 1.2  # bounds on the factor by which it changes in a block
_DECAY = 0.8  # a quiet block keeps this share of the count, since a fault may not show at night


class ChangeState(NamedTuple):
    """The changes that have been accepted, and the alarm that may become one.

    Attributes:
      widening: The factor on each signal's limits, and last on those of the joint test.
      alarm_rows: The number of rows in the alarm that is going on.
    """

    widening: Float[Array, " signals+1"]
    alarm_rows: Scalar


def init(signals: int) -> ChangeState:
    """Returns the state before any alarm."""
    return ChangeState(jnp.ones(signals + 1, jnp.float32), jnp.float32(0))


def update(
    state: ChangeState, alarms: RowMask, scores: Float[Array, "rows n"], patience: Scalar | int
) -> tuple[ChangeState, Flag]:
    """Follows the alarms through one block.

    Args:
      state: The state before the block.
      alarms: Its rows in alarm.
      scores: The scores of each signal and of the joint test, before this widening.
      patience: The number of rows in alarm that make a change.

    Returns:
      The state after the block, and whether its last row is a change point.
    """
    alarm_rows = jnp.where(alarms.any(), state.alarm_rows + alarms.sum(), _DECAY * state.alarm_rows)
    changed = (alarm_rows >= patience) & alarms[-1]
    needed = _HEADROOM * scores.max(0)
    # A change that is known already may go on growing without another alarm.
    max_factor = jnp.where(state.widening > 1, _MAX_FACTOR, 1.0)
    widening = jnp.clip(needed, _MIN_FACTOR * state.widening, max_factor * state.widening)
    widening = jnp.where(changed & (needed > _HEADROOM), jnp.maximum(needed, widening), widening)
    return ChangeState(jnp.maximum(widening, 1), jnp.where(changed, 0.0, alarm_rows)), changed
