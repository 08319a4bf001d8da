"""Grey images as small, thermally coloured pictures that a page can embed."""

import base64
import functools
import io

import numpy as np
from jaxtyping import Real
from PIL import Image

# Every picture carries its palette, which at 256 colours would outweigh a small crop.
_COLOURS = 64
_MISSING_COLOUR = bytes([128, 128, 128])


def value_range(image: Real[np.ndarray, "height width"]) -> tuple[float, float]:
    """The lowest and highest finite value; NaN if there is none."""
    finite = image[np.isfinite(image)]
    return (float(finite.min()), float(finite.max())) if finite.size else (np.nan, np.nan)


def picture(
    image: Real[np.ndarray, "height width"],
    low: float | None = None,
    high: float | None = None,
    longest_side: int = 128,
) -> str:
    """Returns a PNG as a `data:` address. Pixels that are not finite are grey.

    Args:
      image: In any unit.
      low: Drawn black, as is all below it. By default the image's lowest value.
      high: Drawn pale yellow, as is all above it. By default the image's highest value.
      longest_side: A larger image is shrunk, keeping the hottest pixel of each block so that no
        hot spot is averaged away.
    """
    lowest, highest = value_range(image)
    low, high = lowest if low is None else low, highest if high is None else high
    values = _shrunk(np.where(np.isfinite(image), image.astype(float), np.nan), longest_side)
    shares = (values - low) / (high - low) if high > low else (values > high).astype(float)
    colours = np.where(np.isnan(values), _COLOURS, np.clip(shares * _COLOURS, 0, _COLOURS - 1))
    drawn = Image.fromarray(colours.astype(np.uint8))
    drawn.putpalette(_palette() + _MISSING_COLOUR)
    file = io.BytesIO()
    drawn.save(file, "PNG", optimize=True)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def colour_bar() -> str:
    """The colours from low on the left to high on the right, as a `data:` address."""
    return picture(np.arange(_COLOURS)[None])


def _shrunk(
    values: Real[np.ndarray, "height width"], longest_side: int
) -> Real[np.ndarray, "rows columns"]:
    block = -(-max(values.shape) // longest_side)
    for axis, size in enumerate(values.shape):
        values = np.fmax.reduceat(values, np.arange(0, size, block), axis=axis)
    return values


@functools.cache
def _palette() -> bytes:
    import matplotlib  # slow to import, and only pages with pictures need it

    colours = matplotlib.colormaps["inferno"](np.linspace(0, 1, _COLOURS), bytes=True)
    return colours[:, :3].tobytes()
