"""Running a model over data that comes in chunks, from one live row to a file of millions."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from zoo.calibration.thresholds import Thresholds
from zoo.data import batching
from zoo.data.table import UNLABELLED, SignalTable
from zoo.detector import (
    Decision,
    Growing,
    Online,
    SignalVerdict,
    Timed,
)
from zoo.errors import InputError, InputWarning
from zoo.model import Model
from zoo.steps import Stepper

_BATCH_ROWS = 1024
_DECISION_NAMES = np.array([decision.name.lower() for decision in sorted(Decision)], object)


class Stream:
    """A model at work. It has its own copy of the state, which it updates in place."""

    def __init__(self, model: Model, *, learn: bool) -> None:
        detector = model.detector
        self._model = model
        self._stepper = Stepper(detector, model.state, learn)
        self._growing = detector if learn and isinstance(detector, Growing) else None
        self._room = 0
        self.thresholds = model.thresholds
        if self.thresholds is None and not isinstance(detector, Online):
            self.thresholds = Thresholds(-np.inf, np.inf)
        self.histogram: np.ndarray | None = None  # of the scores so far, for the drift check
        self._time_need = detector.why_times_are_needed() if isinstance(detector, Timed) else None
        self.preprocessing = model.preprocessing if learn else model.preprocessing.restarted()

    def model(self) -> Model:
        """The model as it stands now."""
        state = jax.tree.map(jnp.array, self._stepper.state)
        return dataclasses.replace(self._model, state=state, preprocessing=self.preprocessing)

    def push(self, data: SignalTable) -> dict[str, Any]:
        """The columns of scores.csv for the next rows."""
        if data.times is None and self._time_need:
            raise InputError(f"{data.source} has no times, and {self._time_need}")
        data = self.preprocessing.select(data)
        self.preprocessing, batch = self.preprocessing.prepare(data)
        return self._columns(data, self._run(batch, len(data)))

    def _run(self, batch: Any, rows: int) -> Any:
        stepper = self._stepper
        if self._growing and self._room < rows:
            self._room = max(rows, _BATCH_ROWS)
            stepper.state = self._growing.make_room(stepper.state, self._room)
        self._room -= rows
        if rows == 1:
            return stepper.step_one(batch)
        verdicts = [stepper.step(piece) for piece in batching.pieces(batch, _BATCH_ROWS)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *verdicts)

    def _columns(self, data: SignalTable, verdict: Any) -> dict[str, Any]:
        columns: dict[str, Any] = {} if data.times is None else {"time": data.times}
        # In float64, a score that is written out and read back meets a threshold as it does here.
        columns["score"] = scores = verdict.score.astype(np.float64)
        columns["decision"] = _DECISION_NAMES[
            self._decide(scores, verdict.decision) - Decision.LEARNING.value
        ]
        if data.labels is not None:
            unknown = data.labels == UNLABELLED
            columns["label"] = (
                np.where(unknown, np.nan, data.labels) if unknown.any() else data.labels
            )
        if isinstance(verdict, SignalVerdict):
            parts: Any = verdict.flags, verdict.low, verdict.high
            lows, highs = self.preprocessing.limits_in_units(data.values, *parts)
            columns["root_cause"] = np.array([*data.names, ""], object)[verdict.root_cause]
            columns["change_point"] = verdict.change_point
            columns["sampling_anomaly"] = verdict.sampling_anomaly
            for name, low, high in zip(data.names, lows.T, highs.T, strict=True):
                columns[f"{name}.low"], columns[f"{name}.high"] = low, high
        return columns

    def _decide(self, scores: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Thresholds decide wherever the detector has a verdict."""
        if self.thresholds is None:
            return own
        judged = own >= Decision.NORMAL
        if self.thresholds.reference:
            seen = self.thresholds.reference.histogram(scores[judged])
            self.histogram = seen if self.histogram is None else self.histogram + seen
        return np.where(judged, self.thresholds.decide(scores), own)

    def warn_of_drift(self) -> None:
        reference = self.thresholds.reference if self.thresholds else None
        if reference and self.histogram is not None and reference.drift(self.histogram).drifted:
            message = (
                "the scores have drifted from those of the calibration: there are more faults, "
                "or the plant has changed and the thresholds need calibrating again"
            )
            warnings.warn(message, InputWarning, stacklevel=4)

    def table(self, data: SignalTable) -> pd.DataFrame:
        """`push`, as a DataFrame."""
        return pd.DataFrame(self.push(data))
