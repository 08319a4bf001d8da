"""Wraps any detector as a scikit-learn outlier detector."""

from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from zoo import api, hooks
from zoo.data.modality import Data
from zoo.data.table import SignalTable
from zoo.detector import Detector
from zoo.detectors.aid import AID


class Estimator(OutlierMixin, BaseEstimator):
    """Wraps a detector for a scikit-learn Pipeline, in which outliers have negative scores.

    X is [rows, signals], with NaN for missing readings, or [images, height, width]. Its rows are
    taken in the order given, and a DataFrame's ascending DatetimeIndex is their time. y is used
    for images only, where 1 is a fault and 0 is normal.

    Args:
      detector: The method and its settings. The default is `zoo.AID()`.
      seed: The seed that is passed to `zoo.fit`.
      max_minutes: A time budget for training.

    Attributes:
      model_: The fitted `zoo.Model`.
      offset_: The threshold, which `decision_function` subtracts from `score_samples`.

    Example:
      >>> import numpy as np, zoo
      >>> from sklearn.pipeline import make_pipeline
      >>> from sklearn.preprocessing import StandardScaler
      >>> rows = np.random.default_rng(0).normal(size=(500, 3))
      >>> pipeline = make_pipeline(StandardScaler(), zoo.Estimator(zoo.AID())).fit(rows)
      >>> pipeline.predict([[0.0, 0.0, 0.0], [0.0, 15.0, 0.0]]).tolist()
      [1, -1]
    """

    def __init__(
        self, detector: Detector | None = None, *, seed: int = 0, max_minutes: float | None = None
    ) -> None:
        self.detector, self.seed, self.max_minutes = detector, seed, max_minutes

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Trains the detector, and takes the model's default threshold as `offset_`.

        Args:
          X: Signals as [rows, signals], or images as [images, height, width].
          y: For images, 1 for a fault and 0 for normal. It is ignored for signals.

        Returns:
          This estimator.
        """
        detector, data = self.detector or AID(), self._read(X, y, reset=True)
        self.model_ = model = api.fit(detector, data, seed=self.seed, max_minutes=self.max_minutes)
        if model.thresholds and np.isfinite(model.thresholds.high):
            self.offset_ = -model.thresholds.high
        elif (threshold := hooks.get_own_threshold(detector, model.state)) is not None:
            self.offset_ = -threshold
        else:  # Too few samples were held out to certify a threshold.
            self.offset_ = -float(api.score(model, data)["score"].max())
        return self

    def score_samples(self, X: ArrayLike) -> Float64[np.ndarray, " n"]:
        """Returns the negated scores of `zoo.score`, so that higher is more normal."""
        check_is_fitted(self)
        return -api.score(self.model_, self._read(X))["score"].to_numpy()

    def decision_function(self, X: ArrayLike) -> Float64[np.ndarray, " n"]:
        """Returns `score_samples(X) - offset_`, which is negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> Int[np.ndarray, " n"]:
        """Returns -1 for an outlier and 1 otherwise. Only `zoo.score` has a review band."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _read(self, X: ArrayLike, y: ArrayLike | None = None, reset: bool = False) -> Data:
        # `zoo.read` would sort the rows and drop columns that look like row numbers.
        values = validate_data(self, X, reset=reset, allow_nd=True, ensure_all_finite="allow-nan")
        if values.ndim > 2:
            return api.read(values, labels=y)
        index = getattr(X, "index", None)
        times = index if isinstance(index, pd.DatetimeIndex) else None
        if times is not None and not times.is_monotonic_increasing:
            times = None
        names = getattr(self, "feature_names_in_", range(values.shape[1]))
        return SignalTable(tuple(map(str, names)), values.astype(float), times)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags
