"""Frames as bytes, resized in integers, so that a microcontroller can get the same pixels."""

import numpy as np
from jaxtyping import Float32, Int, UInt8

from zoo.data.image_set import ImageSet

_SAMPLE_FRAMES = 16
_SAMPLE_SIDE = 128


def level(data: ImageSet) -> tuple[float, float]:
    """The value that becomes 0, and the step to each next byte. It leaves room for other light."""
    if data.unit == "8-bit":
        return 0.0, 1.0
    chosen = np.unique(np.linspace(0, len(data) - 1, _SAMPLE_FRAMES).astype(int))
    samples = []
    for image in map(data.pixels.image, data.indices[chosen]):
        stride = max(1, min(image.shape) // _SAMPLE_SIDE)
        samples.append(image[::stride, ::stride])
    if data.unit != "16-bit" and np.array_equal(samples, np.rint(samples).clip(0, 255)):
        return 0.0, 1.0
    from scipy.ndimage import median_filter

    calm = median_filter(samples, (1, 3, 3))  # hot pixels set no range
    darkest, brightest = np.percentile(calm, [0.5, 99.5]).tolist()
    room = max(brightest - darkest, abs(brightest) / 16) / 2
    low = max(darkest - room, min(darkest, 0.0))
    return low, (brightest + room - low) / 255 or 1.0


def batch(
    data: ImageSet, level: tuple[float, float], size: tuple[int, int]
) -> Float32[np.ndarray, "n height width"]:
    images = np.empty((len(data), *size), np.float32)
    for image, index in zip(images, data.indices, strict=True):
        image[:] = box_resize(to_bytes(data.pixels.image(index), level), *size)
    return images


def to_bytes(
    values: Float32[np.ndarray, "*n"], level: tuple[float, float]
) -> UInt8[np.ndarray, "*n"]:
    return np.rint((values - level[0]) / level[1]).clip(0, 255).astype(np.uint8)


def box_resize(
    image: UInt8[np.ndarray, "old_height old_width"], height: int, width: int
) -> Int[np.ndarray, "height width"]:
    """The rounded mean of a box. Row y's is from y * old // new to the next's, and never empty."""
    if image.shape == (height, width):
        return image
    sums, lengths = image, []
    for axis, new in enumerate((height, width)):
        edges = np.arange(new + 1) * image.shape[axis] // new
        sums = np.add.reduceat(sums, edges[:-1], axis, dtype=np.uint32)
        lengths.append(np.maximum(np.diff(edges), 1))
    areas = np.outer(*lengths)
    return (sums + areas // 2) // areas
