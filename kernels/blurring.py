"""Gaussian blur, as two matrix products."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def blur_matrix(size: int, sigma: float) -> Float[Array, "size size"]:
    """Each row sums to 1, so a constant stays one up to the edges."""
    places = jnp.arange(size)
    weights = jnp.exp(-0.5 * ((places[:, None] - places) / max(sigma, 1e-3)) ** 2)
    return weights / weights.sum(1, keepdims=True)


def blurred(images: Float[Array, "n h w"], sigma: float) -> Float[Array, "n h w"]:
    down, across = (blur_matrix(side, sigma) for side in images.shape[1:])
    return jnp.einsum("ih,nhw,jw->nij", down, images, across, precision=lax.Precision.HIGHEST)
