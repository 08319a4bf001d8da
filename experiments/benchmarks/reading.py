"""`zoo.read` beside `pandas.read_csv`: `python -m experiments.benchmarks.reading`."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from absl import flags

import zoo
from experiments import running
from experiments.benchmarks.measuring import seconds_and_peak_megabytes
from zoo.data.tables import describe_table, open_table

_SIGNALS = 8
_BLOCK_ROWS = 250_000
_DATES = {"iso": "%Y-%m-%d %H:%M:%S", "day first": "%d.%m.%Y %H:%M:%S"}


def write_table(path: Path, rows: int, dates: str) -> None:
    """A clean CSV: a time every second, and readings with four decimals."""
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


def read_once(reader: str, path: str, dates: str) -> None:
    """Leaves its times, and a mean to compare, beside the file."""
    wall, cpu = time.perf_counter(), time.process_time()
    if reader == "pandas":
        # pandas is fastest on ISO dates when it is told no format.
        spelling = None if dates == "iso" else _DATES[dates]
        frame = pd.read_csv(path, parse_dates=["time"], date_format=spelling)
        mean, last = frame["signal0"].mean(), frame["time"].iloc[-1].isoformat()
    elif reader == "zoo.read":
        table = zoo.read(path)
        assert isinstance(table, zoo.SignalTable) and table.times is not None
        mean, last = table.values[:, 0].mean(), table.times[-1].isoformat()
    else:
        with open_table(path) as chunks:
            found = describe_table(chunks)
        mean, last = found["signals"]["signal0"]["mean"], found["last"]
    spent = {"seconds": time.perf_counter() - wall, "cpu_s": time.process_time() - cpu}
    Path(f"{path}.json").write_text(json.dumps([spent, f"{mean:.8f} {last}"]))


def measure(path: Path, dates: str, repeats: int) -> pd.DataFrame:
    """The best of some runs, each in a new process."""
    runs, answers = [], set()
    for reader in ("pandas", "zoo.read", "zoo inspect") * repeats:
        call = f"read_once({reader!r}, {str(path)!r}, {dates!r})"
        _, peak = seconds_and_peak_megabytes(
            f"from experiments.benchmarks.reading import read_once; {call}"
        )
        spent, answer = json.loads(Path(f"{path}.json").read_text())
        runs.append({"reader": reader, **spent, "peak_mb": round(peak)})
        answers.add(answer)
    if len(answers) > 1:
        raise RuntimeError(f"the readers disagree: {answers}")
    best = pd.DataFrame(runs).groupby("reader", sort=False).min()
    best["ratio"] = best["seconds"] / best["seconds"]["pandas"]
    best["cpu_ratio"] = best["cpu_s"] / best["cpu_s"]["pandas"]
    return best.reset_index()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "plant.csv"
        for rows in map(int, flags.FLAGS.rows):
            for dates in _DATES:
                write_table(path, rows, dates)
                title = f"{rows:,} rows, {dates} dates, {path.stat().st_size / 1e6:.0f} MB"
                running.show(title, measure(path, dates, flags.FLAGS.repeats))


if __name__ == "__main__":
    flags.DEFINE_list("rows", "1000000,10000000", "The lengths of the tables.")
    flags.DEFINE_integer("repeats", 3, "Runs of each reader.", 1)
    running.run(main)
