"""Histograms of positive numbers on a logarithmic grid: quantiles in fixed memory."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

BINS = 48
_BINS_PER_OCTAVE = 2
_LOWEST_OCTAVE = -14


def count(
    values: Float[Array, "rows *cells"],
    weights: Float[Array, "rows *cells"],
    groups: Int[Array, "rows *cells"] | None = None,
    group_count: int = 1,
) -> Float[Array, "*cells groups bins"]:
    """Returns a weighted histogram of the rows for each cell and group.

    Args:
      values: Those beyond the grid, from 2^-14 to 2^10, count in its first or last bin.
      weights: Of each value; they are broadcast.
      groups: Which of a cell's histograms each value goes to. None is the first.
      group_count: The histograms of each cell.
    """
    cells = values.shape[1:]
    place = (jnp.log2(jnp.maximum(values, 1e-30)) - _LOWEST_OCTAVE) * _BINS_PER_OCTAVE
    first = group_count * jnp.arange(math.prod(cells)).reshape(cells)
    index = (first + (0 if groups is None else groups)) * BINS
    index = index + jnp.clip(place, 0, BINS - 1).astype(jnp.int32)
    counts = jnp.zeros(math.prod(cells) * group_count * BINS, jnp.float32)
    weights = jnp.broadcast_to(weights, values.shape).astype(jnp.float32)
    return counts.at[index.ravel()].add(weights.ravel()).reshape(*cells, group_count, BINS)


def value_at(place: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Returns the value that lies so many bins above the start of the grid."""
    return jnp.exp2(place / _BINS_PER_OCTAVE + _LOWEST_OCTAVE)


def cumulate(counts: Float[Array, "*n bins"]) -> Float[Array, "*n bins"]:
    """Returns the weight in each bin and below it."""
    return jnp.matmul(counts, jnp.tri(BINS, dtype=jnp.float32).T, precision="highest")


def quantile(
    counts: Float[Array, "*n bins"], share: Float[Array, ""] | float
) -> Float[Array, "*n"]:
    """Returns the value below which `share` of the weight lies, interpolated within its bin."""
    below = cumulate(counts)
    lacking = share * below[..., -1:] - (below - counts)
    place = jnp.clip(lacking / jnp.maximum(counts, 1e-20), 0, 1).sum(-1)
    return value_at(place)
