"""Augmented views of images: random ones for training, and fixed ones for scoring."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from zoo.nets.layers import Maps


def stack_flips(images: Maps) -> Float[Array, "4 n h w c"]:
    """Returns the images as they are, flipped vertically, horizontally, and both ways."""
    return jnp.stack([images, images[:, ::-1], images[:, :, ::-1], images[:, ::-1, ::-1]])


def flip_and_rotate(key: PRNGKeyArray, images: Maps) -> Maps:
    """Applies one random flip to the whole batch, and one random quarter turn if it is square."""
    flip_key, turn_key = jax.random.split(key)
    images = stack_flips(images)[jax.random.randint(flip_key, (), 0, 4)]
    if images.shape[1] != images.shape[2]:
        return images
    return jnp.where(jax.random.bernoulli(turn_key), images.swapaxes(1, 2), images)


def jitter(key: PRNGKeyArray, images: Maps, max_shift: int, level_std: float) -> Maps:
    """Flips and shifts each image at random, and changes its contrast and level.

    Args:
      key: The random key.
      images: The batch.
      max_shift: The greatest shift along each axis, in pixels. Edge pixels fill the gap.
      level_std: The standard deviation of the added level, and of the contrast's logarithm.
    """
    count, height, width, _ = images.shape
    keys = jax.random.split(key, 4)

    def draw_indices(key: PRNGKeyArray, length: int) -> Array:
        shift_key, flip_key = jax.random.split(key)
        shifts = jax.random.randint(shift_key, (count, 1), -max_shift, max_shift + 1)
        indices, flip = jnp.arange(length) + shifts, jax.random.bernoulli(flip_key, 0.5, (count, 1))
        return jnp.clip(jnp.where(flip, indices[:, ::-1], indices), 0, length - 1)

    rows, columns = draw_indices(keys[0], height), draw_indices(keys[1], width)
    images = jax.vmap(lambda image, rows, columns: image[rows][:, columns])(images, rows, columns)
    log_gain, offset = (level_std * jax.random.normal(key, (count, 1, 1, 1)) for key in keys[2:])
    mean = images.mean((1, 2), keepdims=True)
    return mean + offset + (images - mean) * jnp.exp(log_gain)


def min_max_scale(images: Maps) -> Maps:
    """Scales each image from 0 at its coldest pixel to 1 at its hottest."""
    low, high = images.min((1, 2), keepdims=True), images.max((1, 2), keepdims=True)
    return (images - low) / jnp.maximum(high - low, 1e-6)


def to_three_channels(images: Float[Array, "n h w 1"]) -> Float[Array, "n h w 3"]:
    """Returns each image's min-max scaled pattern, its values, and their contrast to its mean.

    The pattern alone would make a wholly hot module look normal, and noise look like a fault.
    """
    contrast = images - images.mean((1, 2), keepdims=True)
    return jnp.concatenate([4 * min_max_scale(images) - 2, images, jnp.arcsinh(4 * contrast)], -1)
