"""Quantises frames to bytes and resizes them in integers, exactly as a microcontroller can."""

import numpy as np
from jaxtyping import Float32, Int, UInt8

from zoo.data.image_set import ImageSet

# An (offset, scale) pair: a normalised pixel is (pixel - offset) / scale.
Normalisation = tuple[float, float]

_SAMPLE_FRAMES = 16
_SAMPLE_SIDE = 128


def fit_range(data: ImageSet) -> Normalisation:
    """Returns the pixel value that becomes byte 0, and the difference between adjacent bytes.

    The range is estimated from a few frames, with a margin for changes of light. Images that
    already hold bytes keep their values.
    """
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

    filtered = median_filter(samples, (1, 3, 3))  # Hot pixels must not set the range.
    darkest, brightest = np.percentile(filtered, [0.5, 99.5]).tolist()
    margin = max(brightest - darkest, abs(brightest) / 16) / 2
    low = max(darkest - margin, min(darkest, 0.0))
    return low, (brightest + margin - low) / 255 or 1.0


def to_bytes(values: Float32[np.ndarray, "*n"], by: Normalisation) -> UInt8[np.ndarray, "*n"]:
    """Normalises pixels `by` the result of `fit_range`, and rounds and clips them to bytes."""
    offset, scale = by
    return np.rint((values - offset) / scale).clip(0, 255).astype(np.uint8)


def box_resize(image: UInt8[np.ndarray, "h w"], height: int, width: int) -> Int[np.ndarray, "y x"]:
    """Resizes an image with a box filter: each new pixel is the rounded mean of its box.

    The box of row y starts at row `y * old_height // height` and ends where the next box starts,
    but always has at least one row. Columns are treated alike.
    """
    if image.shape == (height, width):
        return image
    sums, lengths = image, []
    for axis, new in enumerate((height, width)):
        edges = np.arange(new + 1) * image.shape[axis] // new
        sums = np.add.reduceat(sums, edges[:-1], axis, dtype=np.uint32)
        lengths.append(np.maximum(np.diff(edges), 1))
    areas = np.outer(*lengths)
    return (sums + areas // 2) // areas
