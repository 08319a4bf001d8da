"""A fleet of AIDs beside river's HalfSpaceTrees."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import zoo
from experiments.benchmarks import aid
from experiments.benchmarks.timing import Benchmark, Work

_SIGNALS = 8


def _watch(assets: int, rows: int, is_read: bool) -> tuple[Work, int]:
    """Sets up a fleet in which every asset has a row each second."""
    frame = aid.simulate_readings(assets * rows, _SIGNALS)
    frame.index = pd.to_datetime(1_700_000_000 + np.arange(len(frame)) // assets, unit="s")
    frame["asset"] = np.tile([f"pump {i}" for i in range(assets)], rows)
    data = zoo.read(frame, asset_column="asset") if is_read else frame
    return lambda: zoo.watch(zoo.AID(), data, asset_column="asset"), assets * rows


def list_benchmarks(quick: bool, folder: Path) -> Iterator[Benchmark]:
    assets, rows = (64, 100) if quick else (1000, 4000)  # AID's window is full at 2,880 rows
    ours = {
        "zoo.watch": partial(_watch, assets, rows, True),
        "zoo.read and zoo.watch": partial(_watch, assets, rows, False),
    }
    yield Benchmark(
        f"a row of one of {assets:,} assets", ours, aid.set_up_river(_SIGNALS), rounds=3
    )
