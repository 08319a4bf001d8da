"""From a file's pixels to a detector's size, as `zoo.data.image_preprocessing` does it on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from zoo.data import quantisation
from zoo.data.image_preprocessing import ImagePreprocessing, Level
from zoo.export.graph import exact
from zoo.readers.images.grey import NO_DATA

Image = Float[Array, "height width"]


def resized(
    preprocessing: ImagePreprocessing, images: Float[Array, "n old_height old_width"]
) -> tuple[Float[Array, "n height width"], Bool[Array, " n"]]:
    """All but the standardising, and which images are readable."""

    def one(image: Image) -> tuple[Image, Array]:
        image, readable = _patched(image)
        if preprocessing.scaling == "bytes":
            return box_resize(
                to_bytes(image, preprocessing.normalisation), *preprocessing.size
            ), readable
        small = resize(image, *preprocessing.size)
        if preprocessing.scaling == "range":
            small = _in_range(small, image.min(), image.max())
        return small, readable

    return jax.lax.map(one, images)


def median(values: Float[Array, " n"], counts: Bool[Array, " n"]) -> Float[Array, ""]:
    """Of those that count."""
    ordered, count = jnp.sort(jnp.where(counts, values, jnp.inf)), counts.sum()
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def _patched(image: Image) -> tuple[Image, Bool[Array, ""]]:
    known = jnp.abs(image) < NO_DATA
    readable = 2 * known.sum() >= image.size
    filler = jax.lax.cond(
        readable & ~known.all(),
        lambda: median(image.ravel(), known.ravel()),
        lambda: jnp.float32(0),
    )
    return jnp.where(known, image, filler), readable


def resize(image: Image, height: int, width: int) -> Image:
    """As the image reader's `resize`, for an image whose size may be known only at the call."""
    old_height, old_width = image.shape
    if image.shape == (height, width):
        return image
    same = (jnp.asarray(old_height) == height) & (jnp.asarray(old_width) == width)
    level = jnp.where(same, 0, image[0, 0])
    return _weights(old_height, height) @ (image - level) @ _weights(old_width, width).T + level


def _weights(old: Any, new: int) -> Float[Array, "new old"]:
    length, columns = jnp.asarray(old, jnp.int32), jnp.arange(old, dtype=jnp.int32)
    rows = jnp.arange(new + 1, dtype=jnp.int32)[:, None]

    def around(pixels: Array) -> Array:
        # In whole numbers, since float32 is too coarse for places in a large image.
        distance = jnp.clip(2 * rows * length - (2 * pixels + 1) * new, -2 * new, 2 * new)
        distance = distance.astype(jnp.float32) / (2 * new)
        area = distance - distance * jnp.abs(distance) / 2
        return (area[1:] - area[:-1]) * new / length.astype(jnp.float32)

    beyond = around(jnp.int32(-1)) * (columns == 0) + around(length) * (columns == length - 1)
    return jnp.where(length == new, rows[:-1] == columns, around(columns) + beyond)


def _in_range(image: Image, low: Array, high: Array) -> Image:
    span, scaled = jnp.where(high > low, high - low, 1), 255 * (image - low)
    # Whole pixels often lie halfway between two bytes, where no device's division may err.
    below = jnp.floor(scaled / span)
    excess = 2 * (scaled - below * span) - span
    return jnp.clip(below + ((excess > 0) | ((excess == 0) & (below % 2 == 1))), 0, 255)


def to_bytes(image: Image, level: Level) -> Image:
    """The host's own bytes, from a table of where each begins."""
    if level == (0.0, 1.0):
        return jnp.clip(jnp.rint(image), 0, 255)
    wanted, end = np.arange(1, 256), int(exact.rank(np.float32(NO_DATA)))
    short, enough = np.full(255, -end), np.full(255, end)
    while (enough - short > 1).any():
        middle = (short + enough) // 2
        with np.errstate(over="ignore"):
            reaches = quantisation.to_bytes(exact.of_rank(middle), level) >= wanted
        short, enough = np.where(reaches, short, middle), np.where(reaches, middle, enough)
    return jnp.searchsorted(np.int32(enough), exact.rank(image), "right").astype(jnp.float32)


def box_resize(image: Image, height: int, width: int) -> Image:
    """As `eight_bits.box_resize`. Sums of bytes are exact in float32."""
    if image.shape == (height, width):
        return image

    def boxes(old: Any, new: int) -> Array:
        edges, pixels = jnp.arange(new + 1)[:, None] * jnp.asarray(old) // new, jnp.arange(old)
        inside = (pixels >= edges[:-1]) & (pixels < jnp.maximum(edges[1:], edges[:-1] + 1))
        return inside.astype(jnp.float32)

    rows, columns = boxes(image.shape[0], height), boxes(image.shape[1], width)
    sums = (rows @ image @ columns.T).astype(jnp.int32)
    areas = jnp.outer(rows.sum(1), columns.sum(1)).astype(jnp.int32)
    return ((sums + areas // 2) // areas).astype(jnp.float32)
