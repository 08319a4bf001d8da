"""Turns frames into the binary blocks of the zone of interest.

All of it is integer arithmetic, which `zoo/export/templates/esn_binarising.c` repeats exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int8, UInt8, UInt32

from kernels import binarising
from kernels.binarising import LEVEL_SCALE
from zoo.detectors.esn.settings import BlockSettings

# These three are in grey levels from 0 to 255.
MIN_LIT_LEVEL = 16  # A darker pixel never counts as lit.
MIN_CONTRAST = 8  # A zone whose two classes are closer than this has only one shade.
MIN_DEVIATION = 24  # In a zone of one shade, a pixel closer than this to the mean has that shade.
_LUMA = (0.299, 0.587, 0.114)

Blocks = Bool[Array, "frames blocks 256"]


class Exposure(NamedTuple):
    """The brightness of the first working frame, against which later frames are binarised.

    Attributes:
      gain: 255 for frames whose levels end at 1, such as binary ones, and else 1. It is 0 until a
        working frame has come.
      lit_level: A frame is black unless one pixel in 64 reaches this level.
      dark_pixels: The zone's pixels below Otsu's threshold.
      is_uniform: The zone has one shade, or nearly.
    """

    gain: Int[Array, ""]
    lit_level: Int[Array, ""]
    dark_pixels: Int[Array, ""]
    is_uniform: Bool[Array, ""]

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each field that is saved under another name."""
        return {"lit_level": "lit", "is_uniform": "plain"}


class BinaryBlocks(NamedTuple):
    """A batch of binarised frames.

    Attributes:
      bright: The pixels of the zone that are above the threshold.
      confident: The pixels that are not within the tolerance of the threshold.
      is_black: The frame is too dark to come from a working camera.
      fingerprints: A hash of each frame before despeckling, by which repeats are found.
    """

    bright: Blocks
    confident: Blocks
    is_black: Bool[Array, " frames"]
    fingerprints: UInt32[Array, " frames"]


def init_exposure() -> Exposure:
    """Returns the exposure of a camera that has given no working frame yet."""
    return Exposure(jnp.int32(0), jnp.int32(MIN_LIT_LEVEL), jnp.int32(0), jnp.bool_(False))


def binarise(
    settings: BlockSettings,
    exposure: Exposure,
    zone: Int[Array, " blocks"],
    images: Float[Array, "frames height width channels"],
    valid: Bool[Array, " frames"],
    learn: bool,
) -> tuple[Exposure, BinaryBlocks]:
    """Binarises the zone of each frame by Otsu's threshold.

    Args:
      settings: They choose the despeckling and the tolerance.
      exposure: That of the first working frame, if there has been one.
      zone: The indices of the blocks of interest.
      images: Grey or RGB frames.
      valid: False for padding.
      learn: If the exposure is not yet known, take it from this batch's first working frame.

    Returns:
      The exposure, and the binary blocks.
    """
    if learn:
        # This loop runs once or not at all. Unlike a `cond`, it is also skipped under `vmap` when
        # no camera needs it.
        trips = jnp.int32(exposure.gain == 0)
        exposure = jax.lax.fori_loop(
            0, trips, lambda *_: _measure_exposure(settings, zone, images, valid), exposure
        )
    raw, clean = _to_bytes(settings, images, jnp.maximum(exposure.gain, 1))
    pixels = binarising.to_blocks(clean)[:, zone]
    histograms = jax.lax.map(binarising.histogram, pixels)
    # A scene of three shades has two good thresholds, and must not jump from one to the other.
    leeway = pixels[0].size // (8 if settings.tolerance_256ths else 1)
    limits = exposure.dark_pixels - leeway, exposure.dark_pixels + leeway
    _, dark, bright = jax.vmap(lambda counts: binarising.otsu(counts, *limits))(histograms)
    levels = pixels.astype(jnp.int32) * LEVEL_SCALE
    margin = levels - ((dark + bright) // 2)[:, None, None]
    tolerance = (bright - dark) * settings.tolerance_256ths // 256
    if settings.tolerance_256ths:
        # Otsu's threshold would split a uniform zone along its noise. There, "bright" means the
        # zone's shade and "dark" any other.
        total = (histograms * jnp.arange(256)).sum(1, dtype=jnp.int32)
        mean = total // pixels[0].size * LEVEL_SCALE
        max_deviation = jnp.maximum(mean // 3, MIN_DEVIATION * LEVEL_SCALE)
        uniform_margin = max_deviation[:, None, None] - jnp.abs(levels - mean[:, None, None])
        margin = jnp.where(exposure.is_uniform, uniform_margin, margin)
        tolerance = jnp.where(exposure.is_uniform, max_deviation // 8, tolerance)
    confident = jnp.abs(margin) >= tolerance[:, None, None]
    is_black = _is_black(clean, exposure.lit_level)
    return exposure, BinaryBlocks(margin > 0, confident, is_black, binarising.hash_images(raw))


def count_votes(bright: Blocks, mask: Bool[Array, "frames #blocks"]) -> Int8[Array, "blocks 256"]:
    """Returns for each pixel the frames within `mask` in which it is bright, less the dark ones."""
    return jnp.where(mask[..., None], jnp.where(bright, 1, -1), 0).sum(0).astype(jnp.int8)


def _to_bytes(settings: BlockSettings, images: Array, gain: Array) -> tuple[Array, Array]:
    """Returns grey frames in 8 bits, before and after despeckling."""
    grey = images[..., 0].astype(jnp.float32)
    if images.shape[-1] >= 3:
        grey = (images[..., :3] * jnp.array(_LUMA, jnp.float32)).sum(-1)
    levels = jnp.floor(grey * gain + 0.5)
    raw = jnp.where(levels > 0, jnp.minimum(levels, 255), 0).astype(jnp.uint8)
    # XLA stores the result of a loop. Without one, it would take the median again for each use.
    return raw, jax.lax.map(binarising.median_3x3, raw) if settings.despeckle else raw


def _is_black(images: UInt8[Array, "frames h w"], lit_level: Array) -> Bool[Array, " frames"]:
    lit_pixels = (images >= lit_level.astype(jnp.uint8)).sum((1, 2), dtype=jnp.int32)
    return lit_pixels < images[0].size // 64


def _measure_exposure(
    settings: BlockSettings, zone: Array, images: Array, valid: Array
) -> Exposure:
    """Returns the exposure of the first working frame, or `init_exposure()` if there is none."""
    gains = jnp.where(images.max((1, 2, 3)) <= 1, jnp.int32(255), jnp.int32(1))
    clean = _to_bytes(settings, images, gains[:, None, None])[1]
    working = valid & ~_is_black(clean, jnp.int32(MIN_LIT_LEVEL))
    first = jnp.argmax(working)
    lit_level = jnp.maximum(clean[first].sum(dtype=jnp.int32) // (4 * clean[0].size), MIN_LIT_LEVEL)
    counts = binarising.histogram(binarising.to_blocks(clean[first][None])[0, zone])
    dark_pixels, dark, bright = binarising.otsu(counts)
    is_lopsided = jnp.minimum(dark_pixels, counts.sum() - dark_pixels) < 2 * len(zone)
    is_faint = bright - dark < jnp.maximum(bright // 8, MIN_CONTRAST * LEVEL_SCALE)
    measured = Exposure(gains[first], lit_level, dark_pixels, is_lopsided | is_faint)
    return jax.tree.map(lambda a, b: jnp.where(working.any(), a, b), measured, init_exposure())
