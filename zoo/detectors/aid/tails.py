"""Tracks a high quantile of each signal's out-of-sample residuals, which scales its limits.

Real residuals have heavier tails than a Gaussian, and rows that alarm are not learned, so the
window's sigma is too small. The exceedance rates here count those rows too.
"""

import statistics
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zoo.detectors.aid.row import Mask, Pair, RowStatus
from zoo.detectors.aid.settings import Settings

# The scale is the tracked quantile over a Gaussian's. The marginal scale is this share of that,
# because one slow excursion can be all of a signal's marginal tail.
_MARGINAL_SHARE = 0.7
# A tail that is heavy at the tracked quantile is heavier still at the limit.
_MAX_LOG_MARGIN = 0.1
_LEVELS = 12
_LEVEL_RATIO = 1.35
_MIN_ROWS = 700.0  # fewer rows say too little about a tail, so quiet rows make up the number
_MEMORY_ROWS = 2880.0
# One fault must not hide the next, so only its first rows count, and their size is clipped.
_EPISODE_ROWS = 15
_CLIP_SIGMAS = 6.0
_QUIET_ROWS = 10
# At a change point the limits widen until the residual is so many sigmas, and then close again.
_BOOST_SIGMAS = 2.5
_BOOST_ROWS = 500.0


class Tails(NamedTuple):
    """The tails of the conditional and the marginal residuals.

    Attributes:
      rates: The share of rows above each of a geometric series of levels.
      rows: The number of rows that those shares stand for.
      smoothed: The smoothed residual, in its sigmas.
      run: A count that rises with each row in alarm or near the limit, and falls with each other.
      quiet: The number of rows since `run` last rose.
      log_quantile: The log of the tracked quantile over a Gaussian's, and at least 0.
      log_boost: The log of the further widening while a new regime is being learned.
    """

    rates: Float[Array, "levels 2 k"]
    rows: Pair
    smoothed: Pair
    run: Int[Array, "2 k"]
    quiet: Int[Array, "2 k"]
    log_quantile: Pair
    log_boost: Pair

    @property
    def scale(self) -> Pair:
        """The factor on the limits."""
        return jnp.exp(self.log_quantile + self.log_boost)


def init(signals: int) -> Tails:
    """Returns tails that leave the Gaussian limits as they are."""
    zeros, counts = jnp.zeros((2, signals), jnp.float32), jnp.zeros((2, signals), jnp.int32)
    rates = jnp.zeros((_LEVELS, 2, signals), jnp.float32)
    return Tails(rates, zeros, zeros, counts, counts, zeros, zeros)


def update(
    settings: Settings, tails: Tails, spike: Pair, smooth: Pair, counted: Mask, status: RowStatus
) -> Tails:
    """Adds one row to the exceedance rates, and derives the scale from them.

    Args:
      settings: The detector's settings.
      tails: The rates so far.
      spike: The row's score in the test for spikes, before scaling.
      smooth: Its residual, in unscaled sigmas of the smoothed residual.
      counted: The signals whose residuals are meaningful. The others keep their state.
      status: The row's status. Nothing of a healthy period is forgotten.
    """
    gain, limit = 1 / settings.smoothing, _CLIP_SIGMAS * tails.scale
    smoothed = (1 - gain) * tails.smoothed + gain * smooth
    sigmas = jnp.maximum(jnp.abs(smoothed), spike)
    is_high = sigmas > settings.release * settings.sigmas * tails.scale
    is_suspect = is_high | status.alarm
    run = jnp.clip(tails.run + jnp.where(is_suspect, 1, -1), 0, 2 * _EPISODE_ROWS)
    weight = counted & ~(is_suspect & (run > _EPISODE_ROWS))

    rows = tails.rows + weight
    # A row that may be faulty weighs little even early on, or the first fault would set the scale.
    memory = jnp.where(status.healthy, jnp.maximum(rows, _MIN_ROWS), _MEMORY_ROWS)
    gaussian = -statistics.NormalDist().inv_cdf(settings.tail / 2)
    levels = gaussian * (_LEVEL_RATIO ** np.arange(_LEVELS)).astype(np.float32)[:, None, None]
    levels = levels / jnp.array([[1], [_MARGINAL_SHARE]], jnp.float32)
    is_above = jnp.minimum(sigmas, limit) * jnp.exp(-tails.log_boost) > levels
    rates = tails.rates + weight / memory * (is_above - tails.rates)
    # The sum is the interpolated index of the level that `tail` of the rows exceed.
    between = (rates[:-1] - settings.tail) / jnp.maximum(rates[:-1] - rates[1:], 1e-9)
    log_quantile = jnp.clip(between, 0, 1).sum(axis=0) * np.float32(np.log(_LEVEL_RATIO))
    log_quantile += jnp.minimum(log_quantile, _MAX_LOG_MARGIN)
    # The scale rises only between alarms, so that a lasting fault cannot silence itself.
    quiet = jnp.where(is_suspect, 0, jnp.minimum(tails.quiet + 1, _QUIET_ROWS))
    may_rise = (quiet >= _QUIET_ROWS) | status.healthy | status.change_point
    log_quantile = jnp.where(may_rise, log_quantile, jnp.minimum(log_quantile, tails.log_quantile))

    needed = jnp.log(jnp.maximum(sigmas / _BOOST_SIGMAS, 1.0)) - log_quantile
    needed *= status.change_point & is_high
    log_boost = jnp.maximum(tails.log_boost * (1 - 1 / _BOOST_ROWS), needed)
    new = Tails(rates, rows, jnp.clip(smoothed, -limit, limit), run, quiet, log_quantile, log_boost)
    return Tails(*(jnp.where(counted, *pair) for pair in zip(new, tails, strict=True)))
