"""The usual ways to pick one threshold. None of them bounds a risk."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from zoo.calibration import grid, risks
from zoo.calibration.samples import check_samples
from zoo.calibration.thresholds import Thresholds
from zoo.errors import InputError


def classic_threshold(
    scores: ArrayLike,
    labels: ArrayLike | None = None,
    method: Literal["f1", "gmean", "zscore"] = "f1",
    sigmas: float = 3.0,
) -> Thresholds:
    """Picks one threshold by a usual rule, with no review band and no guarantee.

    These are the baselines of `calibrate` in Estievenart, Patra and Ben Taieb (2025). Our z-score
    is one-sided, where theirs takes the absolute value: an unusually low score is no alarm.

    Args:
      scores: Anomaly scores, [samples], higher for more anomalous.
      labels: 0 for normal and 1 for anomalous. None means that all samples are normal.
      method: "f1" maximises F1, "gmean" the geometric mean of precision and recall, and "zscore"
        takes the mean of the finite normal scores plus `sigmas` standard deviations.
      sigmas: The number of standard deviations for "zscore".

    Returns:
      Thresholds that call every score normal or anomalous.

    Example:
      >>> import zoo
      >>> zoo.classic_threshold([0.1, 0.4, 0.8], [0, 0, 1]).decide([0.2, 0.9]).tolist()
      [0, 1]
    """
    normal, faulty = sorted_scores = check_samples(scores, labels).sorted_by_class()
    if method == "zscore":
        finite = normal[np.isfinite(normal)]
        if not len(finite):
            raise InputError("zscore needs normal samples with finite scores: add some")
        cut = float(finite.mean() + sigmas * finite.std())
    elif method in ("f1", "gmean"):
        if not len(faulty):
            raise InputError(f"{method} needs anomalous samples: add some, or use zscore")
        cuts = grid.merge_cuts(np.nextafter(faulty, -np.inf))
        false, true = risks.count_sides(sorted_scores, cuts)[:, 1]
        f1 = true / (true + false + len(faulty))
        gmean = true / np.sqrt(np.maximum(true + false, 1))
        cut = float(cuts[np.argmax(f1 if method == "f1" else gmean)])
    else:
        raise InputError(f"there is no method {method!r}: choose f1, gmean or zscore")
    return Thresholds(cut, math.nextafter(cut, math.inf))
