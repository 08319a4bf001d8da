"""A detector, made-up data of its kind, and a model fitted on that data."""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from zoo import api
from zoo.data.table import SignalTable
from zoo.detector import Detector

SAMPLES = 16


def _signals(rows: int, seed: int, faulty: bool = False) -> SignalTable:
    rng = np.random.default_rng(seed)
    values = 50 + rng.normal(size=(rows, 1)) + 0.3 * rng.normal(size=(rows, 3))
    values[:, 1] += 8 * faulty
    times = pd.date_range("2025-01-01", periods=rows, freq="min")
    return SignalTable(("a", "b", "c"), values, times)


class Trial:
    """What the checks share, so that a detector is fitted and compiled once."""

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        self.training = _signals(800, seed=0)
        self.normal = _signals(SAMPLES, seed=1)
        self.faulty = _signals(SAMPLES, seed=2, faulty=True)
        self.update = jax.jit(detector.update)
        self.score = jax.jit(detector.score)

    @functools.cached_property
    def model(self) -> Any:
        return api.fit(self.detector, self.training)

    @property
    def state(self) -> Any:
        return self.model.state

    def batch(self, data: Any) -> Any:
        return self.model.preprocessing.restarted().prepare(data)[1]
