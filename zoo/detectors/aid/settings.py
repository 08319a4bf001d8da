"""AID's settings, and the quantities that follow from them."""

import dataclasses
import statistics

from zoo.settings import added_setting, require
from zoo.utils.spans import Span, parse_duration

MAX_FUSED_SIGNALS = 128
"""With more signals the arithmetic outweighs the overhead of many small kernels."""

_GRACE_ROWS = 360
_WINDOW_ROWS = 2880
_UNCORRECTED_SIGNALS = 8  # up to so many signals need no correction for multiple tests


@dataclasses.dataclass(frozen=True)
class Settings:
    """The fields of `zoo.AID`, which documents them."""

    threshold: float = 0.99994
    window: int | str = _WINDOW_ROWS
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
    tail: float = added_setting(0.01, former=0.0)
    patience: str | None = added_setting("2d", former=None)
    flatline: int = added_setting(12, former=0)
    history: bool | None = added_setting(None, former=False)
    robust: bool = added_setting(True, former=False)

    def __post_init__(self) -> None:
        require(self, "threshold", 0 < self.threshold < 1, "a probability, such as 0.99735")
        require(self, "smoothing", self.smoothing >= 1, "1 or more rows")
        require(self, "drift", self.drift >= 0, "0 or more")
        require(self, "extrapolation", self.extrapolation >= 0, "0 or more")
        require(self, "release", 0 < self.release <= 1, "a share above 0, and at most 1")
        require(self, "guard", 0 <= self.guard <= 10_000, "0 to 10000 rows")
        require(self, "capacity", self.capacity >= 2, "2 or more rows")
        require(self, "tail", 0 <= self.tail < 0.5, "a share of rows below 0.5, or 0 for none")
        require(self, "flatline", self.flatline >= 0, "a number of rows, or 0 for no such test")
        is_duration = self.patience is None or parse_duration(self.patience) > 0
        require(self, "patience", is_duration, "a duration such as 12h or 2d, or none")
        _ = self.window_span, self.adaptation_span, self.grace_span  # parsing validates them

    @property
    def sigmas(self) -> float:
        """The limit in standard deviations: a Gaussian has `threshold` of its mass within it."""
        return -statistics.NormalDist().inv_cdf((1 - self.threshold) / 2)

    def compute_bonferroni_factor(self, signals: int) -> float:
        """Returns the factor on the limits with which many signals alarm as rarely as 8."""
        share = (1 - self.threshold) * min(_UNCORRECTED_SIGNALS / signals, 1)
        return -statistics.NormalDist().inv_cdf(share / 2) / self.sigmas

    @property
    def keeps_history(self) -> bool:
        """Whether the period of a `fit` is kept beside the window."""
        return self.window == _WINDOW_ROWS if self.history is None else self.history

    @property
    def patience_seconds(self) -> float:
        """The seconds in alarm that make a change point, or 0 if only `adaptation` does."""
        is_overridden = self.adaptation is not None or self.window_span.timed
        return 0.0 if is_overridden else parse_duration(self.patience)

    @property
    def window_span(self) -> Span:
        """The parsed `window`."""
        return Span.parse("window", self.window, min_rows=2)

    @property
    def adaptation_span(self) -> Span:
        """The parsed `adaptation`, or a quarter of the window."""
        if self.adaptation is None:
            window = self.window_span
            return Span(max(1, window.length // 4), window.ticks_per_second)
        return Span.parse("adaptation", self.adaptation)

    @property
    def grace_span(self) -> Span:
        """The parsed `grace`, or its default."""
        if self.grace is None:
            window = self.window_span
            return Span(_GRACE_ROWS if window.timed else min(_GRACE_ROWS, window.length))
        return Span.parse("grace", self.grace, min_rows=0)
