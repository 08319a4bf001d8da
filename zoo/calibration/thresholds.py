"""`Thresholds`, which turn scores into decisions and state their guarantee."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from jaxtyping import Int8
from numpy.typing import ArrayLike

from zoo.calibration.drift import Drift, Reference
from zoo.detector import Decision
from zoo.utils.files import JsonDict

_CLAIMS = {
    "fpr": "at most {} of normal samples raise an alarm",
    "fnr": "at most {} of faults pass as normal",
    "fdr": "at most {} of alarms are false",
    "f1": "F1 among decided samples is within {} of perfect",
}


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """Two thresholds that divide scores into normal, for review, and anomalous.

    A score at or below `low` is normal, and one at or above `high` is anomalous.

    Attributes:
      low: The lower threshold. It is -inf if no score is normal.
      high: The upper threshold. It is +inf if no score is anomalous.
      risks: The limit on each risk, by name.
      delta: The probability that calibration gave thresholds which break a limit.
      grouped: Whether the guarantee is about groups, and not single samples.
      samples_needed: If nothing was certified, the fewest samples or groups that each risk needs.
      note: Why there is no guarantee, if there is none.
      reference: A histogram of the calibration scores, for the report and the drift check.

    Example:
      >>> import zoo
      >>> zoo.Thresholds(low=1.0, high=3.0).decide([0.5, 2.0, 4.0]).tolist()
      [0, -1, 1]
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
        """Whether calibration succeeded, so that the thresholds come with a guarantee."""
        return bool(self.risks) and math.isfinite(self.high)

    @property
    def has_review_band(self) -> bool:
        """Whether any score lies between the two thresholds."""
        return self.high > math.nextafter(self.low, math.inf)

    def decide(self, scores: ArrayLike) -> Int8[np.ndarray, "*n"]:
        """Turns scores into decisions.

        Args:
          scores: Anomaly scores of any shape.

        Returns:
          An array of that shape: 0 for normal, 1 for anomalous, and -1 for review or a NaN.
        """
        scores = np.asarray(scores, np.float64)
        decisions = np.full(scores.shape, Decision.REVIEW, np.int8)
        decisions[(scores <= self.low) & (self.low > -math.inf)] = Decision.NORMAL
        decisions[(scores >= self.high) & (self.high < math.inf)] = Decision.ANOMALOUS
        return decisions

    def drift(self, scores: ArrayLike) -> Drift:
        """Tests whether new scores resemble the calibration scores, as the guarantee assumes.

        Args:
          scores: Recent anomaly scores, [samples].

        Returns:
          The test's `distance` and `tolerance`. Its `drifted` is True if the scores have changed.
        """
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

    def to_json(self) -> JsonDict:
        """Returns the fields as model.json stores them."""
        reference = self.reference._asdict() if self.reference else None
        return dataclasses.asdict(self) | {"reference": reference}

    @classmethod
    def from_json(cls, saved: JsonDict) -> Self:
        """Rebuilds thresholds from the result of `to_json`."""
        reference = saved["reference"]
        if reference:
            edges, normal, anomalous = (tuple(reference[name]) for name in Reference._fields[:3])
            reference = Reference(edges, normal, anomalous, reference["units"])
        bounds = {name: float(saved[name]) for name in ("low", "high")}
        return cls(**{**saved, **bounds, "reference": reference})
