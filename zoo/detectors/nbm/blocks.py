"""Cuts rows into blocks of one size, aligned to the start of the series.

A row is always computed at the same place in a block of the same shape. Its verdict is therefore
the same to the last bit however the series is cut into batches.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from zoo.detector import SignalKind, Signals, SignalVerdict

# The array shapes that NBM's modules share. The columns are the signals, then those of the peers.
Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
RowMask = Bool[Array, " rows"]
ByRow = Float[Array, " rows"]
BySignal = Float[Array, "rows signals"]
ByColumn = Float[Array, "rows columns"]
ByPrediction = Float[Array, "rows predictions signals"]

BLOCK = 64
"""The number of rows in a block."""

_MAX_VALUE = 1e15  # squares of larger values would overflow float32


class Rows(NamedTuple):
    """`Signals` with every field filled in.

    Attributes:
      values: The signals, then in a fleet the peers' median of each. NaN is missing.
      gaps: The seconds since the row before, or NaN.
      time_of_day: The share of the day that has passed, or NaN.
      bounds: The physical low and high limits, which may be infinite.
      kinds: The `SignalKind` of each value.
      steps: The sensor's resolution, or 0 where it is unknown.
      learnable: The row has a reading, and is not excluded from learning.
      valid: False for padding.
    """

    values: ByColumn
    gaps: ByRow
    time_of_day: ByRow
    bounds: Float[Array, "rows 2 signals"]
    kinds: Int[Array, "rows signals"]
    steps: BySignal
    learnable: RowMask
    valid: RowMask

    @property
    def readings(self) -> BySignal:
        """The values without the peers' columns."""
        return self.values[:, : self.kinds.shape[1]]

    def has_kind(self, kind: SignalKind) -> Bool[Array, "rows signals"]:
        """Returns which readings are of this kind."""
        return self.kinds == kind.value

    def pad(self, by_signal: Shaped[Array, "rows signals"]) -> Shaped[Array, "rows columns"]:
        """Returns `by_signal` with zeros added for the peers' columns."""
        return jnp.pad(by_signal, ((0, 0), (0, self.values.shape[1] - by_signal.shape[1])))


def resolve_gap(usual_gap: Scalar) -> Scalar:
    """Returns the seconds from row to row. Rows without times count as SCADA's usual 10 minutes."""
    return jnp.where(usual_gap > 0, usual_gap, 600.0)


def prepare_rows(batch: Signals, columns: int, xp: ModuleType = jnp) -> Rows:
    """Fills in the optional fields of a batch.

    Args:
      batch: Infinite values become missing, and so does all padding.
      columns: The number of signals, or twice that to include the peers.
      xp: The array library. NumPy suits a whole history, since JAX would compile for its length.
    """
    rows, signals = batch.values.shape

    def fill(part: Array | None, default: object, shape: tuple[int, ...], dtype: type) -> Array:
        return xp.broadcast_to(xp.asarray(default if part is None else part, dtype), shape)

    values = xp.asarray(batch.values, xp.float32)
    if columns > signals:
        values = xp.hstack([values, fill(batch.peers, xp.nan, values.shape, xp.float32)])
    valid = fill(batch.valid, True, (rows,), bool)
    present = valid[:, None] & xp.isfinite(values)
    return Rows(
        values=xp.where(present, xp.clip(values, -_MAX_VALUE, _MAX_VALUE), xp.nan),
        gaps=fill(batch.gaps, xp.nan, (rows,), xp.float32),
        time_of_day=fill(batch.time_of_day, xp.nan, (rows,), xp.float32),
        bounds=fill(batch.bounds, [[-xp.inf], [xp.inf]], (rows, 2, signals), xp.float32),
        kinds=fill(batch.kinds, 0, (rows, signals), xp.int32),
        steps=fill(batch.steps, 0, (rows, signals), xp.float32),
        learnable=present[:, :signals].any(1) & ~fill(batch.excluded, False, (rows,), bool),
        valid=valid,
    )


def align(pending: Rows, rows: Rows) -> tuple[Rows, Int[Array, " rows"], Rows]:
    """Lays the valid `rows` out in blocks, after those of the unfinished block `pending`.

    Returns:
      The blocks, with a leading axis; the place of each of `rows` in them, counted through all
      blocks; and the block that is unfinished afterwards.
    """
    count, before = len(rows.valid), pending.valid.sum()
    blocks = -(-(count + BLOCK - 1) // BLOCK)
    places = before + jnp.cumsum(rows.valid) - 1
    total, slots = places[-1] + 1, jnp.arange((blocks + 1) * BLOCK)
    targets, valid = jnp.where(rows.valid, places, len(slots)), slots < total
    source = jnp.where(slots < before, slots, 0)
    source = source.at[targets].set(BLOCK + jnp.arange(count), mode="drop")
    laid = jax.tree.map(lambda *parts: jnp.concatenate(parts)[source], pending, rows)
    values = jnp.where(valid[:, None], laid.values, jnp.nan)
    laid = split(laid._replace(values=values, learnable=laid.learnable & valid, valid=valid))
    return take(laid, slice(blocks)), jnp.maximum(places, 0), take(laid, total // BLOCK)


def split(rows: Rows) -> Rows:
    """Returns a whole number of blocks of rows with a leading axis for the block."""
    return jax.tree.map(lambda part: part.reshape(-1, BLOCK, *part.shape[1:]), rows)


def take(rows: Rows, index: Array | slice | int) -> Rows:
    """Indexes the leading axis of every field."""
    return jax.tree.map(lambda part: part[index], rows)


def gather(verdicts: SignalVerdict, places: Int[Array, " rows"] | slice) -> SignalVerdict:
    """Returns the verdicts at these places, counted through all blocks."""
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[places], verdicts)
