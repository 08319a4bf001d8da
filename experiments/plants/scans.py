"""What `scan` finds in two exports as they are: a fleet of inverters, and a turbine's year."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import zoo
from experiments.plants.comparing import Task
from experiments.plants.labelled import make_labelled_task
from experiments.plants.measures import EPISODE_GAP, Window, mark_windows
from experiments.plants.scorecard import Plant
from zoo.cli import main as cli

_ASSET = "SOURCE_KEY"
_FLEET_STEP = pd.Timedelta(minutes=15)
_TOP = 10


def read_fleet(path: Path) -> pd.DataFrame:
    """Returns the rows by `asset` and then `time`."""
    rows = pd.read_csv(path).rename(columns={_ASSET: "asset"})
    rows["time"] = pd.to_datetime(rows["DATE_TIME"], format="%d-%m-%Y %H:%M")
    return rows.sort_values(["asset", "time"], ignore_index=True)


def make_fleet_task(rows: pd.DataFrame, plant: Plant) -> Task:
    """A row is faulty if its inverter is at 0 kW in a fault that names it.

    That inverter's other rows in and just after the fault do not count, nor do unsure times. The
    peers learn the healthy part of all inverters together: their power, and the fleet's median.
    """
    times = pd.DatetimeIndex(rows["time"])
    margin = EPISODE_GAP * _FLEET_STEP
    faulty, clear = np.zeros(len(rows), bool), ~mark_windows(times, plant["unsure"], margin)
    for fault in plant["faults"]:
        named = rows["asset"].isin(fault["signals"]).to_numpy()
        faulty |= named & mark_windows(times, [fault]) & (rows["AC_POWER"].to_numpy() == 0)
        clear &= ~(named & mark_windows(times, [fault], margin))
    median = rows.groupby("time")["AC_POWER"].transform("median")
    signals = rows[["DC_POWER", "AC_POWER"]].assign(median=median)
    healthy = signals[clear & (times < plant["healthy_until"])]
    return make_labelled_task(healthy, [signals], faulty, clear)


def scan_fleet(path: Path, rows: pd.DataFrame) -> pd.DataFrame:
    """Scans the file, and returns the verdicts in the order of `rows`."""
    verdicts = zoo.scan(path, asset_column=_ASSET)[1].set_index(["asset", "time"])
    return verdicts.loc[pd.MultiIndex.from_frame(rows[["asset", "time"]])].reset_index()


def scan_export(path: Path, out: Path) -> pd.DataFrame:
    """Runs `zoo scan` with no other flag, and returns its findings.csv."""
    if cli.main(["scan", str(path), f"--out={out}"]):
        raise zoo.InputError(f"`zoo scan {path}` failed")
    return pd.read_csv(out / "findings.csv", parse_dates=["start", "end"])


def measure_findings(findings: pd.DataFrame, faults: Sequence[Window]) -> dict[str, float]:
    """Counts the findings, and those of the first ten that overlap a known fault.

    A long finding overlaps one by chance, so the longest of the ten is given too.
    """
    top = findings[:_TOP]
    known = np.zeros(len(top), bool)
    for fault in faults:
        known |= ((top["start"] <= fault["end"]) & (top["end"] >= fault["start"])).to_numpy()
    return {
        "findings": len(findings),
        f"known stops in the first {_TOP}": int(known.sum()),
        "hours of their longest": (top["end"] - top["start"]).max() / pd.Timedelta(hours=1),
    }
