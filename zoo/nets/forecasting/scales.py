"""Puts unlike signs of a fault on one scale, so that the worst of them can be taken."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kernels.blurring import blurred

_AT_THE_MEDIAN = 0.2
_USUAL = 0.99


class Scale(NamedTuple):
    """Of normal frames: the median of each sign, and how far above it 99% of them stay."""

    median: Float[Array, "*signs"]
    reach: Float[Array, "*signs"]


def unit_scale(*shape: int) -> Scale:
    """It changes nothing."""
    return Scale(*(jnp.full(shape, x, jnp.float32) for x in (_AT_THE_MEDIAN, 1 - _AT_THE_MEDIAN)))


def measured(
    learned: Float[np.ndarray, "n *signs"], held_out: Float[np.ndarray, "m *signs"]
) -> Scale:
    """A few held-out days may all be calm, so the learned ones count for the reach as well."""
    median = np.median(held_out, 0)
    reach = np.maximum(*(np.quantile(part, _USUAL, 0) for part in (learned, held_out))) - median
    return Scale(jnp.float32(median), jnp.float32(np.maximum(reach, 1e-3 * np.abs(median) + 1e-3)))


def scaled(signs: Float[Array, "*n signs"], scale: Scale) -> Float[Array, "*n signs"]:
    """For signs that are never negative: 0 stays 0, the median is 0.2 and the limit is 1."""
    below = _AT_THE_MEDIAN * signs / jnp.maximum(scale.median, 1e-9)
    above = _AT_THE_MEDIAN + (1 - _AT_THE_MEDIAN) * (signs - scale.median) / scale.reach
    return jnp.where(signs < scale.median, below, above)


def spread_over(sign: Float[Array, " n"], errors: Float[Array, "n h w"]) -> Float[Array, "n h w"]:
    """A sign of the whole frame as a map, which peaks where the error does."""
    shape = jnp.abs(blurred(errors, 2.0)) + 1e-9
    return sign[:, None, None] * shape / shape.max((1, 2), keepdims=True)
