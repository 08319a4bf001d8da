"""Encodes single-channel images as small PNGs in thermal colours, for a page to embed."""

import base64
import functools
import io

import numpy as np
from jaxtyping import Real
from PIL import Image

_Pixels = Real[np.ndarray, "height width"]

# Every picture carries its palette, which at 256 colours would outweigh a small crop.
_COLOURS = 64
_MISSING_COLOUR = bytes([128, 128, 128])


def find_finite_range(values: np.ndarray) -> tuple[float, float]:
    """Returns the lowest and the highest finite value, or two NaNs if there is none."""
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (np.nan, np.nan)


def picture(
    image: _Pixels, low: float | None = None, high: float | None = None, longest_side: int = 128
) -> str:
    """Draws an image in thermal colours. Pixels that are not finite are grey.

    Args:
      image: The pixels, `[height, width]`, in any unit.
      low: This value and all below it are black. By default the image's lowest value.
      high: This value and all above it are pale yellow. By default the image's highest value.
      longest_side: A larger image is shrunk to at most this many pixels. Each block keeps its
        hottest pixel, so that no hot spot is averaged away.

    Returns:
      A PNG as a `data:` address, for the `src` of an `<img>`.

    Example:
      >>> picture(np.eye(4))[:22]
      'data:image/png;base64,'
    """
    lowest, highest = find_finite_range(image)
    low, high = lowest if low is None else low, highest if high is None else high
    values = _max_pool(np.where(np.isfinite(image), image.astype(float), np.nan), longest_side)
    shares = (values - low) / (high - low) if high > low else (values > high).astype(float)
    colours = np.where(np.isnan(values), _COLOURS, np.clip(shares * _COLOURS, 0, _COLOURS - 1))
    png = Image.fromarray(colours.astype(np.uint8))
    png.putpalette(_build_palette() + _MISSING_COLOUR)
    file = io.BytesIO()
    png.save(file, "PNG", optimize=True)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def draw_colour_bar() -> str:
    """Returns the colours from low on the left to high on the right, as a `data:` address."""
    return picture(np.arange(_COLOURS)[None])


def _max_pool(values: _Pixels, longest_side: int) -> _Pixels:
    block = -(-max(values.shape) // longest_side)
    for axis, size in enumerate(values.shape):
        values = np.fmax.reduceat(values, np.arange(0, size, block), axis=axis)
    return values


@functools.cache
def _build_palette() -> bytes:
    import matplotlib  # It is slow to import, and only pages with pictures need it.

    colours = matplotlib.colormaps["inferno"](np.linspace(0, 1, _COLOURS), bytes=True)
    return colours[:, :3].tobytes()
