"""Each detector's settings, and its run: train, calibrate, save, and judge the test data."""

import contextlib
import multiprocessing
import signal
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import zoo
from zoo.cli.demo.plant import Asset
from zoo.cli.process import configure_process, prefer_fast_compilation
from zoo.inference import FrameStream, make_stream
from zoo.inference.alarm_frames import AlarmFrame
from zoo.report.gallery import rank_modules
from zoo.report.outputs import write_outputs

_DELTA = 0.1
_SLOWEST_FIRST = ("glow", "supcon", "convlstm", "esn", "aid")
# The demo replaces the default threshold, and its report speaks of dependence and of drift.
_ANSWERED = "default threshold|neighbouring scores|the scores have drifted"


class Job(NamedTuple):
    """A detector, its asset's name, and `zoo.calibrate`'s arguments."""

    detector: zoo.Detector
    asset: str
    risks: dict[str, float]
    grid: np.ndarray | None = None


# The networks are smaller than their defaults.
_FORECASTING: dict[str, Any] = {"context": 5, "batch_size": 46, "steps": 600}
JOBS = {
    "aid": Job(zoo.AID(window="6d"), "pump", {"fpr": 0.001, "fnr": 0.1}),
    "supcon": Job(
        zoo.SupCon(widths=(8, 16, 32), batch_size=32, steps=700, k=30),
        "modules",
        {"fpr": 0.03, "fnr": 0.1},
    ),
    "convlstm": Job(zoo.ConvLSTM(**_FORECASTING), "receiver", {"fpr": 0.02, "fnr": 0.1}),
    "glow": Job(zoo.Glow(blocks=2, flows=1, **_FORECASTING), "receiver", {"fpr": 0.02, "fnr": 0.1}),
    # With no leak to calibrate on, xLTT takes the lowest cut that passes: none is below ESN's own.
    "esn": Job(zoo.ESN(), "joint", {"fpr": 0.02}, np.geomspace(1, 100, 256)),
}


class Run(NamedTuple):
    """A calibrated detector's work on the test data.

    Attributes:
      name: The detector's.
      asset: What it watched.
      thresholds: What it decided by.
      data: The test data.
      table: Its scores.csv.
      scenes: For a fixed camera, the worst frame of each alarm.
    """

    name: str
    asset: Asset
    thresholds: zoo.Thresholds
    data: Any
    table: pd.DataFrame
    scenes: list[AlarmFrame]

    @property
    def samples(self) -> pd.DataFrame:
        """A row for each decision."""
        return _samples(self.table)


def run_all(assets: Mapping[str, Asset], out: Path, seed: int) -> Iterator[Run]:
    """As they end. The three networks train at once, since each keeps only one core busy."""
    with ProcessPoolExecutor(3, multiprocessing.get_context("spawn"), _start_worker) as pool:
        names = {
            pool.submit(_work, name, assets[JOBS[name].asset], out / name, seed): name
            for name in _SLOWEST_FIRST
        }
        for ended in as_completed(names):
            name, (cut, scenes) = names[ended], ended.result()
            table = pd.read_csv(out / name / "scores.csv", float_precision="round_trip")
            if "time" in table:
                table["time"] = pd.to_datetime(table["time"])
            asset = assets[JOBS[name].asset]
            yield Run(name, asset, cut, zoo.read(asset.file("test")), table, scenes)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it with no traceback
    jax.config.update("jax_platforms", "cpu")  # an accelerator serves one process
    configure_process()
    prefer_fast_compilation()


def _work(
    name: str, asset: Asset, folder: Path, seed: int
) -> tuple[zoo.Thresholds, list[AlarmFrame]]:
    """Leaves in `folder` the model, a log, and all that `zoo score` writes."""
    job = JOBS[name]
    folder.mkdir(exist_ok=True)
    with (
        (folder / "training.log").open("w", encoding="utf-8") as log,
        contextlib.redirect_stderr(log),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", _ANSWERED, zoo.InputWarning)
        model = zoo.fit(job.detector, asset.file("train"), seed=seed)
        known = _samples(zoo.score(model, asset.file("calibration")))
        cut = zoo.calibrate(known["score"], known["label"], job.risks, _DELTA, grid=job.grid)
        model = model.with_thresholds(cut)
        zoo.save(model, folder / "model")
        data, stream = zoo.read(asset.file("test")), make_stream(model, learn=False)
        write_outputs(stream, [data], folder, f"{asset.title} (simulated), by {name}")
    return cut, stream.alarm_frames.list_candidates() if isinstance(stream, FrameStream) else []


def _samples(table: pd.DataFrame) -> pd.DataFrame:
    """The views of a module share its score, and count once."""
    return rank_modules(table) if "view_score" in table else table
