"""Simulates the demo's four assets, each with data for training, calibration and testing."""

import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.simulate import leak, pv, receiver, scada
from zoo.utils import csv_writer

SPLITS = ("train", "calibration", "test")
_ZERO_CELSIUS = 273.15
# For each split, the number of modules and the number of views of each.
_PV_FLIGHTS = {"train": (1200, 1), "calibration": (400, 3), "test": (150, 3)}
_RECEIVER_DAYS = (10, 6, 2)  # Per split. Two days show every kind of fault.
_RECEIVER_SIZE = (24, 64)
_JOINT_FRAMES = (106, 300, 100)  # Normal frames per split. The leak follows the last.
_LEAKING_FRAMES = 40


class Asset(NamedTuple):
    """One simulated asset.

    Attributes:
      name: The name of its folder, and of its anchor in the report.
      title: What the report calls it.
      sample: What gets one decision: "reading", "module" or "frame".
      folder: The folder with a CSV file for each of `SPLITS`.
      planted: The `fault`, `start` and `end` of each fault in the test data. None for modules.
      counts_per_kelvin: The scale of a thermal camera's pixels. None for other assets.
    """

    name: str
    title: str
    sample: str
    folder: Path
    planted: pd.DataFrame | None
    counts_per_kelvin: int | None = None

    def get_path(self, split: str) -> Path:
        """Returns the table or the manifest of one of `SPLITS`."""
        return self.folder / f"{split}.csv"

    def to_celsius(self, pixels: np.ndarray) -> np.ndarray:
        """Converts a thermal camera's pixels to degrees Celsius, and leaves others as they are."""
        return pixels / self.counts_per_kelvin - _ZERO_CELSIUS if self.counts_per_kelvin else pixels


def simulate(folder: Path, seed: int) -> dict[str, Asset]:
    """Writes each asset's data to a subfolder of `folder`, and returns the assets by name."""
    writers = (_write_pump, _write_modules, _write_receiver, _write_joint)
    return {asset.name: asset for asset in (write(folder, seed) for write in writers)}


def _write_pump(parent: Path, seed: int) -> Asset:
    folder = parent / "pump"
    for number, split in enumerate(SPLITS):
        table, faults = scada.simulate([seed, number], scada.FAULTS if number else ())
        offset = number * (table["time"].iloc[-1] - table["time"].iloc[0]).ceil("D")
        csv_writer.write(folder / f"{split}.csv", table.assign(time=table["time"] + offset))
    planted = faults.assign(start=faults["start"] + offset, end=faults["end"] + offset)
    return Asset("pump", "Coolant pump", "reading", folder, planted)


def _write_modules(parent: Path, seed: int) -> Asset:
    folder = parent / "modules"
    for number, (split, (modules, views)) in enumerate(_PV_FLIGHTS.items()):
        written = pv.write(folder / split, len(SPLITS) * seed + number, 1, modules, views)
        manifest = pd.read_csv(written)
        paths = f"{split}/" + manifest["path"]
        csv_writer.write(folder / f"{split}.csv", manifest.assign(path=paths))
    return Asset("modules", "PV field", "module", folder, None, pv.COUNTS_PER_KELVIN)


def _write_receiver(parent: Path, seed: int) -> Asset:
    folder = parent / "receiver" / "a"
    # Frames are named by their times, so those of another seed would stay among them.
    shutil.rmtree(folder / "images", ignore_errors=True)
    receiver.write(folder.parent, seed, *_RECEIVER_DAYS, size=_RECEIVER_SIZE, sites=("a",))
    planted = _read_planted_faults(folder / "test.csv")
    return Asset("receiver", "Solar receiver", "frame", folder, planted, receiver.COUNTS_PER_KELVIN)


def _write_joint(parent: Path, seed: int) -> Asset:
    folder = parent / "joint"
    frames = pd.read_csv(leak.write(folder, seed, 1, sum(_JOINT_FRAMES), _LEAKING_FRAMES))
    starts = np.cumsum([0, *_JOINT_FRAMES[:-1]])
    for split, start, stop in zip(SPLITS, starts, [*starts[1:], len(frames)], strict=True):
        csv_writer.write(folder / f"{split}.csv", frames[start:stop])
    planted = _read_planted_faults(folder / "test.csv")
    return Asset("joint", "Turbine joint", "frame", folder, planted)


def _read_planted_faults(manifest: Path) -> pd.DataFrame:
    """Makes one fault of each day and class, as no simulator plants a kind twice in a day."""
    frames = pd.read_csv(manifest, parse_dates=["time"]).query("label == 1")
    times = frames.groupby([frames["time"].dt.date, frames["class"].rename("fault")])["time"]
    faults = times.agg(start="min", end="max").reset_index("fault")
    faults["fault"] = faults["fault"].str.replace("_", " ")
    return faults.sort_values("start", ignore_index=True)
