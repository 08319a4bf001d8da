"""Finds the threshold that gives the number of false alarms a month that the user accepts.

The samples are the peaks of the combined statistic in held-out blocks. Neighbouring rows are near
copies of each other, and blocks much less so.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kernels import histogram, pvalues
from zoo.detectors.nbm.blocks import BLOCK, Scalar, resolve_gap

_MONTH_SECONDS = 30 * 86_400
_UPPER_QUANTILE = 0.8
_TAIL_SLOPE = 0.75  # a share of what the two quantiles imply, as faults inflate the upper one
_MIN_THRESHOLD = 3.05  # the floor at one false alarm a month
_MAX_RISE = 4.0  # the estimate is at most so many times the floor
_DELTA = 0.1
# Peaks are counted as (peak / _PEAK_UNIT) ** _PEAK_POWER, which makes the grid three times finer.
_PEAK_UNIT, _PEAK_POWER = 8.0, 3


def count_peak(peak: Scalar, weight: Scalar) -> Float[Array, " bins"]:
    """Returns the histogram of one block's peak."""
    return histogram.count((peak[None] / _PEAK_UNIT) ** _PEAK_POWER, weight[None])[0]


def _to_peak(value: Scalar) -> Scalar:
    return _PEAK_UNIT * value ** (1 / _PEAK_POWER)


def _to_share_of_blocks(monthly: float, usual_gap: Scalar) -> Scalar:
    return jnp.minimum(monthly * BLOCK * resolve_gap(usual_gap) / _MONTH_SECONDS, 0.5)


def estimate_threshold(peaks: Float[Array, " bins"], monthly: float, usual_gap: Scalar) -> Scalar:
    """Returns the peak that `monthly` blocks a month would exceed, on an exponential tail.

    The tail is drawn through two moderate quantiles. The highest peaks do not count, because they
    may be real faults, and a plant with many of those would otherwise hide them.

    Args:
      peaks: The sum of `count_peak` over held-out blocks.
      monthly: The accepted number of false alarms in 30 days.
      usual_gap: The seconds from row to row, or 0 without times.
    """
    median, upper = (_to_peak(histogram.quantile(peaks, share)) for share in (0.5, _UPPER_QUANTILE))
    share = _to_share_of_blocks(monthly, usual_gap)
    distance = jnp.log(0.5 / share) / jnp.log(0.5 / (1 - _UPPER_QUANTILE))
    estimate = upper + (upper - median) * _TAIL_SLOPE * (distance - 1)
    # A few blocks show little of the tail, so the threshold never falls below a cautious floor.
    floor = _MIN_THRESHOLD * monthly**-0.2
    return jnp.clip(jnp.where(peaks.sum() >= 4, estimate, 0.0), floor, _MAX_RISE * floor)


def certify_threshold(peaks: Float[Array, " bins"], monthly: float, usual_gap: Scalar) -> Scalar:
    """Returns the lowest threshold that xLTT certifies on healthy blocks, or 0 if they are too few.

    This is Learn then Test with a fixed sequence and the exact binomial p-value: with probability
    0.9, at most `monthly` blocks a month exceed the threshold, if blocks are independent. The
    arguments are those of `estimate_threshold`.
    """
    below = histogram.cumulate(peaks)
    test = jax.vmap(pvalues.binomial, (0, None, None))
    blocks, share = jnp.maximum(jnp.round(below[-1]), 1), _to_share_of_blocks(monthly, usual_gap)
    passes = test(jnp.round(below[-1] - below), blocks, share)[:-1] <= _DELTA
    return jnp.where(passes.any(), _to_peak(histogram.to_value(passes.argmax() + 1.0)), 0.0)
