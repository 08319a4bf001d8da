"""Our image detectors and anomalib's, on the infrared PV modules.

Each row on test.csv has a process of its own, so that it has its own peak of memory.
"""

import dataclasses
import json
import multiprocessing
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.metrics import average_precision_score, roc_auc_score

import zoo
from experiments.benchmarks.timing import measure_peak_megabytes
from experiments.supcon import read_splits
from zoo.utils.files import JsonDict

Trial = tuple[str, JsonDict]  # a detector's name and its settings

_SCRIPT = Path(__file__).with_name("anomalib_peers.py")
_PLAIN_IMAGES = {"context": 0, "fixed_camera": False, "steps": 1000}
_NEEDED: dict[str, JsonDict] = {  # for images with no times
    "pca": {"use_time": False},
    "autoencoder": _PLAIN_IMAGES,
    "glow": _PLAIN_IMAGES,
}
_EARLY = ["layer1", "layer2"]
# `zoom` enlarges the 40 by 24 images. PatchCore's time grows with its fourth power, so larger
# images get a smaller bank.
_CANDIDATES: list[Trial] = [
    ("PaDiM", {"zoom": 1}),
    ("PaDiM", {"zoom": 2}),
    ("PaDiM", {"zoom": 4, "most_images": 1500}),
    ("PatchCore", {"zoom": 1, "coreset_sampling_ratio": 0.01}),
    ("PatchCore", {"zoom": 1, "coreset_sampling_ratio": 1}),
    ("PatchCore", {"zoom": 1, "coreset_sampling_ratio": 1, "most_images": 1000, "layers": _EARLY}),
    ("PatchCore", {"zoom": 2, "coreset_sampling_ratio": 1, "most_images": 600}),
    ("PatchCore", {"zoom": 4, "coreset_sampling_ratio": 1, "most_images": 150}),
]
_BEST_CANDIDATES = [_CANDIDATES[0], _CANDIDATES[5]]  # the best of each


@dataclasses.dataclass(frozen=True)
class Study:
    data: Path
    seed: int
    quick: bool
    anomalib: str | None = None  # an interpreter
    saved: str | None = None  # SupCon's folder

    def splits(self) -> list[zoo.ImageSet]:
        return [split[:: 40 if self.quick else 1] for split in read_splits(self.data)]


def _measure(trial: Trial, judged: zoo.ImageSet, scores: ArrayLike, **costs: float) -> JsonDict:
    name, settings = trial
    return {
        "method": ", ".join([name, *(f"{key}={value}" for key, value in settings.items())]),
        "auroc": roc_auc_score(judged.labels, scores),
        "average_precision": average_precision_score(judged.labels, scores),
    } | costs


def _fit(study: Study, trial: Trial, train: zoo.ImageSet) -> zoo.Model:
    name, settings = trial
    if name == "supcon":
        detector = zoo.SupCon(widths=(8, 8), steps=20) if study.quick else zoo.SupCon()
        return zoo.fit(detector, train, seed=study.seed, max_minutes=15)
    settings = _NEEDED[name] | settings
    if study.quick and "steps" in settings:
        settings["steps"] = 10
    normal = train[np.asarray(train.labels) == 0]
    return zoo.fit(zoo.make_detector(name, settings=settings), normal, seed=study.seed)


def _run_detector(
    study: Study, trial: Trial, train: zoo.ImageSet, judged: zoo.ImageSet
) -> JsonDict:
    saved, began = study.saved if trial[0] == "supcon" else None, time.process_time()
    model = zoo.load(saved) if saved else _fit(study, trial, train)
    fitted = time.process_time()
    scores = zoo.score(model, judged).score
    fit_s, score_s = np.nan if saved else fitted - began, time.process_time() - fitted
    return _measure(trial, judged, scores, fit_s=fit_s, score_s=score_s)


def _run_on_test_set(study: Study, trial: Trial) -> JsonDict:
    train, _, test = study.splits()
    return _run_detector(study, trial, train, test) | {"peak_MB": measure_peak_megabytes()}


def _run_in_new_process(study: Study, trial: Trial) -> JsonDict:
    """Runs a trial in a process with no compiled code, so that its times include compiling."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_on_test_set, study, trial).result()


def run_anomalib(
    study: Study, trials: list[Trial], train: zoo.ImageSet, judged: zoo.ImageSet
) -> list[JsonDict]:
    """Runs trials in anomalib's environment, on the pixels that our reader decoded."""
    if not study.anomalib:
        return []
    with tempfile.TemporaryDirectory() as name:
        folder, size = Path(name), train.pixels.sizes[train.indices[0]].tolist()
        for file, images in {
            "normal": train[np.asarray(train.labels) == 0],
            "judged": judged,
        }.items():
            np.save(folder / f"{file}.npy", images.pixels.batch(images.indices, *size))
        arguments = [{"name": name, "seed": study.seed} | settings for name, settings in trials]
        (folder / "trials.json").write_text(json.dumps(arguments))
        # -I keeps the script's neighbours, and our environment, off its path.
        command = [study.anomalib, "-I", str(_SCRIPT), str(folder)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            cause = (done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1]
            raise zoo.InputError(
                f"{study.anomalib} could not run {_SCRIPT.name} ({cause}): --help says how to "
                "make its environment"
            )
        results = json.loads((folder / "results.json").read_text())
    return [
        _measure(trial, judged, **result) for trial, result in zip(trials, results, strict=True)
    ]


def search(study: Study) -> pd.DataFrame:
    """Runs the trials that chose anomalib's settings, on a third of calibration.csv."""
    train, calibration, _ = study.splits()
    rows = run_anomalib(study, _CANDIDATES, train, calibration[::3])
    return pd.DataFrame(rows).drop(columns="peak_MB", errors="ignore")


def run_unsupervised(study: Study) -> list[JsonDict]:
    train, _, test = study.splits()
    rows = [row for trial in _BEST_CANDIDATES for row in run_anomalib(study, [trial], train, test)]
    return rows + [_run_in_new_process(study, (name, {})) for name in _NEEDED]


def run_supervised(study: Study) -> JsonDict:
    return _run_in_new_process(study, ("supcon", {})) | {"method": "supcon, with labels"}
