"""How each signal behaves when nothing is wrong, estimated from a sample of the rows."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float64

from zoo.detector import Decision
from zoo.findings.rows import Readings, ScoredRows

_PerSignal = Float64[np.ndarray, " signals"]
_ReadingMask = Bool[np.ndarray, "rows signals"]

_MIN_ROWS = 20
# A signal is idle within this many standard deviations of its idle level.
_IDLE_TOLERANCE = 0.2


class Profile(NamedTuple):
    """Statistics of each signal. Those of a counter describe its rise from row to row.

    Attributes:
      is_counter: Whether the signal only rises or is reset, and its limits follow its last reading.
      lowest: The 1% quantile.
      highest: The 99% quantile.
      std: The standard deviation after clipping to those two. NaN for a constant signal.
      idle_level: The level at which the signal stands at night or in a calm. NaN if it has none.
      saturation_level: `highest`, if the signal often equals it, as at rated power. Else NaN.
      repeat_probability: How often a reading at any other level equals the one before.
      correlation: The correlation matrix of the signals.
      score_median: The median score of the normal rows.
      score_std: A robust standard deviation of those scores.
      time_step: The median time between an asset's rows, in nanoseconds. 0 without times.
    """

    is_counter: Bool[np.ndarray, " signals"]
    lowest: _PerSignal
    highest: _PerSignal
    std: _PerSignal
    idle_level: _PerSignal
    saturation_level: _PerSignal
    repeat_probability: _PerSignal
    correlation: Float64[np.ndarray, "signals signals"]
    score_median: float
    score_std: float
    time_step: float

    @classmethod
    def estimate(cls, sample: ScoredRows) -> Self:
        """Estimates the profile from the rows without an alarm, or from all if those are few."""
        steps = sample.time_step[sample.time_step > 0]
        if (healthy := sample.decision != Decision.ANOMALOUS).sum() >= _MIN_ROWS:
            sample = sample.take(healthy)
        rises = sample.values - sample.previous
        is_counter = _find_counters(sample, rises)
        values = np.where(is_counter, np.where(rises < 0, np.nan, rises), sample.values)
        known = ~np.isnan(values)
        lowest, highest = _nanquantile(values, 0.01, 0.99)
        clipped = values.clip(lowest, highest)
        centred = clipped - _nanmean(clipped)
        std = np.where(lowest == highest, np.nan, np.sqrt(_nanmean(centred**2)))

        standardised = np.nan_to_num(centred / std)
        norms = np.linalg.norm(standardised, axis=0)
        correlation = standardised.T @ standardised / np.outer(norms, norms)

        # An on/off flag is nearly always low, so it says nothing about whether the plant is idle.
        idle_share = _compute_share(values <= lowest + 0.02 * std, known)
        is_flag = _compute_share((values == lowest) | (values == highest), known) > 0.98
        idle = np.where((idle_share > 0.05) & (idle_share < 0.9) & ~is_flag, lowest, np.nan)
        saturation = np.where(_compute_share(values == highest, known) > 0.03, highest, np.nan)
        should_vary = ~_is_idle(values, idle, std) & (values != saturation) & (values != 0)
        repeats = _compute_share(should_vary & (sample.repeats > 1), should_vary & known)

        scores = np.where(sample.decision == Decision.NORMAL, sample.score, np.nan)[:, None]
        low, median, high = _nanquantile(scores, 0.16, 0.5, 0.84)[:, 0].tolist()
        step = float(np.median(steps)) if len(steps) else 0.0
        per_signal = is_counter, lowest, highest, std, idle, saturation, repeats, correlation
        return cls(*per_signal, median, (high - low) / 2 or np.nan, step)

    def to_rates(self, rows: ScoredRows) -> ScoredRows:
        """Subtracts each counter's previous reading from its reading, limits and expected value."""
        if not self.is_counter.any():
            return rows
        base = np.where(self.is_counter, rows.previous, 0)
        parts = ("values", "low", "high", "expected")
        return rows._replace(**{part: getattr(rows, part) - base for part in parts})

    def is_idle(self, values: np.ndarray, signal: int | slice = slice(None)) -> np.ndarray:
        """Returns which readings are at their signal's idle level.

        Args:
          values: Readings with counters as rates: `[rows, signals]`, or `[rows]` for one signal.
          signal: The index of that one signal.
        """
        return _is_idle(values, self.idle_level[signal], self.std[signal])


def _is_idle(values: Readings, idle_level: _PerSignal, std: _PerSignal) -> _ReadingMask:
    return np.abs(values - idle_level) <= _IDLE_TOLERANCE * std


def _find_counters(sample: ScoredRows, rises: Readings) -> Bool[np.ndarray, " signals"]:
    """Returns which signals nearly always rise, and are expected near their previous reading."""
    is_reset = np.abs(sample.values) < 0.2 * sample.previous
    up, down = (rises > 0).sum(axis=0), ((rises < 0) & ~is_reset).sum(axis=0)
    (large_rise,) = _nanquantile(np.where(rises > 0, rises, np.nan), 0.9)
    (expected_rise,) = _nanquantile(np.abs(sample.expected - sample.previous), 0.5)
    is_rising = (up >= _MIN_ROWS) & (down <= 0.02 * up) & (up > 2 * (rises < 0).sum(axis=0))
    return is_rising & ~(expected_rise > 2 * large_rise)


def _nanquantile(values: Readings, *levels: float) -> Float64[np.ndarray, "levels signals"]:
    """Skips NaN as `np.nanquantile` does, but without its slow loop over the columns."""
    ordered, counts = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    # Rounding towards the median keeps a single outlier out of a small sample's range.
    ranks = np.outer(levels, np.maximum(counts - 1, 0))
    ranks = np.where(np.array(levels)[:, None] < 0.5, np.ceil(ranks), np.floor(ranks))
    return np.take_along_axis(ordered, ranks.astype(int), axis=0)


def _nanmean(values: Readings) -> _PerSignal:
    """Skips NaN as `np.nanmean` does, but without its warning about an empty column."""
    return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)


def _compute_share(part: _ReadingMask, whole: _ReadingMask) -> _PerSignal:
    return part.sum(axis=0) / np.maximum(whole.sum(axis=0), 1)
