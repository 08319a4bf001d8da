"""Brings a file's pixels to a detector's size, as `zoo.data.image_preprocessing` does."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from zoo.data import quantisation
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.export.graph.precision import from_ordinal, to_ordinal
from zoo.readers.images.grey import NO_DATA

Image = Float[Array, "height width"]


def prepare_image(preprocessing: ImagePreprocessing, image: Image) -> tuple[Image, Bool[Array, ""]]:
    """Fills in missing pixels, resizes, and scales to bytes if asked, but does not standardise.

    Args:
      preprocessing: The model's preprocessing.
      image: One image with the file's values. Its size may be symbolic.

    Returns:
      The image at the detector's size, and whether at least half of its pixels were present.
    """
    present = jnp.abs(image) < NO_DATA
    readable = 2 * present.sum() >= image.size
    needs_fill, flat = readable & ~present.all(), (image.ravel(), present.ravel())
    fill = jax.lax.cond(needs_fill, masked_median, lambda *_: jnp.float32(0), *flat)
    image, size = jnp.where(present, image, fill), preprocessing.size
    if preprocessing.scaling == "bytes":
        return box_resize(to_bytes(image, preprocessing.normalisation), *size), readable
    if preprocessing.scaling == "range":
        return _scale_min_max(resize(image, *size), image.min(), image.max()), readable
    return resize(image, *size), readable


def masked_median(values: Float[Array, " n"], mask: Bool[Array, " n"]) -> Float[Array, ""]:
    """Returns the median of the values where `mask` is True."""
    ordered, count = jnp.sort(jnp.where(mask, values, jnp.inf)), mask.sum()
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def resize(image: Image, height: int, width: int) -> Image:
    """Resizes as `zoo.readers.images.pixels.resize` does. The image's size may be symbolic."""
    old_height, old_width = image.shape
    if image.shape == (height, width):
        return image
    is_same = (jnp.asarray(old_height) == height) & (jnp.asarray(old_width) == width)
    offset = jnp.where(is_same, 0, image[0, 0])
    rows, columns = _make_weights(old_height, height), _make_weights(old_width, width)
    return rows @ (image - offset) @ columns.T + offset


def _make_weights(old: int, new: int) -> Float[Array, "new old"]:
    length, columns = jnp.asarray(old, jnp.int32), jnp.arange(old, dtype=jnp.int32)
    edges = jnp.arange(new + 1, dtype=jnp.int32)[:, None]

    def weigh(pixels: Array) -> Array:
        # Distances are taken in integers, since float32 is too coarse for them in a large image.
        distance = jnp.clip(2 * edges * length - (2 * pixels + 1) * new, -2 * new, 2 * new)
        distance = distance.astype(jnp.float32) / (2 * new)
        area = distance - distance * jnp.abs(distance) / 2
        return (area[1:] - area[:-1]) * new / length.astype(jnp.float32)

    border = weigh(jnp.int32(-1)) * (columns == 0) + weigh(length) * (columns == length - 1)
    return jnp.where(length == new, edges[:-1] == columns, weigh(columns) + border)


def _scale_min_max(image: Image, low: Array, high: Array) -> Image:
    span, scaled = jnp.where(high > low, high - low, 1), 255 * (image - low)
    # Integer pixels often lie halfway between two bytes, where an inexact division would round
    # the wrong way. So this rounds half to even by the remainder.
    floor = jnp.floor(scaled / span)
    excess = 2 * (scaled - floor * span) - span
    return jnp.clip(floor + ((excess > 0) | ((excess == 0) & (floor % 2 == 1))), 0, 255)


def to_bytes(image: Image, by: quantisation.Normalisation) -> Image:
    """Returns exactly the bytes of `quantisation.to_bytes`, as float32."""
    if by == (0.0, 1.0):
        return jnp.clip(jnp.rint(image), 0, 255)
    # Bisection on the host finds the smallest float32 of each byte, so the device only compares.
    targets, limit = np.arange(1, 256), int(to_ordinal(np.array(NO_DATA, np.float32)))
    low, high = np.full(255, -limit), np.full(255, limit)
    while (high - low > 1).any():
        middle = (low + high) // 2
        with np.errstate(over="ignore"):
            reaches = quantisation.to_bytes(from_ordinal(middle), by) >= targets
        low, high = np.where(reaches, low, middle), np.where(reaches, middle, high)
    return jnp.searchsorted(np.int32(high), to_ordinal(image), "right").astype(jnp.float32)


def box_resize(image: Image, height: int, width: int) -> Image:
    """Resizes as `quantisation.box_resize` does. Sums of bytes are exact in float32."""
    if image.shape == (height, width):
        return image

    def make_boxes(old: int, new: int) -> Float[Array, "new old"]:
        edges, pixels = jnp.arange(new + 1)[:, None] * jnp.asarray(old) // new, jnp.arange(old)
        inside = (pixels >= edges[:-1]) & (pixels < jnp.maximum(edges[1:], edges[:-1] + 1))
        return inside.astype(jnp.float32)

    rows, columns = make_boxes(image.shape[0], height), make_boxes(image.shape[1], width)
    sums = (rows @ image @ columns.T).astype(jnp.int32)
    areas = jnp.outer(rows.sum(1), columns.sum(1)).astype(jnp.int32)
    return ((sums + areas // 2) // areas).astype(jnp.float32)
