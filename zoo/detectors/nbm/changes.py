"""Lasting changes: after a long alarm, the limits widen to take in what the signals now do."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_HEADROOM = 1.5  # of the widened limit over the highest recent score
_CLOSING = 0.97  # the most by which it narrows again in a block
_OPENING = 1.2  # and by which it widens further
_FADING = 0.8  # of the count of rows in a quiet block; a fault may not show at night


class Change(NamedTuple):
    """The state of the search for a lasting change."""

    widening: Float[Array, " signals+1"]  # of each signal's limits, and last of the joint test's
    alarm_rows: Float[Array, ""]  # of the alarm that is going on


def make_no_change(signals: int) -> Change:
    """Returns the state before any alarm."""
    return Change(jnp.ones(signals + 1, jnp.float32), jnp.float32(0))


def track_change(
    change: Change,
    alarms: Bool[Array, " rows"],
    scores: Float[Array, "rows signals+1"],
    patience: Float[Array, ""] | int,
) -> tuple[Change, Bool[Array, ""]]:
    """Follows one block.

    Args:
      change: The state before it.
      alarms: Its rows in alarm.
      scores: Of each column, before this widening.
      patience: The rows in alarm that make a change.

    Returns:
      The state after it, and whether its last row is a change point.
    """
    alarm_rows = jnp.where(
        alarms.any(), change.alarm_rows + alarms.sum(), _FADING * change.alarm_rows
    )
    changed = (alarm_rows >= patience) & alarms[-1]
    needed = _HEADROOM * scores.max(0)
    # A change that is known already may go on growing without another alarm.
    opening = jnp.where(change.widening > 1, _OPENING, 1.0)
    widening = jnp.clip(needed, _CLOSING * change.widening, opening * change.widening)
    widening = jnp.where(changed & (needed > _HEADROOM), jnp.maximum(needed, widening), widening)
    return Change(jnp.maximum(widening, 1), jnp.where(changed, 0.0, alarm_rows)), changed
