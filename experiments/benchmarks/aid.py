"""AID beside river's HalfSpaceTrees. Each row is judged and learned, and ours has limits too."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import zoo
from experiments.benchmarks import peers
from experiments.benchmarks.timing import Benchmark, Work
from zoo.cli.main import main
from zoo.inference import SignalStream
from zoo.readers.tables import read_table
from zoo.utils import csv_writer, files

_FULL_WINDOW = 5000
_SINGLE_ROWS = 1000
_ROUNDS = 9


def simulate_readings(rows: int, signals: int, first_row: int = 0) -> pd.DataFrame:
    """Returns a row a second, with values from 0 to 1 as HalfSpaceTrees expects."""
    rng = np.random.default_rng(first_row)
    values = 0.5 + 0.05 * (rng.normal(size=(rows, 1)) + rng.normal(size=(rows, signals)))
    times = pd.to_datetime(1.7e9 + first_row + np.arange(rows), unit="s")
    return pd.DataFrame(values.round(5), times, [f"s{i}" for i in range(signals)])


def set_up_river(signals: int) -> dict:
    return {"river": partial(peers.half_space_trees, simulate_readings(5 * _SINGLE_ROWS, signals))}


def _replay(rows: int, signals: int) -> tuple[Work, int]:
    data = read_table(simulate_readings(rows, signals))
    return lambda: zoo.watch(zoo.AID(), data), rows


def _live(signals: int) -> tuple[Work, int]:
    data = read_table(simulate_readings(_FULL_WINDOW + (1 + _ROUNDS) * _SINGLE_ROWS, signals))
    stream = SignalStream(zoo.fit(zoo.AID(), data[:_FULL_WINDOW]), learn=True)
    rows = iter([data[i : i + 1] for i in range(_FULL_WINDOW, len(data))])

    def work() -> None:
        for _ in range(_SINGLE_ROWS):
            stream.push(next(rows))

    return work, _SINGLE_ROWS


def _command(path: Path, rows: int) -> tuple[Work, int]:
    def work() -> None:
        if main(["watch", str(path), f"--out={path.with_suffix('')}"]):
            raise RuntimeError("zoo watch failed")

    return work, rows


def list_benchmarks(quick: bool, folder: Path) -> Iterator[Benchmark]:
    for signals in (8,) if quick else (8, 60):
        ours = {
            "replay": partial(_replay, 5000 if quick else 100_000, signals),
            "live": partial(_live, signals),
        }
        yield Benchmark(f"a row of {signals} signals", ours, set_up_river(signals), _ROUNDS)
    commands, chunk = {}, 5000 if quick else 250_000
    for rows in (chunk,) if quick else (1_000_000, 10_000_000):
        with files.open_atomically(path := folder / f"{rows}.csv") as file:
            for first in range(0, rows, chunk):
                csv_writer.append(
                    file, simulate_readings(chunk, 8, first).reset_index(names="time")
                )
        commands[f"zoo watch, {rows:,} rows"] = partial(_command, path, rows)
    yield Benchmark("a row, from file to report", commands, rounds=0)
