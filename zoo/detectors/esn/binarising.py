"""From frames to the binary blocks of the zone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt8, UInt32

from kernels import binarising
from kernels.binarising import FINE
from zoo.detectors.esn.settings import BlockSettings

DARKEST_LIT = 16
LEAST_REACH = 24
LEAST_CONTRAST = 8
_LUMA = (0.299, 0.587, 0.114)


class Exposure(NamedTuple):
    """What the first working frame showed.

    Attributes:
      gain: 255 for frames that end at 1, such as binary ones, and else 1. It is 0 before.
      lit: A frame is black unless one pixel in 64 reaches this level.
      dark_pixels: Of the zone, by Otsu's threshold.
      plain: The zone has one shade, or nearly.
    """

    gain: Int[Array, ""]
    lit: Int[Array, ""]
    dark_pixels: Int[Array, ""]
    plain: Bool[Array, ""]


class BinaryBlocks(NamedTuple):
    """What is seen in each frame. A pixel is `sure` if it is not close to the threshold."""

    bright: Bool[Array, "frames blocks 256"]
    sure: Bool[Array, "frames blocks 256"]
    black: Bool[Array, " frames"]
    fingerprints: UInt32[Array, " frames"]


def no_light() -> Exposure:
    return Exposure(jnp.int32(0), jnp.int32(DARKEST_LIT), jnp.int32(0), jnp.bool_(False))


def binarise(
    settings: BlockSettings,
    light: Exposure,
    zone: Int[Array, " blocks"],
    images: Float[Array, "frames height width channels"],
    valid: Bool[Array, " frames"],
    learn: bool,
) -> tuple[Exposure, BinaryBlocks]:
    """With `learn`, the first working frame ever sets the light."""
    if learn:
        # Unlike a `cond`, a loop is also skipped under `vmap` when no camera needs it.
        trips = jnp.int32(light.gain == 0)
        light = jax.lax.fori_loop(
            0, trips, lambda *_: _first_light(settings, zone, images, valid), light
        )
    sensed, clean = _bytes(settings, images, jnp.maximum(light.gain, 1))
    pixels = binarising.to_blocks(clean)[:, zone]
    histograms = jax.lax.map(binarising.histogram, pixels)

    def split(counts: Int[Array, " 256"]) -> binarising.Split:
        # A scene of three shades has two good splits, and must not jump from one to the other.
        leeway = pixels[0].size // (8 if settings.tolerance_256ths else 1)
        limits = light.dark_pixels - leeway, light.dark_pixels + leeway
        return binarising.otsu(counts, *limits)

    _, dark, bright = jax.vmap(split)(histograms)
    levels = pixels.astype(jnp.int32) * FINE
    above = levels - ((dark + bright) // 2)[:, None, None]
    band = (bright - dark) * settings.tolerance_256ths // 256
    if settings.tolerance_256ths:
        # Otsu's threshold would cut a plain zone along its noise. There, "dark" is any other shade.
        mean = (histograms * jnp.arange(256)).sum(1, dtype=jnp.int32) // pixels[0].size * FINE
        reach = jnp.maximum(mean // 3, LEAST_REACH * FINE)
        near = reach[:, None, None] - jnp.abs(levels - mean[:, None, None])
        above, band = jnp.where(light.plain, near, above), jnp.where(light.plain, reach // 8, band)
    sure = jnp.abs(above) >= band[:, None, None]
    black = _is_black(clean, light.lit)
    return light, BinaryBlocks(above > 0, sure, black, binarising.fingerprints(sensed))


def _bytes(settings: BlockSettings, images: Array, gain: Array) -> tuple[Array, Array]:
    """Grey frames in 8 bits: as sensed, and despeckled."""
    grey = images[..., 0].astype(jnp.float32)
    if images.shape[-1] >= 3:
        grey = (images[..., :3] * jnp.array(_LUMA, jnp.float32)).sum(-1)
    levels = jnp.floor(grey * gain + 0.5)
    sensed = jnp.where(levels > 0, jnp.minimum(levels, 255), 0).astype(jnp.uint8)
    # A loop's result is stored. XLA would otherwise take the median again for each use of it.
    return sensed, jax.lax.map(binarising.median_3x3, sensed) if settings.despeckle else sensed


def _is_black(images: UInt8[Array, "frames height width"], lit: Array) -> Bool[Array, " frames"]:
    return (images >= lit.astype(jnp.uint8)).sum((1, 2), dtype=jnp.int32) < images[0].size // 64


def _first_light(settings: BlockSettings, zone: Array, images: Array, valid: Array) -> Exposure:
    gains = jnp.where(images.max((1, 2, 3)) <= 1, jnp.int32(255), jnp.int32(1))
    clean = _bytes(settings, images, gains[:, None, None])[1]
    working = valid & ~_is_black(clean, no_light().lit)
    first = jnp.argmax(working)
    quarter = clean[first].sum(dtype=jnp.int32) // (4 * clean[0].size)
    counts = binarising.histogram(binarising.to_blocks(clean[first][None])[0, zone])
    dark_pixels, dark, bright = binarising.otsu(counts)
    lopsided = jnp.minimum(dark_pixels, counts.sum() - dark_pixels) < 2 * len(zone)
    plain = lopsided | (bright - dark < jnp.maximum(bright // 8, LEAST_CONTRAST * FINE))
    found = Exposure(gains[first], jnp.maximum(quarter, DARKEST_LIT), dark_pixels, plain)
    return jax.tree.map(lambda a, b: jnp.where(working.any(), a, b), found, no_light())
