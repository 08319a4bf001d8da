"""Puts different error measures on one scale, so that the greatest of them can be the score."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kernels.blurring import gaussian_blur

_SCALED_MEDIAN = 0.2
_QUANTILE = 0.99


class Scale(NamedTuple):
    """The distribution of error measures on normal frames.

    Attributes:
      median: The median of each measure.
      margin: The distance from the median up to the 99th percentile.
    """

    median: Float[Array, "*measures"]
    margin: Float[Array, "*measures"]

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each field that is saved under another name."""
        return {"margin": "reach"}


def make_identity_scale(*shape: int) -> Scale:
    """Returns the scale with which `apply_scale` changes nothing."""
    return Scale(*(jnp.full(shape, x, jnp.float32) for x in (_SCALED_MEDIAN, 1 - _SCALED_MEDIAN)))


def fit_scale(
    train: Float[np.ndarray, "n *measures"], validation: Float[np.ndarray, "m *measures"]
) -> Scale:
    """Returns the median of `validation`, and the margin to the higher of both 99th percentiles.

    A few validation days may all be calm, so the training days count for the margin too.
    """
    median = np.median(validation, 0)
    margin = np.maximum(*(np.quantile(part, _QUANTILE, 0) for part in (train, validation))) - median
    return Scale(jnp.float32(median), jnp.float32(np.maximum(margin, 1e-3 * np.abs(median) + 1e-3)))


def apply_scale(values: Float[Array, "*shape"], scale: Scale) -> Float[Array, "*shape"]:
    """Maps 0 to 0, the median to 0.2 and the 99th percentile to 1, in two linear pieces.

    The values must not be negative.
    """
    below = _SCALED_MEDIAN * values / jnp.maximum(scale.median, 1e-9)
    above = _SCALED_MEDIAN + (1 - _SCALED_MEDIAN) * (values - scale.median) / scale.margin
    return jnp.where(values < scale.median, below, above)


def to_heat_map(values: Float[Array, " n"], errors: Float[Array, "n h w"]) -> Float[Array, "n h w"]:
    """Turns one value a frame into a map, which reaches it where the blurred error is greatest."""
    profile = jnp.abs(gaussian_blur(errors, 2.0)) + 1e-9
    return values[:, None, None] * profile / profile.max((1, 2), keepdims=True)
