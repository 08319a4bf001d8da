"""AID beside river's HalfSpaceTrees: `python -m experiments.benchmarks.aid`."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import zoo
from experiments import running
from experiments.benchmarks.measuring import first_and_best, seconds_and_peak_megabytes
from zoo import csv_writer, files
from zoo.data.tables import read_table
from zoo.streams import SignalStream

_REPLAY_ROWS = 100_000
_SINGLE_ROWS = 3000


def _readings(rows: int, signals: int, first_row: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(first_row)
    values = 0.5 + 0.05 * (rng.normal(size=(rows, 1)) + rng.normal(size=(rows, signals)))
    times = pd.to_datetime(1.7e9 + first_row + np.arange(rows), unit="s")
    return pd.DataFrame(values.round(5), times, [f"s{i}" for i in range(signals)])


def speed(signals: int) -> dict[str, float]:
    """Microseconds to judge and learn a row. Ours include limits in units, and the root cause."""
    from river.anomaly import HalfSpaceTrees

    frame = _readings(_REPLAY_ROWS, signals)
    data, records = read_table(frame), frame[:_SINGLE_ROWS].to_dict("records")
    trees = HalfSpaceTrees(seed=0)

    def river_rows() -> None:
        for record in records:
            trees.score_one(record)
            trees.learn_one(record)

    first, replay = first_and_best(lambda: zoo.watch(zoo.AID(), data))
    stream = SignalStream(zoo.fit(zoo.AID(), data[:5000]), learn=True)
    rows = iter([data[i : i + 1] for i in range(5000, 5000 + 6 * _SINGLE_ROWS)])

    def live_rows() -> None:
        for _ in range(_SINGLE_ROWS):
            stream.push(next(rows))

    live, river = (first_and_best(work)[1] / _SINGLE_ROWS for work in (live_rows, river_rows))
    return {
        "signals": signals,
        "river_us": 1e6 * river,
        "replay_us": 1e6 * replay / _REPLAY_ROWS,
        "replay_rate_ratio": river * _REPLAY_ROWS / replay,
        "live_us": 1e6 * live,
        "live_time_ratio": live / river,
        "compile_s": first - replay,
    }


def memory(rows: int) -> dict[str, float]:
    """`zoo watch` on a file of 8 signals, with its report."""
    with tempfile.TemporaryDirectory() as name:
        folder, chunk = Path(name), 250_000
        with files.replacing(folder / "data.csv") as file:
            for first in range(0, rows, chunk):
                csv_writer.append(file, _readings(chunk, 8, first).reset_index(names="time"))
        arguments = ["watch", str(folder / "data.csv"), f"--out={folder}"]
        code = f"from experiments.cli.main import main; assert main({arguments!r}) == 0"
        seconds, peak = seconds_and_peak_megabytes(code)
        report = (folder / "report.html").stat().st_size / 2**20
    return {"rows": rows, "seconds": seconds, "peak_MB": peak, "report_MB": report}


def main() -> None:
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # as the `zoo` command does
    running.show("speed", pd.DataFrame(map(speed, (8, 60))))
    running.show("memory", pd.DataFrame(map(memory, (1_000_000, 10_000_000))))


if __name__ == "__main__":
    running.run(main)
