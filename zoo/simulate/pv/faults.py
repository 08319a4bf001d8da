"""The heat, in kelvin, that each kind of fault adds to a healthy module."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from zoo.simulate.pv.plants import JUNCTION_BOX_DOWN
from zoo.simulate.pv.surface import Cells, Surface, from_cells, spot


def _strength(rng: Generator, low: float, high: float) -> float:
    """Mild faults are more common than severe ones."""
    return low * (high / low) ** rng.random()


def _conducted(heat: np.ndarray) -> Surface:
    """Heat by cell, after the glass has spread it a little."""
    return gaussian_filter(from_cells(heat), 0.9)


def _substring(cells: Cells, rng: Generator) -> np.ndarray:
    """Marks the third of the cells that one bypass diode guards."""
    return np.broadcast_to(np.arange(cells[1]) * 3 // cells[1] == rng.integers(3), cells)


def _patchwork(cells: Cells, rng: Generator) -> np.ndarray:
    """In a short circuit the weaker cells take up the power of the others."""
    return _strength(rng, 4, 14) * rng.uniform(0.3, 1, cells) * (rng.random(cells) < 0.45)


def _heated_cells(cells: Cells, rng: Generator, count: int, low: float, high: float) -> Surface:
    heat = np.zeros(cells)
    chosen = rng.choice(heat.size, count, replace=False)
    heat.flat[chosen] = [_strength(rng, low, high) for _ in chosen]
    return _conducted(heat)


def open_module(cells: Cells, rng: Generator) -> Surface:
    return _conducted(np.full(cells, _strength(rng, 3, 7)))


def shorted_module(cells: Cells, rng: Generator) -> Surface:
    return _conducted(_patchwork(cells, rng))


def open_substring(cells: Cells, rng: Generator) -> Surface:
    return _conducted(_strength(rng, 2, 6) * _substring(cells, rng))


def shorted_substring(cells: Cells, rng: Generator) -> Surface:
    return _conducted(_patchwork(cells, rng) * _substring(cells, rng))


def potential_induced_degradation(cells: Cells, rng: Generator) -> Surface:
    """Worst along the frame at one end, where moisture lets current leak."""
    nearness = np.exp(-np.arange(cells[0])[::-1, None] / rng.uniform(1, 3))
    return _conducted(_strength(rng, 2, 6) * nearness * rng.uniform(0.1, 1, cells))


def hot_cells(cells: Cells, rng: Generator) -> Surface:
    return _heated_cells(cells, rng, int(rng.integers(2, 7)), 8, 28)


def hot_cell(cells: Cells, rng: Generator) -> Surface:
    return _heated_cells(cells, rng, 1, 10, 35)


def warm_cells(cells: Cells, rng: Generator) -> Surface:
    return _heated_cells(cells, rng, int(rng.choice([1, 1, 1, 2, 3])), 1.5, 6)


def hot_diode(cells: Cells, rng: Generator) -> Surface:
    across = 0.5 + 0.1 * rng.integers(-1, 2)
    return _strength(rng, 2, 9) * spot(JUNCTION_BOX_DOWN, float(across), 0.06)


def hot_spots(cells: Cells, rng: Generator) -> Surface:
    """Smaller than a cell, as under a bird dropping or at a bad solder joint."""
    places = rng.uniform(0.08, 0.92, (rng.integers(1, 4), 2))
    spots = [
        _strength(rng, 3, 12) * spot(down, across, rng.uniform(0.02, 0.04))
        for down, across in places
    ]
    return np.sum(spots, axis=0)


FAULTS: dict[str, Callable[[Cells, Generator], Surface]] = {
    "Mh": open_module,
    "Mp": shorted_module,
    "Sh": open_substring,
    "Sp": shorted_substring,
    "Pid": potential_induced_degradation,
    "Cm+": hot_cells,
    "Cs+": hot_cell,
    "C": warm_cells,
    "D": hot_diode,
    "Chs": hot_spots,
}
