"""Injects synthetic lasting faults into the context frames, while the targets stay clean.

A forecaster that has seen only normal days copies its context. A lasting fault then soon looks
expected, and its end looks like a fault. Training with faulty contexts prevents both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from zoo.nets.layers import Maps, Valid


class Extremes(NamedTuple):
    """The frames with the lowest and the highest mean so far.

    Attributes:
      frames: The coldest frame, then the hottest.
      known: False until a first frame has been seen.
    """

    frames: Float[Array, "2 h w 1"]
    known: Bool[Array, ""]


def update_extremes(extremes: Extremes, images: Maps, valid: Valid) -> Extremes:
    """Returns the extremes of the frames so far and the valid `images`."""
    frames = jnp.concatenate([extremes.frames, images])
    mask, means = jnp.r_[extremes.known, extremes.known, valid], frames.mean((1, 2, 3))
    indices = jnp.where(mask, means, jnp.inf).argmin(), jnp.where(mask, means, -jnp.inf).argmax()
    return Extremes(frames[jnp.stack(indices)], mask.any())


def inject_faults(key: PRNGKeyArray, images: Maps, extremes: Extremes, context: int) -> Maps:
    """Makes random runs of frames colder or hotter, and adds a rectangular patch to other runs.

    Args:
      key: The random key.
      images: Consecutive frames, standardised.
      extremes: The frames that a colder or hotter run is blended towards.
      context: The detector's context length. A fault lasts up to about 1.5 times as many frames.
    """
    count, height, width, _ = images.shape
    max_length = 1.5 * context + 3

    def draw_envelope(key: PRNGKeyArray) -> Float[Array, "n 1 1 1"]:
        """Returns a fault's strength in each frame: it ramps up, holds, and stops at once."""
        start, length, ramp, chance = jax.random.uniform(key, (4,))
        age = jnp.arange(count) - (start * (count + max_length / 2) - max_length / 2)
        strength = jnp.clip(age / (1 + 8 * ramp**3), 0, 1) * (age < 3 + length * max_length)
        return (strength * (chance < 0.8))[:, None, None, None]

    def is_inside(length: int, centre: Array, size: Array) -> Bool[Array, " length"]:
        return jnp.abs((jnp.arange(length) + 0.5) / length - centre) < 0.03 + 0.6 * size**3

    def draw_fault(key: PRNGKeyArray) -> Maps:
        level_key, patch_key, key = jax.random.split(key, 3)
        hot, blend, offset, depth, y, x, y_size, x_size = jax.random.uniform(key, (8,))
        extreme = jnp.where(hot < 0.35, extremes.frames[1], extremes.frames[0])
        shift = (0.15 + 0.85 * blend) * (extreme - images) + (2 * offset - 1) ** 5
        inside = is_inside(height, y, y_size)[:, None] & is_inside(width, x, x_size)
        patch = draw_envelope(patch_key) * inside[..., None] * (5 * depth - 2.5)
        return draw_envelope(level_key) * shift + patch

    keys = jax.random.split(key, max(1, round(count / max_length)))
    return sum(jax.vmap(draw_fault)(keys), images)
