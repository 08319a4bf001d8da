"""Where thresholds are tried. A cut c parts the scores at or below c from those above it."""

import numpy as np
from jaxtyping import Bool, Float64

from zoo.calibration.risks import Risk
from zoo.calibration.samples import Samples

LARGEST = np.nextafter(np.finfo(np.float64).max, 0)  # what lies just above it is still finite
GRID_SHARE = 0.2


def draw_grid_split(samples: Samples, seed: int) -> Bool[np.ndarray, " n"]:
    """A random share of the samples, or of the groups, drawn with no look at scores or labels."""
    units = np.arange(len(samples.scores)) if samples.groups is None else samples.groups
    order = np.random.default_rng(seed).permutation(units.max() + 1)
    return (order < max(1, round(GRID_SHARE * len(order))))[units]


def _pick_quantiles(ordered: Float64[np.ndarray, " n"], size: int) -> Float64[np.ndarray, " _"]:
    """Up to `size` of the sorted scores, closer together in the tails."""
    if len(ordered) <= size:
        return ordered
    shares = (1 - np.cos(np.linspace(0, np.pi, size))) / 2
    return ordered[np.round(shares * (len(ordered) - 1)).astype(int)]


def choose_cuts(ordered: tuple[np.ndarray, ...], size: int) -> Float64[np.ndarray, " _"]:
    """At normal scores and just below anomalous ones: no other cut does better on this data."""
    normal, faulty = ordered
    each = size // 2 if len(normal) and len(faulty) else size
    return np.r_[
        _pick_quantiles(normal, each), np.nextafter(_pick_quantiles(faulty, each), -np.inf)
    ]


def find_critical_cuts(ordered: tuple[np.ndarray, ...], risk: Risk, level: float) -> np.ndarray:
    """The order statistics at which the exact test of a monotone risk starts to pass."""
    from scipy.special import bdtrik

    scores = ordered[0] if risk.name == "fpr" else ordered[1]
    if not len(scores):
        return scores
    max_errors = int(np.nan_to_num(bdtrik(level, len(scores), risk.alpha)))
    errors = np.clip([max_errors - 1, max_errors], 0, len(scores) - 1)
    return scores[-1 - errors] if risk.name == "fpr" else np.nextafter(scores[errors], -np.inf)


def merge_cuts(*cuts: np.ndarray) -> Float64[np.ndarray, " _"]:
    return np.unique(np.clip(np.concatenate(cuts), -LARGEST, LARGEST))


def centre_cut(cut: float, ordered: tuple[np.ndarray, ...]) -> float:
    """Midway between the scores on either side of `cut`: the same counts, with the most room."""
    places = [(scores, np.searchsorted(scores, cut, side="right")) for scores in ordered]
    below = max((float(s[i - 1]) for s, i in places if i > 0), default=-np.inf)
    above = min((float(s[i]) for s, i in places if i < len(s)), default=np.inf)
    middle = below / 2 + above / 2
    return middle if below < middle < above else cut
