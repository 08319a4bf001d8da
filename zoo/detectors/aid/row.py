"""One row of k signals as AID's steps take it, and the array shapes that they share."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zoo.detector import SignalKind, Signals

Flag = Bool[Array, ""]
Count = Int[Array, ""]
Scalar = Float[Array, ""]
Mask = Bool[Array, " k"]
Vector = Float[Array, " k"]
Matrix = Float[Array, "k k"]
Pair = Float[Array, "2 k"]
"""Two values for each signal: conditional on the other signals, then marginal (by itself)."""

_MAX_VALUE = 1e15  # sums of squares of larger values would overflow float32


class Row(NamedTuple):
    """One row of `Signals`. The work for a field that is None is left out of the compiled code.

    Attributes:
      values: The readings. NaN is missing, and all of a padding row is NaN.
      gap: The seconds since the row before, or NaN.
      valid: False for padding.
      learnable: The row has a reading, and is not excluded from learning.
      bounds: The physical low and high limits.
      kinds: The `SignalKind` of each signal. None means that all are analog.
      steps: The resolution of each sensor, or 0 where it is unknown.
    """

    values: Vector
    gap: Scalar
    valid: Flag
    learnable: Flag
    bounds: Float[Array, "2 k"] | None
    kinds: Int[Array, " k"] | None
    steps: Vector | None

    def has_kind(self, kind: SignalKind) -> Mask:
        """Returns which signals are of this kind."""
        kinds = jnp.zeros(self.values.shape, jnp.int32) if self.kinds is None else self.kinds
        return kinds == kind.value


class RowStatus(NamedTuple):
    """What decides how a judged row is learned.

    Attributes:
      learnable: The row has a reading, and is not excluded from learning.
      healthy: It belongs to a `fit` or to the grace period.
      alarm: It is learnable and anomalous, outside a `fit`.
      near_alarm: An alarm keeps the row that leaves the delay buffer from being learned.
      change_point: It is learned as part of a new regime.
    """

    learnable: Flag
    healthy: Flag
    alarm: Flag
    near_alarm: Flag
    change_point: Flag

    @property
    def forced(self) -> Flag:
        """Whether the row is learned at once, whatever its verdict."""
        return (self.healthy & self.learnable) | self.change_point


def prepare_rows(batch: Signals, use_kinds: bool) -> Row:
    """Returns the batch as a `Row` with a leading axis, to be scanned.

    Args:
      batch: Infinite values become missing, and so does all padding.
      use_kinds: If False, the batch's `kinds` and `steps` are dropped.
    """
    values = jnp.asarray(batch.values, jnp.float32)
    valid = jnp.ones(len(values), bool) if batch.valid is None else jnp.asarray(batch.valid, bool)
    present = valid[:, None] & jnp.isfinite(values)
    values = jnp.where(present, jnp.clip(values, -_MAX_VALUE, _MAX_VALUE), jnp.nan)
    gaps = jnp.nan if batch.gaps is None else jnp.asarray(batch.gaps, jnp.float32)
    gaps = jnp.where(valid, gaps, jnp.nan).astype(jnp.float32)
    excluded = jnp.asarray(False if batch.excluded is None else batch.excluded, bool)
    bounds = None if batch.bounds is None else jnp.asarray(batch.bounds, jnp.float32)
    kinds, steps = (batch.kinds, batch.steps) if use_kinds else (None, None)
    steps = None if steps is None else jnp.nan_to_num(jnp.asarray(steps, jnp.float32))
    return Row(values, gaps, valid, present.any(1) & ~excluded, bounds, kinds, steps)
