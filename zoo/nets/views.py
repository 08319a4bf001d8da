"""Other views of an image: for training at random, and for scoring in a fixed order."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

Images = Float[Array, "n h w c"]


def flips(images: Images) -> Float[Array, "4 n h w c"]:
    return jnp.stack([images, images[:, ::-1], images[:, :, ::-1], images[:, ::-1, ::-1]])


def turned_alike(key: PRNGKeyArray, images: Images) -> Images:
    """One flip for the whole batch, and one quarter turn if the images are square."""
    flip_key, turn_key = jax.random.split(key)
    images = flips(images)[jax.random.randint(flip_key, (), 0, 4)]
    if images.shape[1] != images.shape[2]:
        return images
    return jnp.where(jax.random.bernoulli(turn_key), images.swapaxes(1, 2), images)


def jittered(key: PRNGKeyArray, images: Images, shift: int, level: float) -> Images:
    """Each image flipped, moved by up to `shift` pixels, and changed in gain and level."""
    count, height, width, _ = images.shape
    keys = jax.random.split(key, 4)

    def places(key: PRNGKeyArray, length: int) -> Array:
        move_key, flip_key = jax.random.split(key)
        moved = jnp.arange(length) + jax.random.randint(move_key, (count, 1), -shift, shift + 1)
        flipped = jnp.where(jax.random.bernoulli(flip_key, shape=(count, 1)), moved[:, ::-1], moved)
        return jnp.clip(flipped, 0, length - 1)

    images = jax.vmap(lambda image, rows, columns: image[rows][:, columns])(
        images, places(keys[0], height), places(keys[1], width)
    )
    gain, offset = (level * jax.random.normal(key, (count, 1, 1, 1)) for key in keys[2:])
    mean = images.mean((1, 2), keepdims=True)
    return mean + offset + (images - mean) * jnp.exp(gain)


def own_range(images: Images) -> Images:
    """From 0 at each image's coldest pixel to 1 at its hottest."""
    low, high = images.min((1, 2), keepdims=True), images.max((1, 2), keepdims=True)
    return (images - low) / jnp.maximum(high - low, 1e-6)


def pattern_level_contrast(images: Images) -> Float[Array, "n h w 3"]:
    """Scaled to its own range, a wholly hot module looks normal, and noise looks like a fault."""
    contrast = images - images.mean((1, 2), keepdims=True)
    return jnp.concatenate([4 * own_range(images) - 2, images, jnp.arcsinh(4 * contrast)], -1)
