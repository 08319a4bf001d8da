"""A coolant pump's SCADA export, with planted faults, an outage and missing readings."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.signal import lfilter

from zoo.utils import csv_writer

_ROWS_PER_DAY = 1440
_DAYS = 6
_OUTAGE = (3.1, 90)  # day, minutes


class Fault(NamedTuple):
    """An offset in one signal that ramps up, lasts for a while, and ends."""

    name: str
    signal: str
    day: float
    minutes: int
    size: float  # in the signal's units
    rise_minutes: int


FAULTS = (
    Fault("pressure spike", "pressure_bar", 2.3, 2, 0.6, 1),
    Fault("clogged filter", "flow_m3h", 2.7, 120, -4.0, 10),
    Fault("worn bearing", "vibration_mms", 3.6, 180, 0.35, 30),
    Fault("failed fan", "winding_degC", 4.4, 150, 7.0, 25),
    Fault("current sensor offset", "current_A", 5.3, 100, 2.0, 1),
)


def _low_pass(drive: Float[np.ndarray, " rows"], minutes: float) -> Float[np.ndarray, " rows"]:
    keep = np.exp(-1 / minutes)
    return drive[0] + lfilter([1 - keep], [1, -keep], drive - drive[0])


def simulate(
    seed: int | list[int] = 0, planted: tuple[Fault, ...] = FAULTS
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulates six days of one pump at a row a minute. The first two days are normal.

    Args:
      seed: The seed of the load, the weather, the noise and the faults' exact times.
      planted: The faults to add.

    Returns:
      The readings with `time` and `label`, and a table of the faults.
    """
    rng = np.random.default_rng(seed)
    rows = _DAYS * _ROWS_PER_DAY
    day = np.arange(rows) / _ROWS_PER_DAY

    def noise(spread: float) -> Float[np.ndarray, " rows"]:
        return rng.normal(0, spread, rows)

    def wander(spread: float, minutes: float) -> Float[np.ndarray, " rows"]:
        return _low_pass(np.r_[0, noise(spread * np.sqrt(2 * minutes))[1:]], minutes)

    load = 0.7 + 0.12 * np.sin(2 * np.pi * (day - 0.3)) + wander(0.04, 30)
    ambient = 18 + 5 * np.sin(2 * np.pi * (day - 0.4)) + wander(0.7, 120)
    table = pd.DataFrame(
        {
            "flow_m3h": 120 * load + noise(0.6),
            "pressure_bar": 2 + 3 * load**2 + noise(0.03),
            "current_A": 12 + 40 * load + noise(0.3),
            "vibration_mms": 1.2 + 0.8 * load + noise(0.06),
            "bearing_degC": _low_pass(ambient + 25 * load, 15) + 12 + noise(0.2),
            "winding_degC": _low_pass(ambient + 45 * load, 10) + 20 + noise(0.3),
            "ambient_degC": ambient + noise(0.1),
        }
    )
    table = table.mask(rng.random(table.shape) < 0.001)
    times = pd.date_range("2025-06-02", periods=rows, freq="min", tz="UTC")
    label, events = np.zeros(rows, np.int8), []
    for fault in planted:
        first = round(fault.day * _ROWS_PER_DAY) + rng.integers(-60, 60)
        span = np.arange(first, first + fault.minutes)
        table.loc[span, fault.signal] += fault.size * np.minimum(
            (span - first + 1) / fault.rise_minutes, 1
        )
        label[span] = 1
        events.append((fault.name, fault.signal, times[span[0]], times[span[-1]]))
    table = table.round(3).assign(label=label)
    table.insert(0, "time", times)
    outage = round(_OUTAGE[0] * _ROWS_PER_DAY) + np.arange(_OUTAGE[1])
    faults = pd.DataFrame(events, columns=["fault", "signal", "start", "end"])
    return table.drop(outage).reset_index(drop=True), faults


def simulate_fleet(assets: int, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulates pumps of different sizes, and returns the same two tables with an `asset`.

    Every fifth pump has one fault, and some of the others join late or stop early.
    """
    tables, lists = [], []
    for number in range(assets):
        rng, name = (
            np.random.default_rng([seed, number, 1]),
            f"pump-{number + 1:0{len(str(assets))}}",
        )
        planted = () if number % 5 else (FAULTS[(1 + number // 5) % len(FAULTS)],)
        table, faults = simulate([seed, number], planted)
        sized = ["flow_m3h", "current_A"]
        table[sized] = (table[sized] * rng.uniform(0.5, 2)).round(3)
        if not planted:
            late, early = rng.integers(2 * _ROWS_PER_DAY, size=2) * (rng.random(2) < 0.25)
            table = table[late : len(table) - early]
        else:
            lists.append(faults.assign(asset=name))
        table.insert(1, "asset", name)
        tables.append(table)
    fleet = pd.concat(tables).sort_values("time", kind="stable", ignore_index=True)
    return fleet, pd.concat(lists, ignore_index=True)


def write(folder: Path, seed: int = 0, assets: int | None = None) -> Path:
    """Writes scada.csv and faults.csv, for one pump or a fleet, and returns the first's path."""
    tables = simulate_fleet(assets, seed) if assets else simulate(seed)
    for name, table in zip(("scada.csv", "faults.csv"), tables, strict=True):
        csv_writer.write(folder / name, table)
    return folder / "scada.csv"
