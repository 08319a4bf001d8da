"""The base class of all streams: checks of the data, thresholds, and the check for drift."""

import abc
import dataclasses
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zoo import hooks
from zoo.abilities import Online
from zoo.calibration.thresholds import Thresholds
from zoo.data.modality import Data, check_modality
from zoo.data.table import UNLABELLED
from zoo.detector import Decision, Detector, State
from zoo.errors import InputError, warn
from zoo.model import Model

DataT = TypeVar("DataT", bound=Data)

Column: TypeAlias = np.ndarray | pd.Index | pd.api.extensions.ExtensionArray
Columns = dict[str, Column]
"""Columns of scores.csv by name. A DataFrame takes longer to build than a live row to score."""

# The array is indexed by `Decision`, whose negative values count from its end.
_DECISION_NAMES = np.array([Decision(code).name.lower() for code in (0, 1, -2, -1)], object)


def check_data(detector: Detector, data: Data) -> None:
    """Checks that the detector can work on `data`.

    Raises:
      InputError: The data is images and the detector takes signals, or the reverse; or the data
        has no times and the detector's settings need them.
    """
    check_modality(detector, data)
    if data.times is None and (reason := hooks.explain_need_for_times(detector)):
        raise InputError(f"{data.source} has no times, and {reason}")


class _StateHolder(Protocol):
    """What the steppers of one asset and those of a fleet have in common."""

    def copy_state(self) -> State:
        """Returns a copy of the state that later chunks do not change."""


class Stream(abc.ABC, Generic[DataT]):
    """Scores consecutive chunks of data with a private copy of a model's state.

    Attributes:
      detector: The model's detector.
      preprocessing: The model's preprocessing after the chunks so far. Subclasses give its type.
      thresholds: The thresholds that decide, or None if the detector's own rule does.
      histogram: The counts of the scores so far in the bins of the calibration, if there was one.
    """

    _stepper: _StateHolder

    def __init__(self, model: Model, *, learn: bool) -> None:
        """Starts from `model`. See `make_stream` for `learn`."""
        self._model, self.detector = model, model.detector
        self.preprocessing: Any = model.preprocessing if learn else model.preprocessing.restart()
        self.thresholds = model.thresholds
        if self.thresholds is None and not isinstance(model.detector, Online):
            self.thresholds = Thresholds(-np.inf, np.inf)  # Every sample goes to review.
        self.histogram: np.ndarray | None = None
        self._checked_kind: tuple[type, bool] | None = None

    @abc.abstractmethod
    def push(self, data: DataT) -> Columns:
        """Scores the next chunk, and returns its columns of scores.csv.

        Raises:
          InputError: The data does not fit the model.
        """

    def table(self, data: DataT) -> pd.DataFrame:
        """Like `push`, but returns a DataFrame."""
        return pd.DataFrame(self.push(data))

    def to_model(self) -> Model:
        """Returns the model after the chunks so far. The stream can go on without changing it."""
        state = self._stepper.copy_state()
        return dataclasses.replace(self._model, state=state, preprocessing=self.preprocessing)

    def warn_of_drift(self) -> None:
        """Warns if the scores so far are distributed unlike those of the calibration."""
        reference = self.thresholds.reference if self.thresholds else None
        if reference and self.histogram is not None and reference.drift(self.histogram).drifted:
            warn(
                "the scores have drifted from those of the calibration: there are more faults, "
                "or the plant has changed and the thresholds need calibrating again"
            )

    def _check(self, data: Data) -> None:
        # The check takes longer than scoring a live row, so it is repeated only for a new kind.
        if self._checked_kind != (kind := (type(data), data.times is None)):
            check_data(self.detector, data)
            self._checked_kind = kind

    def _make_verdict_columns(
        self,
        scores: Float[np.ndarray, " n"],
        decisions: Int[np.ndarray, " n"],
        labels: Int[np.ndarray, " n"] | None,
    ) -> Columns:
        """Returns `score`, `decision` and `label`, and adds the scores to `histogram`."""
        # In float64, a score that is written out and read back meets a threshold as it does here.
        scores = scores.astype(np.float64)
        if self.thresholds and self.thresholds.reference:
            counts = self.thresholds.reference.histogram(scores[decisions >= Decision.NORMAL])
            self.histogram = counts if self.histogram is None else self.histogram + counts
        names = self._take_names(_DECISION_NAMES, self._apply_thresholds(scores, decisions))
        columns: Columns = {"score": scores, "decision": names}
        if labels is not None:
            unknown = labels == UNLABELLED
            columns["label"] = np.where(unknown, np.nan, labels) if unknown.any() else labels
        return columns

    def _take_names(self, names: np.ndarray, codes: Int[np.ndarray, " n"]) -> Column:
        return names[codes]

    def _apply_thresholds(
        self, scores: Float[np.ndarray, " n"], decisions: Int[np.ndarray, " n"]
    ) -> Int[np.ndarray, " n"]:
        """Replaces the detector's normal and anomalous decisions by those of the thresholds."""
        if self.thresholds is None:
            return decisions
        return np.where(decisions >= Decision.NORMAL, self.thresholds.decide(scores), decisions)
