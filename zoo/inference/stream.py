"""What streams of signals and of images share: the state, the thresholds, the drift check."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from zoo import hooks
from zoo.abilities import Online
from zoo.calibration.thresholds import Thresholds
from zoo.data.modality import Data, check_modality
from zoo.data.table import UNLABELLED
from zoo.detector import Decision
from zoo.errors import InputError, warn
from zoo.inference.spread import make_stepper
from zoo.model import Model

# A negative decision counts from the end.
_DECISION_NAMES = np.array([Decision(code).name.lower() for code in (0, 1, -2, -1)], object)


def check_data(detector: Any, data: Data) -> None:
    """Raises unless `data` is of the detector's kind, and has times if it needs them."""
    check_modality(detector, data)
    need = data.times is None and hooks.explain_need_for_times(detector)
    if need:
        raise InputError(f"{data.source} has no times, and {need}")


class Stream(abc.ABC):
    """A model at work. It has its own copy of the state, which it updates in place."""

    def __init__(self, model: Model, *, learn: bool) -> None:
        self._model, self.detector = model, model.detector
        self._stepper = self._new_stepper(learn)
        self._checked: tuple[type, bool] | None = None
        self.thresholds = model.thresholds
        if self.thresholds is None and not isinstance(model.detector, Online):
            self.thresholds = Thresholds(-np.inf, np.inf)
        self.histogram: np.ndarray | None = None  # of the scores so far, for the drift check
        self.preprocessing: Any = model.preprocessing if learn else model.preprocessing.restart()

    def _new_stepper(self, learn: bool) -> Any:
        return make_stepper(self.detector, self._model.state, learn)

    def to_model(self) -> Model:
        """The model as it stands now."""
        state = jax.tree.map(jnp.array, self._stepper.state)
        return dataclasses.replace(self._model, state=state, preprocessing=self.preprocessing)

    @abc.abstractmethod
    def push(self, data: Any) -> dict[str, Any]:
        """The columns of scores.csv for the next samples."""

    def _check(self, data: Data) -> None:
        # Asking for an ability takes longer than judging a live row.
        if self._checked != (kind := (type(data), data.times is None)):
            check_data(self.detector, data)
            self._checked = kind

    def _verdict_columns(
        self, scores: np.ndarray, own: np.ndarray, labels: np.ndarray | None
    ) -> dict[str, Any]:
        # In float64, a score that is written out and read back meets a threshold as it does here.
        scores = scores.astype(np.float64)
        if self.thresholds and self.thresholds.reference:
            seen = self.thresholds.reference.histogram(scores[own >= Decision.NORMAL])
            self.histogram = seen if self.histogram is None else self.histogram + seen
        names = self._texts(_DECISION_NAMES, self._decide(scores, own))
        columns = {"score": scores, "decision": names}
        if labels is not None:
            unknown = labels == UNLABELLED
            columns["label"] = np.where(unknown, np.nan, labels) if unknown.any() else labels
        return columns

    def _texts(self, names: np.ndarray, codes: Any) -> Any:
        return names[codes]

    def _decide(self, scores: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Thresholds decide wherever the detector has a verdict."""
        if self.thresholds is None:
            return own
        return np.where(own >= Decision.NORMAL, self.thresholds.decide(scores), own)

    def warn_of_drift(self) -> None:
        reference = self.thresholds.reference if self.thresholds else None
        if reference and self.histogram is not None and reference.drift(self.histogram).drifted:
            warn(
                "the scores have drifted from those of the calibration: there are more faults, "
                "or the plant has changed and the thresholds need calibrating again"
            )

    def table(self, data: Data) -> pd.DataFrame:
        """`push`, as a DataFrame."""
        return pd.DataFrame(self.push(data))
