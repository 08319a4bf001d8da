"""From 8-bit images to binary blocks, in arithmetic that C repeats bit for bit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped, UInt8, UInt32

SIDE = 16
FINE = 64  # mean grey levels are whole numbers of 1/64
MOST_PIXELS = 2**18  # so that FINE times their sum fits in 32 bits


def _sorted(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    return jnp.minimum(low, c), jnp.clip(c, low, high), jnp.maximum(high, c)


def median_3x3(image: UInt8[Array, "height width"]) -> UInt8[Array, "height width"]:
    """Beyond the border, the outer pixel goes on."""
    height, width = image.shape
    # Written in place: XLA would fuse a concatenation into the median, and not vectorise that.
    padded = jnp.pad(image, 1)
    for axis, length in enumerate(image.shape):
        for source, target in ((1, 0), (length, length + 1)):
            line = jax.lax.slice_in_dim(padded, source, source + 1, axis=axis)
            padded = jax.lax.dynamic_update_slice_in_dim(padded, line, target, axis)
    columns = (
        _sorted(*(padded[y : y + height, x : x + width] for y in range(3))) for x in range(3)
    )
    lows, middles, highs = zip(*columns, strict=True)
    return _sorted(_sorted(*lows)[2], _sorted(*middles)[1], _sorted(*highs)[0])[1]


def to_blocks(images: Shaped[Array, "n height width"]) -> Shaped[Array, "n blocks 256"]:
    """Blocks in reading order, and so the pixels of each."""
    count, height, width = images.shape
    tiles = images.reshape(count, height // SIDE, SIDE, width // SIDE, SIDE)
    return tiles.swapaxes(2, 3).reshape(count, -1, SIDE * SIDE)


def histogram(pixels: UInt8[Array, "*shape"]) -> Int[Array, " 256"]:
    return jnp.zeros(256, jnp.int32).at[pixels.ravel()].add(1, mode="promise_in_bounds")


class Split(NamedTuple):
    """Two classes of pixels: the size of the darker, and the mean of each in units of 1/FINE."""

    dark_pixels: Int[Array, ""]
    dark: Int[Array, ""]
    bright: Int[Array, ""]


def otsu(counts: Int[Array, " 256"], fewest: Array | int = 0, most: Array | int = 2**30) -> Split:
    """The split with the most variance between its classes. Its threshold lies midway.

    Splits with `fewest` to `most` dark pixels are preferred, if there is one. An image of one
    level has no dark pixels, and that level for both means.
    """
    below = jnp.cumsum(counts)
    sums = jnp.cumsum(counts * jnp.arange(256, dtype=jnp.int32)).astype(jnp.uint32) * FINE
    above = below[-1] - below
    dark = (sums // jnp.maximum(below, 1).astype(jnp.uint32)).astype(jnp.int32)
    bright = ((sums[-1] - sums) // jnp.maximum(above, 1).astype(jnp.uint32)).astype(jnp.int32)
    gap = jnp.float32(bright - dark)
    # Products alone: no compiler can fuse them into an operation that rounds differently.
    merit = (jnp.float32(below) * jnp.float32(above)) * (gap * gap)
    possible = (below > 0) & (above > 0)
    preferred = possible & (below >= fewest) & (below <= most)
    best = jnp.argmax(jnp.where(jnp.where(preferred.any(), preferred, possible), merit, -1))
    found, plain = Split(below[best], dark[best], bright[best]), Split(0 * best, dark[-1], dark[-1])
    return jax.tree.map(lambda a, b: jnp.where(possible.any(), a, b).astype("int32"), found, plain)


def fingerprints(images: UInt8[Array, "n height width"]) -> UInt32[Array, " n"]:
    """A weighted sum. The weights are odd, so a change of any one pixel changes it."""
    mixed = jnp.arange(1, images[0].size + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
    weights = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA6B)
    weights = (weights ^ (weights >> 13)) | 1
    return (images.reshape(len(images), -1) * weights).sum(1, dtype=jnp.uint32)
