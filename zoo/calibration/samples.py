"""Validates the scores, labels and groups of a calibration set."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int
from numpy.typing import ArrayLike

from zoo.errors import InputError, warn

_STRONG_CORRELATION = 0.3
_MAX_CORRELATED_SAMPLES = 10_000


class Samples(NamedTuple):
    """A calibration set.

    Attributes:
      scores: Anomaly scores, without NaN.
      faulty: True for an anomalous sample.
      groups: Each sample's group, numbered from 0, or None if the samples are independent.
    """

    scores: Float64[np.ndarray, " n"]
    faulty: Bool[np.ndarray, " n"]
    groups: Int[np.ndarray, " n"] | None

    def where(self, rows: Bool[np.ndarray, " n"]) -> "Samples":
        groups = None if self.groups is None else self.groups[rows]
        return Samples(self.scores[rows], self.faulty[rows], groups)

    def sorted_by_class(self) -> tuple[Float64[np.ndarray, " _"], Float64[np.ndarray, " _"]]:
        return np.sort(self.scores[~self.faulty]), np.sort(self.scores[self.faulty])


def _check_numbers(name: str, values: ArrayLike) -> Float64[np.ndarray, " n"]:
    try:
        numbers = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers") from None
    if numbers.ndim != 1 or not numbers.size:
        raise InputError(f"{name} have the shape {numbers.shape}: give one for each sample")
    return numbers


def check_samples(
    scores: ArrayLike, labels: ArrayLike | None, group: ArrayLike | None = None
) -> Samples:
    """Returns the arguments of `calibrate` as `Samples`, or raises an `InputError`."""
    scores = _check_numbers("scores", scores)
    labels = np.zeros(len(scores)) if labels is None else _check_numbers("labels", labels)
    groups = None if group is None else pd.factorize(pd.Series(group))[0]
    for name, values in {"labels": labels, "groups": groups}.items():
        if values is not None and len(values) != len(scores):
            raise InputError(f"there are {len(scores)} scores but {len(values)} {name}: match them")
    if (bad := np.isnan(scores)).any():
        raise InputError(f"score {bad.argmax()} is NaN: leave such samples out")
    if (bad := (labels != 0) & (labels != 1)).any():
        raise InputError(
            f"label {bad.argmax()} is {labels[bad][0]:g}: give 0 (normal) or 1 (fault)"
        )
    if groups is not None and (bad := groups < 0).any():
        raise InputError(f"group {bad.argmax()} is missing: give every sample one")
    return Samples(scores, labels == 1, groups)


def warn_if_dependent(samples: Samples) -> None:
    """Warns if scores have a high rank correlation with the next score of their class."""
    for faulty in (False, True):
        scores = samples.scores[samples.faulty == faulty][:_MAX_CORRELATED_SAMPLES]
        ranks = pd.Series(scores).rank().to_numpy() - (len(scores) + 1) / 2
        if not ranks.any():
            continue
        correlation = np.sum(ranks[1:] * ranks[:-1]) / np.sum(ranks**2)
        if correlation > max(_STRONG_CORRELATION, 3.5 / np.sqrt(len(ranks))):
            warn(
                f"neighbouring scores are autocorrelated ({correlation:.2f}), so the guarantee may "
                "not hold: give a group, such as the day or the module"
            )
            return
