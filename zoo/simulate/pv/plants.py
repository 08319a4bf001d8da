"""How plants differ, and what a healthy module of each looks like."""

from typing import NamedTuple

import numpy as np

from zoo.simulate.pv.surface import ACROSS, DOWN, Cells, Surface, cell_gaps, from_cells, rim, spot

JUNCTION_BOX_DOWN = 0.07


class Plant(NamedTuple):
    """One plant's look. Temperatures are in degrees Celsius, and differences in kelvin."""

    level: float  # of a healthy module
    ground: float  # what shows around a loose crop, against `level`
    cells: Cells
    contrast: float  # scales the heat of faults, as irradiance does
    gaps: float  # how much cooler the lines between cells look
    frame: float  # bare metal mirrors the cold sky
    junction_box: float
    upside_down: float  # share of the modules
    blur: float  # in pixels
    noise: float
    fault_share: float


_PLANTS = (
    Plant(42.0, -7.0, (10, 6), 1.0, 0.35, 3.0, 1.4, 0.0, 0.55, 0.08, 0.20),
    Plant(33.0, -4.0, (12, 6), 0.8, 0.10, 1.5, 0.8, 0.5, 0.85, 0.14, 0.25),
    Plant(51.0, 2.5, (10, 6), 1.2, 0.70, 5.0, 2.2, 1.0, 0.45, 0.11, 0.12),
    Plant(27.0, -9.0, (9, 6), 0.7, 0.20, 2.2, 0.5, 0.5, 0.70, 0.20, 0.02),
)


def make_plant(number: int) -> Plant:
    """Returns one of the four plants in the table, or beyond those a variation of one."""
    plant = _PLANTS[number % len(_PLANTS)]
    if number < len(_PLANTS):
        return plant
    rng = np.random.default_rng(number)
    varied = ("level", "ground", "contrast", "gaps", "frame", "junction_box", "blur", "noise")
    changes = {name: getattr(plant, name) * rng.uniform(0.75, 1.25) for name in varied}
    return plant._replace(**changes)._replace(fault_share=rng.uniform(0.1, 0.25))


def draw_healthy_module(plant: Plant, rng: np.random.Generator) -> Surface:
    """Draws a healthy surface, on which wind, dirt and the junction box resemble mild faults."""
    wind = rng.normal(0.5, 0.8) * (0.5 - DOWN) + rng.normal(0, 0.6) * (ACROSS - 0.5)
    mismatch = from_cells(rng.normal(0, rng.uniform(0.08, 0.3), plant.cells))
    box = plant.junction_box * rng.uniform(0.6, 1.4) * spot(JUNCTION_BOX_DOWN, 0.5, 0.09)
    dirt = rng.exponential(0.35) * spot(rng.random(), rng.random(), rng.uniform(0.06, 0.25))
    cooling = plant.gaps * cell_gaps(plant.cells) + plant.frame * rim(0.04) + 0.8 * rim(0.18)
    return plant.level + rng.normal(0, 1.0) + wind + mismatch + box + dirt - cooling
