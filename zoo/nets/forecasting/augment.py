"""Made-up lasting faults for the context, while the targets stay clean.

A forecaster that has seen only normal days copies what came before, so a fault that lasts soon
looks expected, and its end looks like a fault. These teach it to see through both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

Images = Float[Array, "n h w 1"]


class Extremes(NamedTuple):
    """The coldest and the hottest frame so far, once any is `known`."""

    frames: Float[Array, "2 h w 1"]
    known: Bool[Array, ""]


def with_batch(extremes: Extremes, images: Images, valid: Bool[Array, " n"]) -> Extremes:
    frames = jnp.concatenate([extremes.frames, images])
    counts, means = jnp.r_[extremes.known, extremes.known, valid], frames.mean((1, 2, 3))
    ends = jnp.where(counts, means, jnp.inf).argmin(), jnp.where(counts, means, -jnp.inf).argmax()
    return Extremes(frames[jnp.stack(ends)], counts.any())


def inject_faults(key: PRNGKeyArray, images: Images, extremes: Extremes, context: int) -> Images:
    """Stretches of frames turn colder or hotter, and others get a patch."""
    count, longest = len(images), 1.5 * context + 3
    events = max(1, round(count / longest))

    def stretch(key: PRNGKeyArray) -> Float[Array, "n 1 1 1"]:
        begin, length, rise, chance = jax.random.uniform(key, (4,))
        since = jnp.arange(count) - (begin * (count + longest / 2) - longest / 2)
        share = jnp.clip(since / (1 + 8 * rise**3), 0, 1) * (since < 3 + length * longest)
        return (share * (chance < 0.8))[:, None, None, None]

    def span(length: int, centre: Array, size: Array) -> Bool[Array, " length"]:
        return jnp.abs((jnp.arange(length) + 0.5) / length - centre) < 0.03 + 0.6 * size**3

    def event(key: PRNGKeyArray) -> Images:
        level_key, patch_key, key = jax.random.split(key, 3)
        hot, pull, offset, depth, y, x, high, wide = jax.random.uniform(key, (8,))
        towards = jnp.where(hot < 0.35, extremes.frames[1], extremes.frames[0])
        shifted = (0.15 + 0.85 * pull) * (towards - images) + (2 * offset - 1) ** 5
        patch = span(images.shape[1], y, high)[:, None] & span(images.shape[2], x, wide)
        return stretch(level_key) * shifted + stretch(patch_key) * patch[..., None] * (
            5 * depth - 2.5
        )

    return sum(jax.vmap(event)(jax.random.split(key, events)), images)
