"""The headline figures over three seeds: `python -m experiments.headlines --data=PATH`.

PATH is the infrared PV modules; without it, SupCon is left out. AID draws nothing at random, so
its figures are those of `experiments.aid`.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from absl import flags

import zoo
from experiments import common, leak, receiver, supcon

FLAGS = flags.FLAGS
_PARTS = ("supcon", "receiver", "leak")
_SEEDS = 3

Figures = Iterator[tuple[str, float]]


def _supcon(seed: int, quick: bool, out: Path, data: Path) -> Figures:
    supcon.run(data, out, seed, quick, ["real"], None)
    table = pd.read_csv(out / "real_modules.csv", index_col="data")
    yield "supcon, AUROC", table.auroc["test.csv"]
    yield "supcon, false alarms by xLTT", table.false_alarm_rate["test.csv, xLTT"]
    yield "supcon, missed by xLTT", table.missed_alarm_rate["test.csv, xLTT"]


def _receiver(seed: int, quick: bool, out: Path) -> Figures:
    study = receiver.Study(seed, quick, out)
    table = receiver.run_defaults(study, ["a"])
    common.save_table(out, "simulated_defaults", table)
    for name in ("convlstm", "glow"):
        yield f"{name}, AUROC", table.set_index("method").auroc[name]
    plant = study.simulate("a")
    scores = zoo.score(study.fit("pca", plant.train), plant.test)
    yield "pca, AUROC", receiver.measure_quality(scores, plant.phases)["auroc"]


def _leak(seed: int, quick: bool) -> Figures:
    detectors = {name: zoo.make_detector(name) for name in ("esn", "majority_residual")}
    table = leak.watch_scenes(detectors, 1 if quick else 10, seed, True, False, noises=(0.1,))
    for rates in leak.measure_rates(table).itertuples():
        yield f"{rates.detector} at 10% noise, false alarms", rates.FPR / 100
        yield f"{rates.detector} at 10% noise, missed", rates.FNR / 100


def run(data: str | None, out: Path, first_seed: int, quick: bool, parts: list[str]) -> None:
    common.check_parts(parts, _PARTS)
    rows = []
    with warnings.catch_warnings(action="ignore", category=zoo.InputWarning):
        for part in (part for part in parts if data or part != "supcon"):
            for seed in range(first_seed, first_seed + _SEEDS):
                folder = out / f"seed-{seed}"
                figures = {
                    "supcon": _supcon(seed, quick, folder, Path(str(data))),
                    "receiver": _receiver(seed, quick, folder),
                    "leak": _leak(seed, quick),
                }[part]
                rows += [{"figure": name, "seed": seed, "value": value} for name, value in figures]
    by_seed = pd.DataFrame(rows, columns=["figure", "seed", "value"])
    common.save_table(out, "by_seed", by_seed)
    summary = by_seed.groupby("figure", sort=False).value.agg(["mean", "std", "min", "max"])
    common.save_table(out, "headlines", summary.reset_index())
    with common.save_figure(out / "headlines.png") as (axes,):
        axes.plot(by_seed.value, by_seed.figure, "o", alpha=0.6)
        axes.set(xlabel="a dot for each seed")


def main() -> None:
    run(FLAGS.data, Path(FLAGS.out), FLAGS.seed, FLAGS.size == "quick", FLAGS.parts)


if __name__ == "__main__":
    flags.DEFINE_list("parts", list(_PARTS), "Which figures to measure.")
    common.run(
        main, "headlines", "The infrared PV modules: a folder or a zip.", data_required=False
    )
