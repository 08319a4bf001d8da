"""SupCon on real and simulated PV modules: `python -m experiments.supcon --data=PATH`.

PATH is a folder or a zip with train.csv, calibration.csv and test.csv.
"""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from absl import flags

import zoo
from experiments import common
from zoo.metrics import compute_metrics
from zoo.readers.images import read_images
from zoo.simulate import pv

FLAGS = flags.FLAGS
# These classes are left out of training in one comparison. Each has a related class that stays in.
UNKNOWN = ("Cell-Multi", "Diode-Multi", "Hot-Spot", "Soiling", "Vegetation")
_SET = "InfraredSolarModules"
ZIP = f"{_SET}.zip"
_PARTS = ("real", "comparisons", "plants")
_RISKS = {"fpr": 0.05, "fnr": 0.1}


def find_modules(data: Path) -> Path | None:
    """Returns the modules' zip or unpacked folder, given itself or a folder above it."""
    if data.suffix == ".zip" and data.is_file():
        return data
    if folder := common.find_folder(data, ZIP, ["pv_modules"]):
        return folder / ZIP
    return common.find_folder(data, "train.csv", [_SET, "pv_modules", f"pv_modules/{_SET}"])


def read_splits(data: Path) -> list[zoo.ImageSet]:
    """Returns the training, calibration and test sets that `find_modules` finds."""
    root = find_modules(data) or data
    root = root / _SET if root.suffix == ".zip" else root
    return [read_images(root / f"{name}.csv") for name in ("train", "calibration", "test")]


def _measure_quality(table: pd.DataFrame) -> dict[str, float]:
    metrics = compute_metrics(table)
    names = ("auroc", "average_precision", "false_alarm_rate", "missed_alarm_rate", "review_rate")
    return {name: metrics[name] for name in names}


def run_real_modules(
    model: zoo.Model, calibration: zoo.ImageSet, test: zoo.ImageSet, out: Path
) -> None:
    known = zoo.score(model, calibration)
    cut = zoo.calibrate(known.score, known.label, _RISKS, delta=0.1)
    table = zoo.score(model, test)
    names = np.array(["normal", "anomalous", "review"])
    calibrated = table.assign(decision=names[cut.decide(table.score)])
    tables = {"calibration.csv": known, "test.csv": table, "test.csv, xLTT": calibrated}
    rows = [{"data": name, **_measure_quality(part)} for name, part in tables.items()]
    common.save_table(out, "real_modules", pd.DataFrame(rows))
    recall = pd.DataFrame(compute_metrics(table)["recall_by_class"]).T
    common.save_table(out, "recall_by_class", recall.rename_axis("class").reset_index())
    with common.save_figure(out / "scores.png") as (axes,):
        for label, scores in table.groupby("label").score:
            name = "faulty" if label == 1 else "normal"
            axes.hist(scores, 50, range=(0, 1), log=True, alpha=0.6, label=name)
        axes.axvspan(*np.clip([cut.low, cut.high], 0, 1), color="orange", alpha=0.2, label="review")
        axes.set(xlabel="score on test.csv", ylabel="modules")
        axes.legend()


def run_comparisons(
    detector: zoo.SupCon, train: zoo.ImageSet, test: zoo.ImageSet, seed: int
) -> pd.DataFrame:
    """Compares with a classifier, and with five classes left out, at equal steps."""
    shared = {name: getattr(detector, name) for name in ("steps", "widths")}
    if train.classes is None or test.classes is None:
        raise zoo.InputError(f"{train.source} has no `class` column: leave out this part")
    rows, unknown = [], np.isin(test.classes, UNKNOWN) | (test.labels == 0)
    fewer = train[~np.isin(train.classes, UNKNOWN)]
    runs = {
        "supcon": (detector, train),
        "cross_entropy": (zoo.make_detector("cross_entropy", settings=shared), train),
        "supcon, five classes left out": (detector, fewer),
    }
    for name, (method, data) in runs.items():
        table = zoo.score(zoo.fit(method, data, seed=seed), test)
        of_five = compute_metrics(table[unknown])["auroc"]
        rows.append({"method": name, **_measure_quality(table), "auroc_of_the_five": of_five})
    return pd.DataFrame(rows)


def run_plant_to_plant(detector: zoo.SupCon, plants: int, modules: int, seed: int) -> pd.DataFrame:
    """Trains on each plant, and returns the AUROC on a second flight over every plant."""
    with tempfile.TemporaryDirectory() as folder:
        sources, targets = (
            read_images(pv.write(Path(folder) / str(flight), 2 * seed + flight, plants, modules))
            for flight in range(2)
        )
        rows = []
        for site in pd.unique(sources.sites):
            model = zoo.fit(detector, sources[sources.sites == site], seed=seed)
            by_site = zoo.score(model, targets).groupby("site")
            rows.append(
                {"source": site} | {name: compute_metrics(t)["auroc"] for name, t in by_site}
            )
    return pd.DataFrame(rows)


def run(data: Path, out: Path, seed: int, quick: bool, parts: list[str], saved: str | None) -> None:
    common.check_parts(parts, _PARTS)
    detector = zoo.SupCon(widths=(8, 8), steps=20) if quick else zoo.SupCon()

    def shorten(steps: int) -> zoo.SupCon:
        return dataclasses.replace(detector, steps=min(steps, detector.steps))

    if {"real", "comparisons"} & set(parts):
        train, calibration, test = (split[:: 20 if quick else 1] for split in read_splits(data))
    if "real" in parts:
        model = zoo.load(saved) if saved else zoo.fit(detector, train, seed=seed, max_minutes=15)
        run_real_modules(model, calibration, test, out)
    if "comparisons" in parts:
        common.save_table(out, "equal_budgets", run_comparisons(shorten(2000), train, test, seed))
    if "plants" in parts:
        table = run_plant_to_plant(shorten(400), *((2, 20) if quick else (4, 300)), seed)
        common.save_table(out, "simulated_plants", table)


def main() -> None:
    quick = FLAGS.size == "quick"
    run(Path(FLAGS.data), Path(FLAGS.out), FLAGS.seed, quick, FLAGS.parts, FLAGS.model)


if __name__ == "__main__":
    flags.DEFINE_list("parts", list(_PARTS), "Which experiments to run.")
    flags.DEFINE_string("model", None, "What `zoo fit` made of train.csv, in place of a new fit.")
    common.run(main, "supcon", "The infrared modules: a folder or a zip.")
