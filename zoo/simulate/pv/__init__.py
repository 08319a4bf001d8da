"""Infrared crops of PV modules from plants that differ in look, with ten kinds of fault.

The class names are those of Bommes et al., whose method `zoo.SupCon` implements. The shapes and
temperatures are plausible, but were not fitted to measurements.
"""

import string
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from PIL import Image

from zoo.errors import InputError
from zoo.simulate.pv.camera import photograph
from zoo.simulate.pv.faults import FAULTS
from zoo.simulate.pv.plants import Plant, draw_healthy_module, make_plant
from zoo.utils import csv_writer

NORMAL = "normal"
COUNTS_PER_KELVIN = 100
_ZERO_CELSIUS = 273.15
_NAMES = string.ascii_uppercase


class Module(NamedTuple):
    kind: str  # a key of FAULTS, or NORMAL
    views: Float[np.ndarray, "views height width"]  # degrees Celsius


def survey(plant: Plant, rng: np.random.Generator, modules: int, views: int) -> Iterator[Module]:
    """Yields the modules of one drone flight over a plant."""
    for kind in _draw_kinds(rng, modules, plant.fault_share):
        surface = draw_healthy_module(plant, rng)
        if kind != NORMAL:
            surface = surface + plant.contrast * FAULTS[kind](plant.cells, rng)
        yield Module(kind, photograph(surface, plant, rng, views))


def _draw_kinds(rng: np.random.Generator, modules: int, fault_share: float) -> list[str]:
    """Draws each module's class. Every fault occurs once if there is room for it."""
    faulty = max(round(modules * fault_share), int(fault_share > 0))
    names = list(FAULTS)
    usual = rng.choice(names, faulty, p=rng.dirichlet(np.full(len(names), 2.0)))
    faults = [*rng.permutation(names), *usual][:faulty]
    return rng.permutation(faults + [NORMAL] * (modules - faulty)).tolist()


def write(
    folder: Path,
    seed: int = 0,
    plants: int = 4,
    modules: int = 300,
    views: int = 4,
    fault_share: float | None = None,
) -> Path:
    """Writes images/, manifest.csv and one manifest a plant, and returns manifest.csv's path.

    Args:
      folder: Where to write. Images are 16-bit PNG files in hundredths of a kelvin.
      seed: The seed of the modules and the views. A plant looks the same under every seed.
      plants: The number of plants, which are named A, B and so on.
      modules: The number of modules in each plant.
      views: The number of images of each module.
      fault_share: The fraction of faulty modules. By default A to D have 20%, 25%, 12% and 2%.
    """
    if not 1 <= plants <= len(_NAMES):
        raise InputError(f"Cannot simulate {plants} plants: ask for 1 to {len(_NAMES)}.")
    if min(modules, views) < 1:
        raise InputError(f"Cannot simulate {views} views of {modules} modules: ask for 1 or more.")
    if fault_share is not None and not 0 <= fault_share <= 1:
        raise InputError(f"A fault share of {fault_share} is impossible: give one from 0 to 1.")
    manifests = {}
    for number, site in enumerate(_NAMES[:plants]):
        plant = make_plant(number)
        if fault_share is not None:
            plant = plant._replace(fault_share=fault_share)
        flight = survey(plant, np.random.default_rng([seed, number]), modules, views)
        manifests[site] = _write_images(folder, site, flight)
    manifests["manifest"] = pd.concat(manifests.values(), ignore_index=True)
    for name, manifest in manifests.items():
        csv_writer.write(folder / f"{name}.csv", manifest)
    return folder / "manifest.csv"


def _write_images(folder: Path, site: str, flight: Iterator[Module]) -> pd.DataFrame:
    (folder / "images" / site).mkdir(parents=True, exist_ok=True)
    rows = []
    for number, module in enumerate(flight, start=1):
        group = f"{site}{number:04d}"
        counts = np.round((module.views + _ZERO_CELSIUS) * COUNTS_PER_KELVIN).astype(np.uint16)
        for view, image in enumerate(counts, start=1):
            path = f"images/{site}/{group}_{view}.png"
            Image.fromarray(image).save(folder / path, compress_level=1)
            rows.append((path, int(module.kind != NORMAL), module.kind, group, site))
    return pd.DataFrame(rows, columns=["path", "label", "class", "group", "site"])
