"""ConvLSTM, GLOW and their baselines on simulated receivers: `python -m experiments.receiver`.

With --data, the infrared PV modules, it also tries the plain image models on real pixels.
"""

import dataclasses
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from absl import flags
from matplotlib.axes import Axes
from sklearn.metrics import average_precision_score, roc_auc_score

import zoo
from experiments import common
from experiments.supcon import read_splits
from zoo import api
from zoo.simulate import receiver

FLAGS = flags.FLAGS
_PARTS = ("defaults", "baselines", "ablations", "paper", "real")
_BASELINES = ("time_of_day", "frame_mean", "frame_max", "frame_std", "pca", "autoencoder")
_ABLATIONS: dict[str, dict[str, object]] = {
    "default": {},
    "no gap": {"use_gap": False},
    "no time since the start": {"use_elapsed": False},
    "K = 5": {"context": 5},
    "K = 0": {"context": 0},
    "no made-up lasting faults": {"lasting_faults": False},
    "plain squared error": {"error": "plain"},
}
_LASTING, _RETURN = 10, 5  # frames


class Plant(NamedTuple):
    train: zoo.ImageSet
    calibration: zoo.ImageSet
    test: zoo.ImageSet
    phases: pd.Series


@dataclasses.dataclass(frozen=True)
class Study:
    """The choices that all of this runner's experiments share."""

    seed: int
    quick: bool
    out: Path

    def simulate(self, site: str) -> Plant:
        days, size = (3, (16, 32)) if self.quick else (None, None)
        names = ("train", "calibration", "test")
        splits = [receiver.record(site, name, self.seed, days, size) for name in names]
        train, calibration, test = (split.images() for split in splits)
        return Plant(train, calibration, test, splits[-1].manifest["phase"])

    def fit(
        self,
        name: str,
        data: zoo.ImageSet,
        max_steps: int | None = None,
        settings: dict[str, object] | None = None,
    ) -> zoo.Model:
        detector = zoo.make_detector(name, settings=settings)
        if (steps := 10 if self.quick else max_steps) and isinstance(detector, zoo.Trainable):
            detector = zoo.make_detector(name, settings=(settings or {}) | {"steps": steps})
        return zoo.fit(detector, data, seed=self.seed, max_minutes=10)


def measure_quality(table: pd.DataFrame, phases: pd.Series) -> dict[str, float]:
    """Returns AUROC by phase, and alarm rates late in a fault, just after one, and otherwise."""
    faulty, alarm, middle = table.label == 1, table.decision == "anomalous", phases == "middle"
    alarm = alarm.where(table.decision != "review").astype(float)  # no threshold gives no rate
    by_day = faulty.groupby(table.group)
    lasting = by_day.transform(lambda day: day.rolling(_LASTING + 1).min() == 1)
    returned = ~faulty & by_day.transform(lambda day: day.rolling(_RETURN + 1, 1).max() == 1)
    return {
        "auroc": roc_auc_score(faulty, table.score),
        "middle": roc_auc_score(faulty[middle], table.score[middle]),
        "start_end": roc_auc_score(faulty[~middle], table.score[~middle]),
        "aupr": average_precision_score(faulty, table.score),
        "lasting_alarms": alarm[lasting].mean(),
        "return_alarms": alarm[returned].mean(),
        "false_alarms": alarm[~faulty].mean(),
    }


def _measure_calibrated(model: zoo.Model, plant: Plant, table: pd.DataFrame) -> dict[str, float]:
    known = zoo.score(model, plant.calibration)
    decisions = zoo.calibrate(known.score, known.label, {"fpr": 0.1}).decide(table.score)
    return {
        "xltt_fpr": np.mean(decisions[table.label == 0] == 1),
        "xltt_fnr": np.mean(decisions[table.label == 1] == 0),
    }


def run_defaults(study: Study, sites: list[str]) -> pd.DataFrame:
    rows = []
    with common.save_figure(study.out / "a_test_day.png", 2, sharex=True) as axes:
        for site in sites:
            plant = study.simulate(site)
            for name, plot in zip(("convlstm", "glow"), axes, strict=True):
                began, model = time.monotonic(), study.fit(name, plant.train)
                minutes, models = (time.monotonic() - began) / 60, {name: model}
                for measure in ("likelihood", "latent") if name == "glow" else ():
                    models[f"glow, {measure}"] = _switch_measure(model, measure)
                for method, one in models.items():
                    table = zoo.score(one, plant.test)
                    found = measure_quality(table, plant.phases) | _measure_calibrated(
                        one, plant, table
                    )
                    rows.append({"plant": site, "method": method, "minutes": minutes} | found)
                    if site == sites[0] and one is model:
                        _draw_day(plot, table, name)
    return pd.DataFrame(rows)


def _switch_measure(model: zoo.Model, measure: str) -> zoo.Model:
    """Returns GLOW with the same weights and another score, without the old score's threshold."""
    detector = dataclasses.replace(model.detector, measure=measure)  # type: ignore[type-var]
    return dataclasses.replace(model, detector=detector, thresholds=None)


def _draw_day(axes: Axes, table: pd.DataFrame, name: str) -> None:
    day = table[table.group == table.group[0]]
    axes.semilogy(day.time, day.score, color="grey")
    axes.scatter(day.time, day.score, 9, np.where(day.label == 1, "red", "grey"))
    axes.set(ylabel=f"{name} (red: faults)")


def run_baselines(study: Study, sites: list[str]) -> pd.DataFrame:
    rows = []
    for site in sites:
        plant = study.simulate(site)
        for name in _BASELINES:
            table = zoo.score(study.fit(name, plant.train, 1000), plant.test)
            rows.append({"plant": site, "method": name} | measure_quality(table, plant.phases))
    return pd.DataFrame(rows)


def run_ablations(study: Study, site: str) -> pd.DataFrame:
    plant, rows = study.simulate(site), []
    for name, settings in _ABLATIONS.items():
        table = zoo.score(study.fit("convlstm", plant.train, 500, settings), plant.test)
        rows.append({"convlstm": name} | measure_quality(table, plant.phases))
    return pd.DataFrame(rows)


def run_paper_networks(study: Study) -> pd.DataFrame:
    """Checks that the published networks' loss falls on one batch of full-size frames."""
    day, rows = receiver.record("a", seed=study.seed, days=1, shrink=1).images(), []
    for name, cls in (("convlstm", zoo.ConvLSTM), ("glow", zoo.Glow)):
        detector = cls.paper()
        model = api.start(detector, day, seed=study.seed)
        batch = model.batch(day[: detector.plan().batch_size])
        state = detector.paced(model.state, jax.numpy.float32(0.5))
        update, losses = jax.jit(detector.update), []
        for _ in range(2 if study.quick else 12):
            state, info = update(state, batch)
            losses.append(float(info.loss))
        rows.append({"method": name, "steps": len(losses), "first": losses[0], "last": losses[-1]})
    return pd.DataFrame(rows)


def run_pv_modules(study: Study, data: Path) -> pd.DataFrame:
    train, _, test = (split[:: 20 if study.quick else 1] for split in read_splits(data))
    rows = []
    for name in ("glow", "autoencoder"):
        model = study.fit(
            name, train[np.asarray(train.labels) == 0], 1000, {"context": 0, "fixed_camera": False}
        )
        for measure in ("combined", "likelihood", "latent") if name == "glow" else ("",):
            table = zoo.score(_switch_measure(model, measure) if measure else model, test)
            auroc = roc_auc_score(table.label, table.score)
            rows.append({"method": f"{name} {measure}".strip(), "auroc": auroc})
    return pd.DataFrame(rows)


def run(study: Study, parts: list[str], sites: list[str], data: str | None) -> None:
    common.check_parts(parts, _PARTS)
    experiments = {
        "defaults": ("simulated_defaults", lambda: run_defaults(study, sites)),
        "baselines": ("simulated_baselines", lambda: run_baselines(study, sites)),
        "ablations": ("simulated_ablations", lambda: run_ablations(study, sites[0])),
        "paper": ("published_networks", lambda: run_paper_networks(study)),
        "real": ("real_modules", lambda: run_pv_modules(study, Path(str(data)))),
    }
    # The test days have faults, and so have drifted; and a day's frames are not independent.
    with warnings.catch_warnings(action="ignore", category=zoo.InputWarning):
        for part in parts:
            if part != "real" or data:
                name, experiment = experiments[part]
                common.save_table(study.out, name, experiment())


def main() -> None:
    study = Study(FLAGS.seed, FLAGS.size == "quick", Path(FLAGS.out))
    run(study, FLAGS.parts, FLAGS.sites, FLAGS.data)


if __name__ == "__main__":
    flags.DEFINE_list("parts", list(_PARTS), "Which experiments to run.")
    flags.DEFINE_list("sites", ["a", "b"], "The simulated plants.")
    common.run(main, "receiver", "The infrared PV modules: a folder or a zip.", data_required=False)
