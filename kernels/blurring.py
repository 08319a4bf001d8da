"""Gaussian blur, computed as two matrix products."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def make_blur_matrix(size: int, sigma: float) -> Float[Array, "size size"]:
    """Returns the matrix that blurs a vector by a Gaussian of standard deviation `sigma`.

    Each row sums to 1, so a constant vector stays constant up to its ends.
    """
    positions = jnp.arange(size)
    weights = jnp.exp(-0.5 * ((positions[:, None] - positions) / max(sigma, 1e-3)) ** 2)
    return weights / weights.sum(1, keepdims=True)


def gaussian_blur(images: Float[Array, "n h w"], sigma: float) -> Float[Array, "n h w"]:
    """Blurs each image by a Gaussian with a standard deviation of `sigma` pixels."""
    down, across = (make_blur_matrix(side, sigma) for side in images.shape[1:])
    return jnp.einsum("ih,nhw,jw->nij", down, images, across, precision="highest")
