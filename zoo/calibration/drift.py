"""Tests whether new scores still have the distribution of the calibration scores."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Float64, Int

_QUANTILES = 51
_SIGNIFICANCE = 0.01
_MIN_TOLERANCE = 0.1  # Neighbouring scores are rarely independent, so small gaps mean little.


class Drift(NamedTuple):
    """The result of a Kolmogorov-Smirnov test against the calibration scores.

    Attributes:
      distance: The largest gap between the two distribution functions.
      tolerance: The largest gap that chance explains.
    """

    distance: float
    tolerance: float

    @property
    def drifted(self) -> bool:
        """Whether the scores have changed by more than chance explains."""
        return self.distance > self.tolerance


class Reference(NamedTuple):
    """The calibration scores as a cumulative histogram of each class.

    Attributes:
      edges: Quantiles of the scores, ascending.
      normal: The number of normal samples at or below each edge, and then their total.
      anomalous: The same for the anomalous samples.
      units: The number of independent samples or groups.
    """

    edges: tuple[float, ...]
    normal: tuple[int, ...]
    anomalous: tuple[int, ...]
    units: int

    @classmethod
    def from_sorted(cls, sorted_scores: tuple[np.ndarray, ...], units: int) -> Self:
        """Summarises the sorted scores of each class, which come from `units` independent draws."""
        shares = np.linspace(0, 1, _QUANTILES)
        picks = np.concatenate(
            [s[(shares * (len(s) - 1)).astype(int)] for s in sorted_scores if len(s)]
        )
        edges = np.unique(picks[np.isfinite(picks)])
        normal, anomalous = (
            (*np.searchsorted(s, edges, side="right").tolist(), len(s)) for s in sorted_scores
        )
        return cls(tuple(edges.tolist()), normal, anomalous, units)

    def histogram(self, scores: Float[np.ndarray, " n"]) -> Int[np.ndarray, " edges+1"]:
        """Counts scores between the edges, without NaNs. The counts of several chunks add up."""
        places = np.searchsorted(self.edges, scores[~np.isnan(scores)])
        return np.bincount(places, minlength=len(self.edges) + 1)

    def drift(self, histogram: Int[np.ndarray, " edges+1"]) -> Drift:
        """Compares a `histogram` with the nearest mixture of the two classes.

        The mixture may have fewer faults than the calibration had, since that is no drift.
        """
        if not (total := int(histogram.sum())):
            return Drift(0.0, 1.0)
        fewer: Float64[np.ndarray, "21 1"] = np.linspace(1, 0, 21)[:, None]
        mixtures = self.normal + fewer * self.anomalous
        mixtures = mixtures[mixtures[:, -1] > 0]
        gaps = np.abs(mixtures / mixtures[:, -1:] - histogram.cumsum() / total)
        # This is the critical value of the two-sample Kolmogorov-Smirnov test.
        chance = math.sqrt(math.log(2 / _SIGNIFICANCE) / 2 * (1 / total + 1 / self.units))
        return Drift(float(gaps.max(axis=1).min()), max(chance, _MIN_TOLERANCE))
