"""Derives limits from the quantiles of held-out residuals, which are kept as histograms."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kernels import histogram

LOADS = 8
"""The number of levels of a signal's expected value at which its residuals' scale is learned."""

MAX_EXPLAINED_SCALE = 0.55
"""The other signals explain a signal well if the scale of its residuals is no larger."""

REPEATS_UNIT = 64
"""Runs of equal readings are counted in this unit, so that long ones fit the histograms' grid."""

# White noise has this spread in each statistic: alone, over 6 rows, over 24, and in size over 24.
_WHITE_SPREAD = np.array([1.0, 0.41, 0.2, 0.18], np.float32)[:, None, None]
_POOLED_ROWS = 20.0  # so many rows of all loads are added to each, so that a rare load has a scale
_MIN_ROWS = 30
_SCALE_QUANTILE = 0.9
_MIN_SHARE = 0.25  # the scale at one load is at least this share of the scale over all loads
_MIN_SCALE = 0.02  # 0.5% of the range: a closer fit than that is an accident of the data
_TAIL_QUANTILE, _BULK_QUANTILE = 0.98, 0.8
_MAX_TAIL_RATIO = 7.0  # the tail over the bulk; a Gaussian has 2.7
_MIN_REPEATS = 10


class Counts(NamedTuple):
    """Histograms of rows that the regressions had not learned when they predicted them.

    Attributes:
      residuals: The absolute residuals at each load.
      statistics: The four `Scores.statistics`. The last column is the joint test.
      repeats: The lengths of runs of equal readings, in `REPEATS_UNIT`.
      peaks: The highest statistic of each block; see `threshold.count_peak`.
    """

    residuals: Float[Array, "predictions signals loads bins"]
    statistics: Float[Array, "4 predictions signals+1 bins"]
    repeats: Float[Array, "signals bins"]
    peaks: Float[Array, " bins"]


class Limits(NamedTuple):
    """The quantiles of `Counts` that the tests use.

    Attributes:
      scale: The 90% quantile of the absolute residual at each load, in standard units.
      median: The median of each statistic.
      spread: The distance from there to its 98% quantile.
      repeats: More equal readings in a row than this are frozen.
      known: Whether there were enough residuals to tell.
    """

    scale: Float[Array, "predictions signals loads"]
    median: Float[Array, "4 predictions signals+1"]
    spread: Float[Array, "4 predictions signals+1"]
    repeats: Float[Array, " signals"]
    known: Bool[Array, "predictions signals"]


def init_counts(predictions: int, signals: int) -> Counts:
    """Returns the histograms of no rows."""
    tests = len(_WHITE_SPREAD), predictions, signals + 1
    shapes = (predictions, signals, LOADS), tests, (signals,), ()
    return Counts(*(jnp.zeros((*shape, histogram.BINS), jnp.float32) for shape in shapes))


def derive_limits(counts: Counts) -> Limits:
    """Returns the limits that the histograms imply."""
    signals, pooled = len(counts.repeats), counts.residuals.sum(2, keepdims=True)
    rows = pooled.sum(-1, keepdims=True)
    by_load = counts.residuals + _POOLED_ROWS * pooled / jnp.maximum(rows, 1.0)
    # Residuals all but vanish at night and at standstill. Without a floor, dawn would alarm.
    floor = jnp.maximum(_MIN_SHARE * histogram.quantile(pooled, _SCALE_QUANTILE), _MIN_SCALE)
    scale = jnp.maximum(histogram.quantile(by_load, _SCALE_QUANTILE), floor)

    median = histogram.quantile(counts.statistics, 0.5)
    tail = histogram.quantile(counts.statistics, _TAIL_QUANTILE) - median
    bulk = histogram.quantile(counts.statistics, _BULK_QUANTILE) - median
    white = _WHITE_SPREAD * np.append(np.ones(signals), signals**-0.5).astype(np.float32)
    # A heavy tail widens the limits only so far, since it may consist of faults.
    spread = jnp.maximum(jnp.minimum(tail, _MAX_TAIL_RATIO * bulk), white)
    repeats = jnp.maximum(4 * REPEATS_UNIT * histogram.quantile(counts.repeats, 0.97), _MIN_REPEATS)
    return Limits(scale, median, spread, repeats, known=rows[..., 0, 0] >= _MIN_ROWS)


def cap_growth(new: Limits, old: Limits, growth: Float[Array, "*#signals"] | float) -> Limits:
    """Returns `new`, but at most `growth` times as wide as `old` for well-explained signals.

    The other signals, such as the weather, and the joint test must be free to follow the seasons.
    """
    is_explained = old.known & (old.scale[0].mean(-1) <= MAX_EXPLAINED_SCALE)
    cap = jnp.where(is_explained, growth, jnp.inf)
    spread = new.spread.at[..., :-1].min(cap * old.spread[..., :-1])
    return new._replace(scale=jnp.minimum(new.scale, cap[..., None] * old.scale), spread=spread)
