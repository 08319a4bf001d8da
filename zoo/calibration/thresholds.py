"""Two thresholds, and what is promised of them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Int8

from zoo.calibration.drift import Drift, Reference
from zoo.detector import Decision

_CLAIMS = {
    "fpr": "at most {} of normal samples raise an alarm",
    "fnr": "at most {} of faults pass as normal",
    "fdr": "at most {} of alarms are false",
    "f1": "F1 among decided samples is within {} of perfect",
}


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """A score at or below `low` is normal, one at or above `high` anomalous, the rest for review.

    Attributes:
      low: -inf if nothing is normal.
      high: +inf if nothing is anomalous.
      risks: The limit on each risk.
      delta: The chance that calibration gave thresholds which break a limit.
      grouped: The promise is about groups, not single samples.
      samples_needed: If nothing was certified, the fewest samples or groups that each risk needs.
      note: If nothing was certified, why.
      reference: The calibration scores in brief, for the report and the drift check.
    """

    low: float
    high: float
    risks: Mapping[str, float] = dataclasses.field(default_factory=dict)
    delta: float | None = None
    grouped: bool = False
    samples_needed: Mapping[str, int] = dataclasses.field(default_factory=dict)
    note: str = ""
    reference: Reference | None = dataclasses.field(default=None, repr=False)

    @property
    def certified(self) -> bool:
        """Whether these come with a promise and decide anything."""
        return bool(self.risks) and math.isfinite(self.high)

    def decide(self, scores: Any) -> Int8[np.ndarray, "*n"]:
        """0 normal, 1 anomalous, -1 review. A NaN is for review."""
        scores = np.asarray(scores, np.float64)
        decisions = np.full(scores.shape, Decision.REVIEW, np.int8)
        decisions[(scores <= self.low) & (self.low > -math.inf)] = Decision.NORMAL
        decisions[(scores >= self.high) & (self.high < math.inf)] = Decision.ANOMALOUS
        return decisions

    def drift(self, scores: Any) -> Drift:
        """How far `scores` are from the calibration scores; see `drifted` of the result."""
        if self.reference is None:
            return Drift(0.0, 1.0)
        return self.reference.drift(self.reference.histogram(np.asarray(scores, np.float64)))

    @property
    def promise(self) -> str:
        """The guarantee and its assumption, in plain words."""
        if not self.certified or self.delta is None:
            return self.note or "These thresholds come with no guarantee."
        claims = [
            _CLAIMS[name].format(f"{100 * limit:g}%")
            if name in _CLAIMS
            else f"the mean of the loss {name} is at most {limit:g}"
            for name, limit in self.risks.items()
        ]
        units = "groups" if self.grouped else "samples"
        return (
            f"With {100 * (1 - self.delta):g}% confidence, {' and '.join(claims)}"
            f"{', on average over groups' if self.grouped else ''}. This assumes that the "
            f"calibration {units} are independent, and that new {units} are like them"
            f"{', with the same share of faults' if set(self.risks) - {'fpr', 'fnr'} else ''}."
        )

    def to_json(self) -> dict[str, Any]:
        reference = self.reference._asdict() if self.reference else None
        return dataclasses.asdict(self) | {"reference": reference}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        reference = saved["reference"]
        if reference:
            edges, normal, anomalous = (tuple(reference[name]) for name in Reference._fields[:3])
            reference = Reference(edges, normal, anomalous, reference["units"])
        bounds = {name: float(saved[name]) for name in ("low", "high")}
        return cls(**{**saved, **bounds, "reference": reference})
