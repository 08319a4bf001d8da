"""Shapes on a module's surface, which is drawn finer than the camera resolves it."""

import numpy as np
from jaxtyping import Float

HEIGHT, WIDTH = 60, 36
Surface = Float[np.ndarray, "surface_height surface_width"]
Cells = tuple[int, int]  # rows and columns; the columns form three substrings

# Pixel centres, from 0 to 1 down and across the module.
DOWN = ((np.arange(HEIGHT) + 0.5) / HEIGHT)[:, None]
ACROSS = ((np.arange(WIDTH) + 0.5) / WIDTH)[None, :]


def from_cells(values: Float[np.ndarray, "rows columns"]) -> Surface:
    rows, columns = values.shape
    return values[(DOWN * rows).astype(int), (ACROSS * columns).astype(int)]


def spot(down: float, across: float, radius: float) -> Surface:
    """Returns a Gaussian bump of height 1, whose `radius` is in module widths."""
    distance = ((DOWN - down) * HEIGHT / WIDTH) ** 2 + (ACROSS - across) ** 2
    return np.exp(-distance / (2 * radius**2))


def cell_gaps(cells: Cells) -> Surface:
    """Returns a pattern that is 1 on the lines between cells, and 0 at their centres."""
    rows, columns = cells
    return np.maximum(np.cos(np.pi * DOWN * rows) ** 8, np.cos(np.pi * ACROSS * columns) ** 8)


def rim(width: float) -> Surface:
    """Returns a pattern that is 1 at the edge, and fades over `width` module widths."""
    inwards = np.minimum((0.5 - abs(DOWN - 0.5)) * HEIGHT / WIDTH, 0.5 - abs(ACROSS - 0.5))
    return np.exp(-((inwards / width) ** 2))
