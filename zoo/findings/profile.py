"""How each signal behaves when nothing is wrong, estimated from a sample of the rows."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float64

from zoo.detector import Decision
from zoo.findings.rows import Rows

_FEWEST_ROWS = 20
# Within so many standard deviations of its resting level, a signal is at rest.
_RESTING_SPREADS = 0.2


class Profile(NamedTuple):
    """Statistics of each signal. Those of a counter are of its rise from row to row.

    Attributes:
      is_counter: It only rises, or is reset, and its limits follow its last reading.
      lowest: Its 1% quantile.
      highest: Its 99% quantile.
      spread: Its standard deviation between those two. NaN if it is constant.
      rest: The level at which it stands at night or in a calm. NaN if it has none.
      ceiling: The highest level, if it often stands exactly there, as at rated power. Else NaN.
      repeat_chance: How often a reading at any other level equals the one before.
      correlation: With each other signal.
      score_centre: The median score.
      score_spread: How far scores lie from that.
      step: The usual wait between an asset's rows, in nanoseconds. 0 without times.
    """

    is_counter: Bool[np.ndarray, " signals"]
    lowest: Float64[np.ndarray, " signals"]
    highest: Float64[np.ndarray, " signals"]
    spread: Float64[np.ndarray, " signals"]
    rest: Float64[np.ndarray, " signals"]
    ceiling: Float64[np.ndarray, " signals"]
    repeat_chance: Float64[np.ndarray, " signals"]
    correlation: Float64[np.ndarray, "signals signals"]
    score_centre: float
    score_spread: float
    step: float

    @classmethod
    def of(cls, sample: Rows) -> Self:
        """Returns the profile of the rows without an alarm, or of all if those are too few."""
        waits = sample.wait[sample.wait > 0]
        if (healthy := sample.decision != Decision.ANOMALOUS).sum() >= _FEWEST_ROWS:
            sample = sample.take(healthy)
        is_counter = _find_counters(sample)
        rises = sample.values - sample.previous
        values = np.where(is_counter, np.where(rises < 0, np.nan, rises), sample.values)
        lowest, highest = _quantiles(values, 0.01, 0.99)
        clipped = values.clip(lowest, highest)
        spread = np.sqrt(_mean((clipped - _mean(clipped)) ** 2))
        spread[lowest == highest] = np.nan

        standard = np.nan_to_num((clipped - _mean(clipped)) / spread)
        lengths = np.linalg.norm(standard, axis=0)
        correlation = standard.T @ standard / np.outer(lengths, lengths)

        # A flag, which is nearly always at rest, says nothing about whether the plant is.
        resting = _share(values <= lowest + 0.02 * spread, values)
        is_flag = _share((values == lowest) | (values == highest), values) > 0.98
        rest = np.where((resting > 0.05) & (resting < 0.9) & ~is_flag, lowest, np.nan)
        ceiling = np.where(_share(values == highest, values) > 0.03, highest, np.nan)
        is_ordinary = ~_is_at_rest(values, rest, spread) & (values != ceiling) & (values != 0)
        chance = _share(is_ordinary & (sample.repeats > 1), np.where(is_ordinary, values, np.nan))

        scores = np.where(sample.decision == Decision.NORMAL, sample.score, np.nan)[:, None]
        low, centre, high = (float(q[0]) for q in _quantiles(scores, 0.16, 0.5, 0.84))
        step = float(np.median(waits)) if len(waits) else 0.0
        score_spread = (high - low) / 2 or np.nan
        return cls(
            is_counter,
            lowest,
            highest,
            spread,
            rest,
            ceiling,
            chance,
            correlation,
            centre,
            score_spread,
            step,
        )

    def to_rates(self, rows: Rows) -> Rows:
        """Returns the rows with each counter's readings and limits less its last reading."""
        if not self.is_counter.any():
            return rows
        base = np.where(self.is_counter, rows.previous, 0)
        parts = ("values", "low", "high", "expected")
        return rows._replace(**{part: getattr(rows, part) - base for part in parts})

    def at_rest(
        self, values: Float64[np.ndarray, "rows signals"]
    ) -> Bool[np.ndarray, "rows signals"]:
        """Returns which readings, with counters as rates, are at their signal's resting level."""
        return _is_at_rest(values, self.rest, self.spread)


def _is_at_rest(
    values: Float64[np.ndarray, "rows signals"],
    rest: Float64[np.ndarray, " signals"],
    spread: Float64[np.ndarray, " signals"],
) -> Bool[np.ndarray, "rows signals"]:
    return np.abs(values - rest) <= _RESTING_SPREADS * spread


def _find_counters(sample: Rows) -> Bool[np.ndarray, " signals"]:
    rises = sample.values - sample.previous
    is_reset = np.abs(sample.values) < 0.2 * sample.previous
    up, down = (rises > 0).sum(axis=0), ((rises < 0) & ~is_reset).sum(axis=0)
    (large_rise,) = _quantiles(np.where(rises > 0, rises, np.nan), 0.9)
    (expected_rise,) = _quantiles(np.abs(sample.expected - sample.previous), 0.5)
    is_rising = (up >= _FEWEST_ROWS) & (down <= 0.02 * up) & (up > 2 * (rises < 0).sum(axis=0))
    return is_rising & ~(expected_rise > 2 * large_rise)


def _quantiles(
    values: Float64[np.ndarray, "rows signals"], *shares: float
) -> Float64[np.ndarray, "shares signals"]:
    """Passes over NaN as `np.nanquantile` does, but without its loop over the columns."""
    ordered, counts = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    # Rounding towards the median keeps one wild value out of a small sample's range.
    places = np.outer(shares, np.maximum(counts - 1, 0))
    places = np.where(np.array(shares)[:, None] < 0.5, np.ceil(places), np.floor(places))
    return np.take_along_axis(ordered, places.astype(int), axis=0)


def _mean(values: Float64[np.ndarray, "rows signals"]) -> Float64[np.ndarray, " signals"]:
    counts = (~np.isnan(values)).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(counts, counts, np.nan)


def _share(
    marked: Bool[np.ndarray, "rows signals"], values: Float64[np.ndarray, "rows signals"]
) -> Float64[np.ndarray, " signals"]:
    return marked.sum(axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
