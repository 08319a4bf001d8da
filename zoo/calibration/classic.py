"""The usual ways to pick one threshold. None of them bounds a risk."""

import math
from typing import Any, Literal

import numpy as np

from zoo.calibration import grid, risks
from zoo.calibration.samples import check_samples
from zoo.calibration.thresholds import Thresholds
from zoo.errors import InputError


def classic_threshold(
    scores: Any,
    labels: Any = None,
    method: Literal["f1", "gmean", "zscore"] = "f1",
    sigmas: float = 3.0,
) -> Thresholds:
    """One threshold, with no review band and no guarantee, to compare `calibrate` with.

    Args:
      scores: Higher for more anomalous.
      labels: 0 normal, 1 anomalous. None means that all are normal.
      method: The best "f1"; the best "gmean" of precision and recall; or "zscore".
      sigmas: For "zscore", the standard deviations above the mean of the finite normal scores.
    """
    normal, faulty = ordered = check_samples(scores, labels).sorted_by_class()
    if method == "zscore":
        finite = normal[np.isfinite(normal)]
        if not len(finite):
            raise InputError("zscore needs normal samples with finite scores: add some")
        cut = float(finite.mean() + sigmas * finite.std())
    elif method in ("f1", "gmean"):
        if not len(faulty):
            raise InputError(f"{method} needs anomalous samples: add some, or use zscore")
        cuts = grid.merge_cuts(np.nextafter(faulty, -np.inf))
        false, true = risks.count_sides(ordered, cuts)[:, 1]
        f1 = true / (true + false + len(faulty))
        gmean = true / np.sqrt(np.maximum(true + false, 1))
        cut = float(cuts[np.argmax(f1 if method == "f1" else gmean)])
    else:
        raise InputError(f"there is no method {method!r}: choose f1, gmean or zscore")
    return Thresholds(cut, math.nextafter(cut, math.inf))
