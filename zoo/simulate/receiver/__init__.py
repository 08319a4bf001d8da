"""Thermal frames of the receivers of two solar towers, with weather and lasting faults.

The plants follow the description by Patra et al., whose methods `zoo.ConvLSTM` and `zoo.Glow`
implement. The temperatures come from a simple heat balance, and were not fitted to measurements.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import UInt16
from PIL import Image

from zoo.data.image_set import ImageSet
from zoo.errors import InputError
from zoo.readers.images import from_arrays
from zoo.simulate.receiver import faults, operation, panel
from zoo.simulate.receiver.plants import PLANTS, Plant
from zoo.utils import csv_writer

NORMAL = "normal"
COUNTS_PER_KELVIN = 10
DAYS = {"train": 16, "calibration": 8, "test": 12}
_ZERO_CELSIUS = 273.15
_FIRST_MORNING = pd.Timestamp("2024-04-01 08:00")
_MIN_SIDE = 8


class Recording(NamedTuple):
    """Frames in tenths of a kelvin, and for each its row of the manifest."""

    frames: UInt16[np.ndarray, "frames height width"]
    manifest: pd.DataFrame

    def images(self) -> ImageSet:
        """Returns the frames as `zoo.fit` and `zoo.score` take them, in the manifest's order."""
        columns = (self.manifest[name] for name in ("label", "class", "group", "site", "time"))
        labels, classes, groups, sites, times = columns
        return from_arrays(self.frames, labels, classes, groups, sites, times, unit="16-bit")


def record(
    site: str = "a",
    split: str = "train",
    seed: int = 0,
    days: int | None = None,
    size: tuple[int, int] | None = None,
    shrink: int = 4,
) -> Recording:
    """Simulates one split of one plant in memory. By default it equals what `write` writes.

    Args:
      site: "a" or "b".
      split: "train", which has no faults, "calibration" or "test".
      seed: The seed of the weather and the faults. A plant looks the same under every seed.
      days: The number of days. The default is that in `DAYS`.
      size: The height and width of the frames.
      shrink: Without a `size`, each side is that of the plant's camera divided by this.

    Returns:
      The frames and their manifest.
    """
    if split not in DAYS:
        raise InputError(f"There is no split {split!r}: choose from {', '.join(DAYS)}.")
    counts = DAYS | {split: DAYS[split] if days is None else days}
    shape = _check_size(site, size, shrink, counts)
    frames, manifests = zip(*_simulate_days(site, split, seed, counts, shape), strict=True)
    return Recording(np.concatenate(frames), pd.concat(manifests, ignore_index=True))


def write(
    folder: Path,
    seed: int = 0,
    train_days: int = DAYS["train"],
    calibration_days: int = DAYS["calibration"],
    test_days: int = DAYS["test"],
    size: tuple[int, int] | None = None,
    shrink: int = 4,
    sites: tuple[str, ...] = tuple(PLANTS),
) -> Path:
    """Writes a folder for each site, with images/, train.csv, calibration.csv and test.csv.

    Images are 16-bit PNG files in tenths of a kelvin. The options are those of `record`. Returns
    the path of manifest.csv, which lists every frame and its `split`.
    """
    counts = dict(zip(DAYS, (train_days, calibration_days, test_days), strict=True))
    if not sites:
        raise InputError(f"Cannot simulate no plant: choose from {', '.join(PLANTS)}.")
    shapes = {site: _check_size(site, size, shrink, counts) for site in sites}
    listed = []
    for site, shape in shapes.items():
        for split in counts:
            days = _simulate_days(site, split, seed, counts, shape)
            manifest = pd.concat([_write_day(folder / site, day) for day in days])
            csv_writer.write(folder / site / f"{split}.csv", manifest)
            listed.append(manifest.assign(path=f"{site}/" + manifest["path"], split=split))
    csv_writer.write(folder / "manifest.csv", pd.concat(listed))
    return folder / "manifest.csv"


def _check_size(
    site: str, size: tuple[int, int] | None, shrink: int, counts: dict[str, int]
) -> tuple[int, int]:
    if site not in PLANTS:
        raise InputError(f"There is no plant {site!r}: choose from {', '.join(PLANTS)}.")
    if (fewest := min(counts.values())) < 1:
        raise InputError(f"Cannot simulate {fewest} days: ask for 1 or more.")
    if shrink < 1:
        raise InputError(f"Cannot shrink frames by {shrink}: give 1 or more.")
    height, width = size or (side // shrink for side in PLANTS[site].full_size)
    if min(height, width) < _MIN_SIDE:
        raise InputError(
            f"Cannot simulate frames of {height} by {width}: ask for {_MIN_SIDE} or more a side."
        )
    return height, width


def _simulate_days(
    site: str, split: str, seed: int, counts: dict[str, int], size: tuple[int, int]
) -> Iterator[Recording]:
    """Yields each day of a split. The splits follow one another in the calendar."""
    turn = list(DAYS).index(split)
    earlier = sum(list(counts.values())[:turn])
    for number in range(counts[split]):
        rng = np.random.default_rng([seed, list(PLANTS).index(site), turn, number])
        morning = _FIRST_MORNING + pd.Timedelta(days=earlier + number)
        morning += pd.Timedelta(seconds=int(rng.integers(-900, 900)))
        day = operation.draw_schedule(PLANTS[site], rng)
        planned = [] if split == "train" else faults.plan_faults(number, day, rng)
        frames, truth = _simulate_frames(PLANTS[site], day, planned, size, rng)
        times = morning + pd.to_timedelta(np.round(60 * day.minutes), unit="s")
        manifest = pd.DataFrame(
            {"path": times.strftime("images/%Y-%m-%d/%H%M%S.png"), "time": times}
        )
        manifest[["label", "class"]] = truth[["label", "class"]]
        manifest = manifest.assign(
            group=f"{morning:%Y-%m-%d}", site=site, phase=day.phases(), strength=truth["strength"]
        )
        yield Recording(frames, manifest)


def _simulate_frames(
    plant: Plant,
    day: operation.Schedule,
    planned: list[faults.Fault],
    size: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[UInt16[np.ndarray, "frames height width"], pd.DataFrame]:
    """Returns a day's frames, labelled by their distance from the same day without faults."""
    height, width = size
    weather = operation.draw_weather(day, rng)
    sway = 0.001 * weather.wind * rng.standard_normal(len(day.minutes))
    load = day.load(day.minutes)
    healthy = panel.render_frames(
        plant, panel.compute_wall_temperatures(plant, load, weather, width), sway, height
    )
    for fault in planned:
        load = faults.disturb_load(fault, day, load)
    tubes = panel.compute_wall_temperatures(plant, load, weather, width)
    for fault in planned:
        share = faults.compute_footprint_strength(fault, day.minutes, load)
        tubes += share[:, None, None] * faults.draw_footprint(fault, plant.tubes, width, rng)
    images = panel.render_frames(plant, tubes, sway, height)

    strength = np.abs(images - healthy).max(axis=(1, 2)).astype(float).round(1)
    classes = np.full(len(images), NORMAL, object)
    for fault in planned:
        classes[fault.lasts(day.minutes) & (strength >= faults.VISIBLE[fault.kind])] = fault.kind
    truth = {"label": (classes != NORMAL).astype(int), "class": classes, "strength": strength}
    kelvin = panel.add_sensor_errors(plant, images, rng) + _ZERO_CELSIUS
    return np.round(kelvin * COUNTS_PER_KELVIN).astype(np.uint16), pd.DataFrame(truth)


def _write_day(folder: Path, day: Recording) -> pd.DataFrame:
    (folder / day.manifest["path"][0]).parent.mkdir(parents=True, exist_ok=True)
    for path, frame in zip(day.manifest["path"], day.frames, strict=True):
        Image.fromarray(frame).save(folder / path, compress_level=1)
    return day.manifest
