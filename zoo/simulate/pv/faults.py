"""The heat, in kelvin, that each kind of fault adds to a healthy module."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from zoo.simulate.pv.plants import JUNCTION_BOX_DOWN
from zoo.simulate.pv.surface import Cells, Surface, from_cells, spot


def _draw_strength(rng: Generator, low: float, high: float) -> float:
    """Draws from a log-uniform distribution, since mild faults are the more common."""
    return low * (high / low) ** rng.random()


def _conduct(heat: np.ndarray) -> Surface:
    """Spreads each cell's heat a little, as the glass does."""
    return gaussian_filter(from_cells(heat), 0.9)


def _draw_substring(cells: Cells, rng: Generator) -> np.ndarray:
    """Marks the third of the cells that one bypass diode guards."""
    return np.broadcast_to(np.arange(cells[1]) * 3 // cells[1] == rng.integers(3), cells)


def _draw_patchwork(cells: Cells, rng: Generator) -> np.ndarray:
    """Draws the pattern of a short circuit, in which weak cells absorb the others' power."""
    return _draw_strength(rng, 4, 14) * rng.uniform(0.3, 1, cells) * (rng.random(cells) < 0.45)


def _heat_cells(cells: Cells, rng: Generator, count: int, low: float, high: float) -> Surface:
    heat = np.zeros(cells)
    chosen = rng.choice(heat.size, count, replace=False)
    heat.flat[chosen] = [_draw_strength(rng, low, high) for _ in chosen]
    return _conduct(heat)


def open_module(cells: Cells, rng: Generator) -> Surface:
    return _conduct(np.full(cells, _draw_strength(rng, 3, 7)))


def shorted_module(cells: Cells, rng: Generator) -> Surface:
    return _conduct(_draw_patchwork(cells, rng))


def open_substring(cells: Cells, rng: Generator) -> Surface:
    return _conduct(_draw_strength(rng, 2, 6) * _draw_substring(cells, rng))


def shorted_substring(cells: Cells, rng: Generator) -> Surface:
    return _conduct(_draw_patchwork(cells, rng) * _draw_substring(cells, rng))


def potential_induced_degradation(cells: Cells, rng: Generator) -> Surface:
    """Heats the cells near the frame at one end, where moisture lets current leak."""
    nearness = np.exp(-np.arange(cells[0])[::-1, None] / rng.uniform(1, 3))
    return _conduct(_draw_strength(rng, 2, 6) * nearness * rng.uniform(0.1, 1, cells))


def hot_cells(cells: Cells, rng: Generator) -> Surface:
    return _heat_cells(cells, rng, int(rng.integers(2, 7)), 8, 28)


def hot_cell(cells: Cells, rng: Generator) -> Surface:
    return _heat_cells(cells, rng, 1, 10, 35)


def warm_cells(cells: Cells, rng: Generator) -> Surface:
    return _heat_cells(cells, rng, int(rng.choice([1, 1, 1, 2, 3])), 1.5, 6)


def hot_diode(cells: Cells, rng: Generator) -> Surface:
    across = 0.5 + 0.1 * rng.integers(-1, 2)
    return _draw_strength(rng, 2, 9) * spot(JUNCTION_BOX_DOWN, float(across), 0.06)


def hot_spots(cells: Cells, rng: Generator) -> Surface:
    """Adds spots smaller than a cell, as under a bird dropping or at a bad solder joint."""
    places = rng.uniform(0.08, 0.92, (rng.integers(1, 4), 2))
    spots = [
        _draw_strength(rng, 3, 12) * spot(down, across, rng.uniform(0.02, 0.04))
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
