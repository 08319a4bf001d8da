"""Histograms of positive numbers on a logarithmic grid, for quantiles in fixed memory."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from kernels.linalg import matmul

BINS = 48
_BINS_PER_OCTAVE = 2
_MIN_OCTAVE = -14


def count(
    values: Float[Array, "rows *cells"],
    weights: Float[Array, "rows *cells"],
    groups: Int[Array, "rows *cells"] | None = None,
    group_count: int = 1,
) -> Float[Array, "*cells groups bins"]:
    """Returns a weighted histogram of the rows for each cell and group.

    Args:
      values: The grid runs from 2^-14 to 2^10. Values beyond it count in its first or last bin.
      weights: The weight of each value. They are broadcast to the shape of `values`.
      groups: Which of a cell's histograms each value goes to. None means the first.
      group_count: The number of histograms of each cell.
    """
    cells = values.shape[1:]
    place = (jnp.log2(jnp.maximum(values, 1e-30)) - _MIN_OCTAVE) * _BINS_PER_OCTAVE
    first = group_count * jnp.arange(math.prod(cells)).reshape(cells)
    index = (first + (0 if groups is None else groups)) * BINS
    index = index + jnp.clip(place, 0, BINS - 1).astype(jnp.int32)
    counts = jnp.zeros(math.prod(cells) * group_count * BINS, jnp.float32)
    weights = jnp.broadcast_to(weights, values.shape).astype(jnp.float32)
    return counts.at[index.ravel()].add(weights.ravel()).reshape(*cells, group_count, BINS)


def to_value(place: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Returns the value that lies `place` bins above the start of the grid."""
    return jnp.exp2(place / _BINS_PER_OCTAVE + _MIN_OCTAVE)


def cumulate(counts: Float[Array, "*n bins"]) -> Float[Array, "*n bins"]:
    """Returns the weight in and below each bin."""
    return matmul(counts, jnp.tri(BINS, dtype=jnp.float32).T)


def quantile(counts: Float[Array, "*n bins"], share: float) -> Float[Array, "*n"]:
    """Returns the value below which `share` of the weight lies, interpolated within its bin."""
    below = cumulate(counts)
    remaining = share * below[..., -1:] - (below - counts)
    place = jnp.clip(remaining / jnp.maximum(counts, 1e-20), 0, 1).sum(-1)
    return to_value(place)
