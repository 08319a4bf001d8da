"""Limits from the quantiles of held-out residuals, which are kept as histograms."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kernels import histogram

LOADS = 8
"""The levels of a signal's expected value at which the size of its residuals is learned."""

INDEPENDENT_SCALE = 0.55
"""The others explain a signal poorly if the scale of its residuals is larger."""

REPEATS_UNIT = 64
"""Runs of equal readings are counted in this unit, so that long ones fit the histograms' grid."""

# What white noise gives for each statistic: alone, over 6 rows, over 24, and in size over 24.
_WHITE_SPREAD = np.array([1.0, 0.41, 0.2, 0.18], np.float32)[:, None, None]
_POOLED_ROWS = 20.0  # of all loads, added to each, so that a rare load has a scale too
_FEWEST_ROWS = 30
_SCALE_QUANTILE = 0.9
_LEAST_SHARE = 0.25  # of the scale over all loads
_SMALLEST_SCALE = 0.02  # 0.5% of the range: a closer fit than that is an accident of the data
_TAIL_QUANTILE = 0.98
_BULK_QUANTILE = 0.8
_MOST_TAIL = 7.0  # in times the bulk; a Gaussian has 2.7
_FEWEST_REPEATS = 10


class Counts(NamedTuple):
    """Histograms of rows that the regressions had not learned when they predicted them."""

    residuals: Float[Array, "predictions signals loads bins"]
    statistics: Float[Array, "4 predictions signals+1 bins"]  # the last column is the joint test
    repeats: Float[Array, "signals bins"]
    peaks: Float[Array, " bins"]  # see `threshold.count_peak`


class Limits(NamedTuple):
    """What follows from `Counts`."""

    scale: Float[Array, "predictions signals loads"]
    median: Float[Array, "4 predictions signals+1"]
    spread: Float[Array, "4 predictions signals+1"]
    repeats: Float[Array, " signals"]  # more equal readings in a row than this are frozen
    known: Bool[Array, "predictions signals"]  # there were enough residuals to tell


def make_empty_counts(predictions: int, signals: int) -> Counts:
    """Returns the histograms of no rows."""
    tests = len(_WHITE_SPREAD), predictions, signals + 1
    shapes = (predictions, signals, LOADS), tests, (signals,), ()
    return Counts(*(jnp.zeros((*shape, histogram.BINS), jnp.float32) for shape in shapes))


def derive_limits(counts: Counts) -> Limits:
    """Returns the limits that the histograms imply."""
    signals = len(counts.repeats)
    pooled = counts.residuals.sum(2, keepdims=True)
    rows = pooled.sum(-1, keepdims=True)
    by_load = counts.residuals + _POOLED_ROWS * pooled / jnp.maximum(rows, 1.0)
    # Residuals all but vanish at night and at standstill, and dawn must not alarm for that.
    least = jnp.maximum(_LEAST_SHARE * histogram.quantile(pooled, _SCALE_QUANTILE), _SMALLEST_SCALE)
    scale = jnp.maximum(histogram.quantile(by_load, _SCALE_QUANTILE), least)

    median = histogram.quantile(counts.statistics, 0.5)
    tail = histogram.quantile(counts.statistics, _TAIL_QUANTILE) - median
    bulk = histogram.quantile(counts.statistics, _BULK_QUANTILE) - median
    # A heavy tail widens the limits only so far, since it may consist of faults.
    spread = jnp.minimum(tail, _MOST_TAIL * bulk)
    white = _WHITE_SPREAD * np.append(np.ones(signals), signals**-0.5).astype(np.float32)
    repeats = 4 * REPEATS_UNIT * histogram.quantile(counts.repeats, 0.97)
    return Limits(
        scale=scale,
        median=median,
        spread=jnp.maximum(spread, white),
        repeats=jnp.maximum(repeats, _FEWEST_REPEATS),
        known=rows[..., 0, 0] >= _FEWEST_ROWS,
    )


def restrain(new: Limits, old: Limits, growth: Float[Array, "*#signals"] | float) -> Limits:
    """Returns `new`, but at most `growth` times as wide as `old` for signals that are explained.

    The others, like the weather, and the joint test follow the seasons as they must.
    """
    held = old.known & (old.scale[0].mean(-1) <= INDEPENDENT_SCALE)
    most = jnp.where(held, growth, jnp.inf)
    return new._replace(
        scale=jnp.minimum(new.scale, most[..., None] * old.scale),
        spread=new.spread.at[..., :-1].min(most * old.spread[..., :-1]),
    )
