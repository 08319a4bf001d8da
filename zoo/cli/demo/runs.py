"""Trains, calibrates and saves each of the demo's detectors, and scores the test data."""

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
from zoo.data.modality import Data
from zoo.inference import FrameStream, make_stream
from zoo.inference.alarm_frames import AlarmFrame
from zoo.report.gallery import rank_modules
from zoo.report.outputs import write_outputs

_DELTA = 0.1
_SLOWEST_FIRST = ("glow", "supcon", "convlstm", "esn", "aid")
# The demo replaces the default threshold, and its report itself covers dependence and drift.
_IGNORED_WARNINGS = "default threshold|neighbouring scores|the scores have drifted"


class Job(NamedTuple):
    """One detector to train and calibrate.

    Attributes:
      detector: Its settings.
      asset: The name of the asset that it watches.
      risks: The limits for `zoo.calibrate`.
      grid: The candidate thresholds for `zoo.calibrate`, if not the default ones.
    """

    detector: zoo.Detector
    asset: str
    risks: dict[str, float]
    grid: np.ndarray | None = None


# The networks are smaller than their defaults, so that the demo takes only minutes.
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
    # With no leak to calibrate on, xLTT takes the lowest threshold that passes, so the grid
    # starts at ESN's own.
    "esn": Job(zoo.ESN(), "joint", {"fpr": 0.02}, np.geomspace(1, 100, 256)),
}


class Run(NamedTuple):
    """A calibrated detector's results on the test data.

    Attributes:
      name: The detector's name.
      asset: The asset that it watched.
      thresholds: Its calibrated thresholds.
      data: The test data.
      table: Its scores.csv.
      alarm_frames: For a fixed camera, the worst frame of each episode.
    """

    name: str
    asset: Asset
    thresholds: zoo.Thresholds
    data: Data
    table: pd.DataFrame
    alarm_frames: list[AlarmFrame]

    @property
    def samples(self) -> pd.DataFrame:
        """The rows of `table`, but only one for all views of a module."""
        return _to_samples(self.table)


def run_all(assets: Mapping[str, Asset], out: Path, seed: int) -> Iterator[Run]:
    """Runs all `JOBS` in worker processes, and yields each run as it ends.

    The three networks train at once, since each keeps only one core busy.

    Args:
      assets: The result of `plant.simulate`.
      out: The folder in which each detector gets a subfolder.
      seed: The seed for training.
    """
    with ProcessPoolExecutor(3, multiprocessing.get_context("spawn"), _start_worker) as pool:
        names = {
            pool.submit(_run_job, name, assets[JOBS[name].asset], out / name, seed): name
            for name in _SLOWEST_FIRST
        }
        for future in as_completed(names):
            name, (thresholds, alarm_frames) = names[future], future.result()
            table = pd.read_csv(out / name / "scores.csv", float_precision="round_trip")
            if "time" in table:
                table["time"] = pd.to_datetime(table["time"])
            asset = assets[JOBS[name].asset]
            data = zoo.read(asset.get_path("test"))
            yield Run(name, asset, thresholds, data, table, alarm_frames)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker without a traceback.
    jax.config.update("jax_platforms", "cpu")  # An accelerator can serve only one process.
    configure_process()
    prefer_fast_compilation()


def _run_job(
    name: str, asset: Asset, folder: Path, seed: int
) -> tuple[zoo.Thresholds, list[AlarmFrame]]:
    """Runs one job, and leaves its model, a log and all that `zoo score` writes in `folder`."""
    job = JOBS[name]
    folder.mkdir(exist_ok=True)
    with (
        (folder / "training.log").open("w", encoding="utf-8") as log,
        contextlib.redirect_stderr(log),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", _IGNORED_WARNINGS, zoo.InputWarning)
        model = zoo.fit(job.detector, asset.get_path("train"), seed=seed)
        scores = _to_samples(zoo.score(model, asset.get_path("calibration")))
        thresholds = zoo.calibrate(scores.score, scores.label, job.risks, _DELTA, grid=job.grid)
        model = model.with_thresholds(thresholds)
        zoo.save(model, folder / "model")
        data, stream = zoo.read(asset.get_path("test")), make_stream(model, learn=False)
        write_outputs(stream, [data], folder, f"{asset.title} (simulated), by {name}")
    frames = stream.alarm_frames.list_candidates() if isinstance(stream, FrameStream) else []
    return thresholds, frames


def _to_samples(table: pd.DataFrame) -> pd.DataFrame:
    """Keeps one row per module, since its views share a score and must count only once."""
    return rank_modules(table) if "view_score" in table else table
