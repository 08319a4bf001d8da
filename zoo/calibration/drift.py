"""Whether scores in use still look like those that were calibrated on."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Float64, Int

_QUANTILES = 51
_FALSE_WARNINGS = 0.01
_MIN_TOLERANCE = 0.1  # neighbouring scores are rarely independent, so small gaps mean little


class Drift(NamedTuple):
    """The largest gap between two distribution functions, and the gap that chance allows."""

    distance: float
    tolerance: float

    @property
    def drifted(self) -> bool:
        return self.distance > self.tolerance


class Reference(NamedTuple):
    """The calibration scores in brief: how many of each class are at or below each edge."""

    edges: tuple[float, ...]
    normal: tuple[int, ...]  # the last entry is the total
    anomalous: tuple[int, ...]
    units: int  # independent samples or groups

    @classmethod
    def of(cls, ordered: tuple[np.ndarray, ...], units: int) -> Self:
        shares = np.linspace(0, 1, _QUANTILES)
        picks = np.concatenate([s[(shares * (len(s) - 1)).astype(int)] for s in ordered if len(s)])
        edges = np.unique(picks[np.isfinite(picks)])
        normal, anomalous = (
            (*np.searchsorted(s, edges, side="right").tolist(), len(s)) for s in ordered
        )
        return cls(tuple(edges.tolist()), normal, anomalous, units)

    def histogram(self, scores: Float[np.ndarray, " n"]) -> Int[np.ndarray, " edges+1"]:
        """Histograms of successive chunks add up."""
        places = np.searchsorted(self.edges, scores[~np.isnan(scores)])
        return np.bincount(places, minlength=len(self.edges) + 1)

    def drift(self, histogram: Int[np.ndarray, " edges+1"]) -> Drift:
        """Against the nearest mixture of the classes that has at most the calibration's faults."""
        if not (total := int(histogram.sum())):
            return Drift(0.0, 1.0)
        fewer: Float64[np.ndarray, "21 1"] = np.linspace(1, 0, 21)[:, None]
        mixtures = self.normal + fewer * self.anomalous
        mixtures = mixtures[mixtures[:, -1] > 0]
        gaps = np.abs(mixtures / mixtures[:, -1:] - histogram.cumsum() / total)
        # The two-sample Kolmogorov-Smirnov bound.
        chance = math.sqrt(math.log(2 / _FALSE_WARNINGS) / 2 * (1 / total + 1 / self.units))
        return Drift(float(gaps.max(axis=1).min()), max(chance, _MIN_TOLERANCE))
