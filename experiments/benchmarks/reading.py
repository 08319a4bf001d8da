"""`zoo.read` beside `pandas.read_csv` with its dates parsed."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

import zoo
from experiments.benchmarks import peers
from experiments.benchmarks.timing import Benchmark, Work
from zoo.readers.tables import describe_table, open_table

_SIGNALS = 8
_BLOCK_ROWS = 250_000
_DATES = {"iso": "%Y-%m-%d %H:%M:%S", "day first": "%d.%m.%Y %H:%M:%S"}


def write_table(path: Path, rows: int, dates: str) -> None:
    """Writes a clean CSV with a row a second, and readings with four decimals."""
    rng, names = np.random.default_rng(0), [f"signal{j}" for j in range(_SIGNALS)]
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    with path.open("wb") as file:
        file.write(",".join(["time", *names]).encode() + b"\n")
        for start in range(0, rows, _BLOCK_ROWS):
            times = np.datetime64("2024-01-01", "s") + np.arange(
                start, min(rows, start + _BLOCK_ROWS)
            )
            values = rng.normal(100, 20, (_SIGNALS, len(times))).round(4)
            columns = [pc.strftime(pa.array(times), _DATES[dates]), *values]
            pyarrow.csv.write_csv(pa.table(columns, ["time", *names]), file, options)


def _read(path: Path, rows: int) -> tuple[Work, int]:
    return lambda: zoo.read(path), rows


def _inspect(path: Path, rows: int) -> tuple[Work, int]:
    def work() -> None:
        with open_table(path) as chunks:
            describe_table(chunks)

    return work, rows


def list_benchmarks(quick: bool, folder: Path) -> Iterator[Benchmark]:
    tables = [(1_000_000, "iso"), (1_000_000, "day first"), (10_000_000, "iso")]
    for rows, dates in [(10_000, "iso")] if quick else tables:
        write_table(path := folder / "plant.csv", rows, dates)
        spelling = None if dates == "iso" else _DATES[dates]  # pandas is then at its fastest
        ours = {
            "zoo.read": partial(_read, path, rows),
            "zoo inspect": partial(_inspect, path, rows),
        }
        pandas = {"pandas": partial(peers.pandas, path, rows, spelling)}
        yield Benchmark(f"a row of {rows:,}, {dates} dates", ours, pandas, rounds=2)
