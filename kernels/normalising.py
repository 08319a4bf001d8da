"""Batch normalisation that leaves padded samples out of its statistics."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Maps = Float[Array, "n h w c"]
Channels = Float[Array, " c"]


def batch_normalise(
    maps: Maps, valid: Bool[Array, " n"], scale: Channels, bias: Channels, epsilon: float
) -> tuple[Maps, Channels, Channels]:
    """The normalised maps, and the mean and biased variance of the valid samples."""
    count = jnp.maximum(valid.sum(), 1).astype(maps.dtype) * (maps.shape[1] * maps.shape[2])

    def average(values: Maps) -> Channels:
        return jnp.where(valid[:, None], values.sum((1, 2)), 0).sum(0) / count

    mean = average(maps)
    variance = average(jnp.square(maps - mean))
    return (maps - mean) * (scale * lax.rsqrt(variance + epsilon)) + bias, mean, variance
