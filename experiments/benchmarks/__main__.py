"""Every benchmark: `python -m experiments.benchmarks`. Run it on an idle machine.

Prints the steady time of an item, the rate over the fastest peer's, the time to compile, and peak
memory. With --data it also compares quality on the public data.
"""

import importlib
import sys
import tempfile
from pathlib import Path

import pandas as pd
from absl import flags

from experiments import common
from experiments.benchmarks import quality, timing

FLAGS = flags.FLAGS
_SPEED_PARTS = ("aid", "fleet", "xltt", "supcon", "receiver", "esn", "reading")
_PARTS = (*_SPEED_PARTS, "quality")


def measure_speed(parts: list[str], quick: bool) -> pd.DataFrame:
    tables = []
    for part in parts:
        with tempfile.TemporaryDirectory() as folder:
            module = importlib.import_module(f"experiments.benchmarks.{part}")
            for benchmark in module.list_benchmarks(quick, Path(folder)):
                print(f"{part}: {benchmark.work}", file=sys.stderr)
                table = timing.run(benchmark)
                tables.append(table.assign(is_ours=table.by.isin(benchmark.ours)))
    return pd.concat(tables, ignore_index=True)


def draw(table: pd.DataFrame, path: Path) -> None:
    ours = table[table.is_ours].dropna(subset="rate_over_peer")[::-1]
    with common.save_figure(path) as (axes,):
        axes.figure.set_figheight(1.5 + 0.25 * len(ours))
        names = ours.work + ": " + ours.by
        axes.barh(names, ours.rate_over_peer - 1, left=1)
        axes.set(xscale="log", xlabel="rate over the fastest peer's")


def main() -> None:
    common.check_parts(FLAGS.parts, _PARTS)
    out, quick = Path(FLAGS.out), FLAGS.size == "quick"
    if parts := [part for part in FLAGS.parts if part in _SPEED_PARTS]:
        table = measure_speed(parts, quick)
        common.save_table(out, "speed", table.drop(columns="is_ours"))
        draw(table, out / "speed.png")
    if "quality" in FLAGS.parts and not FLAGS.data:
        print("\nFor quality beside river and anomalib, give --data.")
    elif "quality" in FLAGS.parts:
        quality.run(list(quality.DEFAULT_PARTS))


if __name__ == "__main__":
    quality.define_flags()
    flags.DEFINE_list("parts", list(_PARTS), "Which benchmarks to run.")
    common.run(main, "benchmarks", "The public data sets, for quality.", data_required=False)
