"""The plant's four assets, each with its own data to train on, to calibrate on, and to report."""

import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.simulate import leak, pv, receiver, scada
from zoo.utils import csv_writer

SPLITS = ("train", "calibration", "test")
_ZERO_CELSIUS = 273.15
_PV_FLIGHTS = {"train": (1200, 1), "calibration": (400, 3), "test": (150, 3)}  # modules, views
_RECEIVER_DAYS = (10, 6, 2)  # two days show every kind of fault
_RECEIVER_SIZE = (24, 64)
_JOINT_FRAMES = (106, 300, 100)  # normal ones; the leak follows
_LEAKING_FRAMES = 40


class Asset(NamedTuple):
    """Its `folder` has a CSV file for each of `SPLITS`.

    Attributes:
      name: Of its folder, and of its anchor in the report.
      title: What the report calls it.
      sample: What gets one decision.
      folder: Where its data is.
      planted: For the test data, the `fault`, `start` and `end` of each fault. None for modules.
      counts_per_kelvin: Of a thermal camera's pixels.
    """

    name: str
    title: str
    sample: str
    folder: Path
    planted: pd.DataFrame | None
    counts_per_kelvin: int | None = None

    def file(self, split: str) -> Path:
        return self.folder / f"{split}.csv"

    def shown(self, pixels: np.ndarray) -> np.ndarray:
        """In degrees Celsius, if they are temperatures."""
        return pixels / self.counts_per_kelvin - _ZERO_CELSIUS if self.counts_per_kelvin else pixels


def simulate(folder: Path, seed: int) -> dict[str, Asset]:
    """Writes a folder for each asset."""
    assets = (write(folder, seed) for write in (_pump, _modules, _receiver, _joint))
    return {asset.name: asset for asset in assets}


def _pump(parent: Path, seed: int) -> Asset:
    folder = parent / "pump"
    for number, split in enumerate(SPLITS):
        table, faults = scada.simulate([seed, number], scada.FAULTS if number else ())
        later = number * (table["time"].iloc[-1] - table["time"].iloc[0]).ceil("D")
        csv_writer.write(folder / f"{split}.csv", table.assign(time=table["time"] + later))
    planted = faults.assign(start=faults["start"] + later, end=faults["end"] + later)
    return Asset("pump", "Coolant pump", "reading", folder, planted)


def _modules(parent: Path, seed: int) -> Asset:
    folder = parent / "modules"
    for number, (split, (modules, views)) in enumerate(_PV_FLIGHTS.items()):
        written = pv.write(folder / split, len(SPLITS) * seed + number, 1, modules, views)
        manifest = pd.read_csv(written)
        paths = f"{split}/" + manifest["path"]
        csv_writer.write(folder / f"{split}.csv", manifest.assign(path=paths))
    return Asset("modules", "PV field", "module", folder, None, pv.COUNTS_PER_KELVIN)


def _receiver(parent: Path, seed: int) -> Asset:
    folder = parent / "receiver" / "a"
    # Frames are named by their times, so those of another seed would stay among them.
    shutil.rmtree(folder / "images", ignore_errors=True)
    receiver.write(folder.parent, seed, *_RECEIVER_DAYS, size=_RECEIVER_SIZE, sites=("a",))
    planted = _labelled_faults(folder / "test.csv")
    return Asset("receiver", "Solar receiver", "frame", folder, planted, receiver.COUNTS_PER_KELVIN)


def _joint(parent: Path, seed: int) -> Asset:
    folder = parent / "joint"
    frames = pd.read_csv(leak.write(folder, seed, 1, sum(_JOINT_FRAMES), _LEAKING_FRAMES))
    starts = np.cumsum([0, *_JOINT_FRAMES[:-1]])
    for split, start, stop in zip(SPLITS, starts, [*starts[1:], len(frames)], strict=True):
        csv_writer.write(folder / f"{split}.csv", frames[start:stop])
    return Asset("joint", "Turbine joint", "frame", folder, _labelled_faults(folder / "test.csv"))


def _labelled_faults(manifest: Path) -> pd.DataFrame:
    """The simulators plant no kind of fault twice in a day."""
    frames = pd.read_csv(manifest, parse_dates=["time"]).query("label == 1")
    times = frames.groupby([frames["time"].dt.date, frames["class"].rename("fault")])["time"]
    faults = times.agg(start="min", end="max").reset_index("fault")
    faults["fault"] = faults["fault"].str.replace("_", " ")
    return faults.sort_values("start", ignore_index=True)
