"""AID's settings, and what follows from them."""

import dataclasses
import statistics

from zoo.detectors.aid.spans import Span
from zoo.settings import added_setting, require

_GRACE_ROWS = 360


@dataclasses.dataclass(frozen=True)
class Settings:
    """See `zoo.AID`."""

    threshold: float = 0.99994
    window: int | str = 2880
    adaptation: int | str | None = None
    grace: int | str | None = None
    smoothing: int = 4
    drift: float = 2.0
    extrapolation: float = 10.0
    marginal: bool = True
    release: float = 0.7
    guard: int = 30
    capacity: int = 32768
    kinds: bool = added_setting(True, former=False)

    def __post_init__(self) -> None:
        require(self, "threshold", 0 < self.threshold < 1, "a probability, such as 0.99735")
        require(self, "smoothing", self.smoothing >= 1, "1 or more rows")
        require(self, "drift", self.drift >= 0, "0 or more")
        require(self, "extrapolation", self.extrapolation >= 0, "0 or more")
        require(self, "release", 0 < self.release <= 1, "a share above 0, and at most 1")
        require(self, "guard", 0 <= self.guard <= 10_000, "0 to 10000 rows")
        require(self, "capacity", self.capacity >= 2, "2 or more rows")
        _ = self.window_span, self.adaptation_span, self.grace_span  # parsing checks them

    @property
    def sigmas(self) -> float:
        """The half-width of a two-sided interval that holds `threshold` of a Gaussian."""
        return -statistics.NormalDist().inv_cdf((1 - self.threshold) / 2)

    @property
    def window_span(self) -> Span:
        return Span.parse("window", self.window, fewest_rows=2)

    @property
    def adaptation_span(self) -> Span:
        if self.adaptation is None:
            return self.window_span.quarter()
        return Span.parse("adaptation", self.adaptation)

    @property
    def grace_span(self) -> Span:
        if self.grace is None:
            window = self.window_span
            return Span(_GRACE_ROWS if window.timed else min(_GRACE_ROWS, window.length))
        return Span.parse("grace", self.grace, fewest_rows=0)
