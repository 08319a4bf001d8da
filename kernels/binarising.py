"""Turns 8-bit images into binary blocks, in arithmetic that the C export repeats bit for bit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped, UInt8, UInt32

BLOCK_SIDE = 16
LEVEL_SCALE = 64  # Mean grey levels are fixed-point numbers, in units of 1 / LEVEL_SCALE.
MAX_PIXELS = 2**18  # LEVEL_SCALE times the sum of this many bytes still fits in 32 bits.


def _sort_three(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    return jnp.minimum(low, c), jnp.clip(c, low, high), jnp.maximum(high, c)


def median_3x3(image: UInt8[Array, "height width"]) -> UInt8[Array, "height width"]:
    """Returns the median of each pixel's 3x3 neighbourhood, repeating the edge pixels outwards."""
    height, width = image.shape
    # The border is written in place. XLA would fuse a concatenation into the median, and then
    # fail to vectorise it.
    padded = jnp.pad(image, 1)
    for axis, length in enumerate(image.shape):
        for source, target in ((1, 0), (length, length + 1)):
            line = jax.lax.slice_in_dim(padded, source, source + 1, axis=axis)
            padded = jax.lax.dynamic_update_slice_in_dim(padded, line, target, axis)
    columns = (
        _sort_three(*(padded[y : y + height, x : x + width] for y in range(3))) for x in range(3)
    )
    lows, middles, highs = (_sort_three(*row) for row in zip(*columns, strict=True))
    return _sort_three(lows[2], middles[1], highs[0])[1]


def to_blocks(images: Shaped[Array, "n height width"]) -> Shaped[Array, "n blocks 256"]:
    """Cuts images into 16x16 blocks. Blocks, and the pixels in each, are in row-major order."""
    count, height, width = images.shape
    tiles = images.reshape(count, height // BLOCK_SIDE, BLOCK_SIDE, width // BLOCK_SIDE, BLOCK_SIDE)
    return tiles.swapaxes(2, 3).reshape(count, -1, BLOCK_SIDE * BLOCK_SIDE)


def histogram(pixels: UInt8[Array, "*shape"]) -> Int[Array, " 256"]:
    """Returns the number of pixels at each grey level."""
    return jnp.zeros(256, jnp.int32).at[pixels.ravel()].add(1, mode="promise_in_bounds")


class Split(NamedTuple):
    """A division of pixels into a dark and a bright class.

    Attributes:
      dark_pixels: The size of the dark class.
      dark_mean: Its mean grey level, times `LEVEL_SCALE`.
      bright_mean: The same for the bright class. The threshold lies midway between the means.
    """

    dark_pixels: Int[Array, ""]
    dark_mean: Int[Array, ""]
    bright_mean: Int[Array, ""]


def otsu(
    counts: Int[Array, " 256"], min_dark: Array | int = 0, max_dark: Array | int = 2**30
) -> Split:
    """Finds the split of a histogram with the greatest variance between classes (Otsu, 1979).

    It maximises

        dark_pixels * bright_pixels * (bright_mean - dark_mean)^2

    Args:
      counts: The histogram of at most `MAX_PIXELS` pixels.
      min_dark: Splits with at least this many dark pixels are preferred, if there are any.
      max_dark: The upper end of that preferred range.

    Returns:
      The best split. An image of one grey level has no dark pixels, and that level as both means.

    Example:
      >>> split = otsu(histogram(jnp.uint8([10, 12, 200, 202, 204])))
      >>> int(split.dark_pixels), int(split.dark_mean) // LEVEL_SCALE
      (2, 11)
    """
    below = jnp.cumsum(counts)
    sums = jnp.cumsum(counts * jnp.arange(256, dtype=jnp.int32)).astype(jnp.uint32) * LEVEL_SCALE
    above = below[-1] - below
    dark = (sums // jnp.maximum(below, 1).astype(jnp.uint32)).astype(jnp.int32)
    bright = ((sums[-1] - sums) // jnp.maximum(above, 1).astype(jnp.uint32)).astype(jnp.int32)
    gap = jnp.float32(bright - dark)
    # This has products only, so no compiler can fuse it into a multiply-add that rounds otherwise.
    variance = (jnp.float32(below) * jnp.float32(above)) * (gap * gap)
    possible = (below > 0) & (above > 0)
    preferred = possible & (below >= min_dark) & (below <= max_dark)
    best = jnp.argmax(jnp.where(jnp.where(preferred.any(), preferred, possible), variance, -1))
    split, flat = Split(below[best], dark[best], bright[best]), Split(0 * best, dark[-1], dark[-1])
    return jax.tree.map(lambda a, b: jnp.where(possible.any(), a, b).astype("int32"), split, flat)


def hash_images(images: UInt8[Array, "n height width"]) -> UInt32[Array, " n"]:
    """Returns a fingerprint of each image: a weighted sum of its pixels, modulo 2^32.

    No weight is even, so a change to any single pixel changes the fingerprint.
    """
    mixed = jnp.arange(1, images[0].size + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
    weights = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA6B)
    weights = (weights ^ (weights >> 13)) | 1
    return (images.reshape(len(images), -1) * weights).sum(1, dtype=jnp.uint32)
