"""Rows in blocks of one size, aligned to the start of the series.

A row is always computed at the same place in a block of the same shape. Its verdict is therefore
the same to the last bit however the series is cut into batches.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from zoo.detector import Signals

BLOCK = 64
_LARGEST_VALUE = 1e15  # squares of more would overflow


class Rows(NamedTuple):
    """`Signals` with every field filled in. The columns are the signals, then the peers'."""

    values: Float[Array, "rows columns"]
    gaps: Float[Array, " rows"]
    time_of_day: Float[Array, " rows"]
    bounds: Float[Array, "rows 2 signals"]
    kinds: Int[Array, "rows signals"]
    steps: Float[Array, "rows signals"]
    learnable: Bool[Array, " rows"]
    valid: Bool[Array, " rows"]

    def pad(self, own: Shaped[Array, "rows signals"]) -> Shaped[Array, "rows columns"]:
        """Returns an array of the signals with zeros for the peers' columns."""
        return jnp.pad(own, ((0, 0), (0, self.values.shape[1] - own.shape[1])))


def complete(batch: Signals, columns: int, xp: ModuleType = jnp) -> Rows:
    """Returns `batch` as `Rows` of so many columns, with nothing readable in its padding.

    `xp` is the array library. NumPy suits a whole history, whose length JAX would compile for.
    """
    rows, signals = batch.values.shape

    def fill(part: Array | None, default: object, shape: tuple[int, ...], dtype: type) -> Array:
        return xp.broadcast_to(xp.asarray(default if part is None else part, dtype), shape)

    values = xp.asarray(batch.values, xp.float32)
    if columns > signals:
        values = xp.hstack([values, fill(batch.peers, xp.nan, values.shape, xp.float32)])
    valid = fill(batch.valid, True, (rows,), bool)
    readable = valid[:, None] & xp.isfinite(values)
    return Rows(
        values=xp.where(readable, xp.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE), xp.nan),
        gaps=fill(batch.gaps, xp.nan, (rows,), xp.float32),
        time_of_day=fill(batch.time_of_day, xp.nan, (rows,), xp.float32),
        bounds=fill(batch.bounds, [[-xp.inf], [xp.inf]], (rows, 2, signals), xp.float32),
        kinds=fill(batch.kinds, 0, (rows, signals), xp.int32),
        steps=fill(batch.steps, 0, (rows, signals), xp.float32),
        learnable=readable[:, :signals].any(1) & ~fill(batch.excluded, False, (rows,), bool),
        valid=valid,
    )


def make_empty_block(signals: int, columns: int) -> Rows:
    """Returns a block that is all padding."""
    return complete(Signals(jnp.zeros((BLOCK, signals)), valid=jnp.zeros(BLOCK, bool)), columns)


def align(pending: Rows, rows: Rows) -> tuple[Rows, Int[Array, " rows"], Rows]:
    """Lays the valid `rows` out in blocks, after those of the unfinished block.

    Returns:
      The blocks, with a leading axis; the place of each of `rows` in them, counted through all
      blocks; and the block that is unfinished afterwards.
    """
    count, before = len(rows.valid), pending.valid.sum()
    blocks = -(-(count + BLOCK - 1) // BLOCK)
    places = before + jnp.cumsum(rows.valid) - 1
    total, slots = places[-1] + 1, jnp.arange((blocks + 1) * BLOCK)
    source = jnp.where(slots < before, slots, 0)
    source = source.at[jnp.where(rows.valid, places, len(slots))].set(
        BLOCK + jnp.arange(count), mode="drop"
    )
    laid = jax.tree.map(lambda *parts: jnp.concatenate(parts)[source], pending, rows)
    valid = slots < total
    laid = laid._replace(
        values=jnp.where(valid[:, None], laid.values, jnp.nan),
        learnable=laid.learnable & valid,
        valid=valid,
    )
    laid = jax.tree.map(lambda part: part.reshape(blocks + 1, BLOCK, *part.shape[1:]), laid)
    unfinished = jax.tree.map(lambda part: part[total // BLOCK], laid)
    return jax.tree.map(lambda part: part[:blocks], laid), jnp.maximum(places, 0), unfinished
