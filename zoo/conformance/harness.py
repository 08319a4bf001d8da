"""Synthetic signals and frames, and a model that is fitted on them once for all checks."""

import functools

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool

from zoo import api
from zoo.abilities import Online
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.table import SignalTable
from zoo.detector import Batch, Detector, Frames, State
from zoo.model import Model
from zoo.readers.images import from_arrays
from zoo.training.fitting import fit_offline, is_supervised
from zoo.training.progress import FitOptions

SAMPLES = 16
_TRAINING = 800
_FRAMES_A_DAY = 40
_SHORT_GAP, _LONG_GAP = 2, 5  # minutes
_STEPS = 60


def _simulate_signals(
    rows: int, seed: int, faulty: bool | Bool[np.ndarray, " n"] = False
) -> SignalTable:
    rng = np.random.default_rng(seed)
    values = 50 + rng.normal(size=(rows, 1)) + 0.3 * rng.normal(size=(rows, 3))
    values[:, 1] += 8 * faulty
    times = pd.date_range("2025-01-01", periods=rows, freq="min")
    return SignalTable(("a", "b", "c"), values, times)


def _simulate_frames(
    count: int, seed: int, faulty: bool | Bool[np.ndarray, " n"] = False
) -> ImageSet:
    """Returns frames of a bright plate on a dark ground that warms a little each day.

    A fault is a dark patch on a plate that has cooled a little. Days of training mix short and long
    gaps, and a day of faults has the long ones, so it reaches later hours than a normal one. Thus
    the fault shows in whatever a detector looks at: shape, level, peak, spread or time.
    """
    rng = np.random.default_rng(seed)
    days = np.arange(count) // _FRAMES_A_DAY
    gaps = np.full(count, _LONG_GAP if np.all(faulty) else _SHORT_GAP)
    if days.any():
        gaps = rng.integers(_SHORT_GAP, _LONG_GAP + 1, count)
    minutes = gaps.cumsum() - gaps.cumsum()[days * _FRAMES_A_DAY]
    faulty = np.broadcast_to(faulty, count)
    images = 20 + rng.normal(size=(count, 16, 16))
    images[:, 3:13, 2:14] += (60 + minutes / 24 - 8 * faulty)[:, None, None]
    images[faulty, 4:11, 5:12] -= 48
    times = pd.Timestamp("2025-01-01 08:00") + pd.to_timedelta(1440 * days + minutes, "min")
    return from_arrays(images, faulty.astype(int), times=times)


class Harness:
    """A detector with the data and the fitted model that all checks share.

    Attributes:
      training: The data that `model` is fitted on.
      normal: `SAMPLES` later samples without a fault.
      faulty: `SAMPLES` later samples with a fault.
      update: The detector's `update` under `jax.jit`.
      score: The detector's `score` under `jax.jit`.
    """

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        make = _simulate_frames if detector.batch_type is Frames else _simulate_signals
        some_faults = is_supervised(detector) and np.arange(_TRAINING) % 4 == 0
        self.training = make(_TRAINING, seed=0, faulty=some_faults)
        self.normal = make(SAMPLES, seed=1)
        self.faulty = make(SAMPLES, seed=2, faulty=True)
        self.update = jax.jit(detector.update)
        self.score = jax.jit(detector.score)

    @functools.cached_property
    def model(self) -> Model:
        if isinstance(self.detector, Online):
            return api.fit(self.detector, self.training)
        model = api.start(self.detector, self.training)
        return fit_offline(model, self.training, FitOptions(max_steps=_STEPS), None)

    @property
    def state(self) -> State:
        return self.model.state

    def batch(self, data: Data) -> Batch:
        return self.model.batch(data)
