"""Chooses the candidate thresholds. A cut c separates scores <= c from those above it."""

import numpy as np
from jaxtyping import Bool, Float64

from zoo.calibration.risks import Risk
from zoo.calibration.samples import Samples

LARGEST = np.nextafter(np.finfo(np.float64).max, 0)  # The next float is still finite.
GRID_SHARE = 0.2


def draw_grid_split(samples: Samples, seed: int) -> Bool[np.ndarray, " n"]:
    """Marks the random samples, or groups, that choose the grid and so are not tested."""
    units = np.arange(len(samples.scores)) if samples.groups is None else samples.groups
    order = np.random.default_rng(seed).permutation(units.max() + 1)
    return (order < max(1, round(GRID_SHARE * len(order))))[units]


def _pick_quantiles(
    sorted_scores: Float64[np.ndarray, " n"], size: int
) -> Float64[np.ndarray, " _"]:
    """Returns up to `size` of the sorted scores, more densely in the tails."""
    if len(sorted_scores) <= size:
        return sorted_scores
    shares = (1 - np.cos(np.linspace(0, np.pi, size))) / 2
    return sorted_scores[np.round(shares * (len(sorted_scores) - 1)).astype(int)]


def choose_cuts(sorted_scores: tuple[np.ndarray, ...], size: int) -> Float64[np.ndarray, " _"]:
    """Returns cuts at normal scores and just below anomalous ones, where the best cut lies."""
    normal, faulty = sorted_scores
    each = size // 2 if len(normal) and len(faulty) else size
    return np.r_[
        _pick_quantiles(normal, each), np.nextafter(_pick_quantiles(faulty, each), -np.inf)
    ]


def find_critical_cuts(
    sorted_scores: tuple[np.ndarray, ...], risk: Risk, level: float
) -> np.ndarray:
    """Returns the order statistics at which a monotone risk's exact test starts to pass."""
    from scipy.special import bdtrik

    scores = sorted_scores[0] if risk.name == "fpr" else sorted_scores[1]
    if not len(scores):
        return scores
    max_errors = int(np.nan_to_num(bdtrik(level, len(scores), risk.alpha)))
    errors = np.clip([max_errors - 1, max_errors], 0, len(scores) - 1)
    return scores[-1 - errors] if risk.name == "fpr" else np.nextafter(scores[errors], -np.inf)


def merge_cuts(*cuts: np.ndarray) -> Float64[np.ndarray, " _"]:
    """Returns the distinct cuts in ascending order, clipped to finite values."""
    return np.unique(np.clip(np.concatenate(cuts), -LARGEST, LARGEST))


def centre_cut(cut: float, sorted_scores: tuple[np.ndarray, ...]) -> float:
    """Moves a cut midway between its neighbouring scores, for the widest margin."""
    places = [(scores, np.searchsorted(scores, cut, side="right")) for scores in sorted_scores]
    below = max((float(s[i - 1]) for s, i in places if i > 0), default=-np.inf)
    above = min((float(s[i]) for s, i in places if i < len(s)), default=np.inf)
    middle = below / 2 + above / 2
    return middle if below < middle < above else cut
