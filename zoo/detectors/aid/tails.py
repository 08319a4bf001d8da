"""A tracked high quantile of each signal's out-of-sample residuals, which scales its limits.

Real residuals have heavier tails than a Gaussian, and rows that alarm are not learned, so a
window's own sigma is too small. The rates here count those rows too.
"""

import statistics
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zoo.detectors.aid.settings import Settings

# The scale is the tracked quantile over a Gaussian's, times this for a signal by itself, since one
# slow excursion can be all of its tail.
_SHARE_ALONE = 0.7
# A tail that is heavy at the tracked quantile is heavier still at the limit.
_MOST_LOG_MARGIN = 0.1
_LEVELS = 12
_LEVEL_RATIO = 1.35
_FEWEST_ROWS = 700.0  # fewer say too little about a tail, and are made up with quiet ones
_MEMORY_ROWS = 2880.0
# One fault must not hide the next: it counts for few rows, and as a small one.
_EPISODE_ROWS = 15
_LARGEST_SIGMAS = 6.0
_QUIET_ROWS = 10
# At a change point the limits widen until the residual is so many sigmas, and then close again.
_BOOST_SIGMAS = 2.5
_BOOST_ROWS = 500.0


class Tails(NamedTuple):
    """Arrays of shape (2, k) hold each signal given the others, then each signal by itself."""

    rates: Float[Array, "levels 2 k"]  # the share of rows above each level
    rows: Float[Array, "2 k"]  # how many rows those shares stand for
    smoothed: Float[Array, "2 k"]  # the smoothed residual, in its sigmas
    run: Int[Array, "2 k"]  # rises with each row in alarm or near the limit, and falls with others
    quiet: Int[Array, "2 k"]  # rows since it last rose
    log_quantile: Float[Array, "2 k"]  # over a Gaussian's, and 0 at least
    log_boost: Float[Array, "2 k"]  # widening while a new regime is being learned

    @property
    def scale(self) -> Float[Array, "2 k"]:
        """The factor on the limits."""
        return jnp.exp(self.log_quantile + self.log_boost)


def empty(signals: int) -> Tails:
    """Returns tails that leave the Gaussian limits as they are."""
    zeros = jnp.zeros((2, signals), jnp.float32)
    counts = zeros.astype(jnp.int32)
    rates = jnp.zeros((_LEVELS, 2, signals), jnp.float32)
    return Tails(rates, zeros, zeros, counts, counts, zeros, zeros)


def learn(
    settings: Settings,
    tails: Tails,
    single: Float[Array, "2 k"],
    smooth: Float[Array, "2 k"],
    counted: Bool[Array, " k"],
    alarm: Bool[Array, ""],
    changed: Bool[Array, ""],
    healthy: Bool[Array, ""],
) -> Tails:
    """Counts one row.

    Args:
      settings: The detector's settings.
      tails: The rates so far.
      single: The row's score in the test for spikes, before scaling.
      smooth: Its residual, in unscaled sigmas of the smoothed residual.
      counted: The signals whose residuals mean something.
      alarm: Whether the row is in alarm, on any signal.
      changed: Whether it belongs to a change point.
      healthy: Whether it belongs to a fit or the grace period, of which nothing is forgotten.
    """
    gain, largest = 1 / settings.smoothing, _LARGEST_SIGMAS * tails.scale
    smoothed = (1 - gain) * tails.smoothed + gain * smooth
    sigmas = jnp.maximum(jnp.abs(smoothed), single)
    beyond = sigmas > settings.release * settings.sigmas * tails.scale
    suspect = beyond | alarm
    run = jnp.clip(tails.run + jnp.where(suspect, 1, -1), 0, 2 * _EPISODE_ROWS)
    weight = counted & ~(suspect & (run > _EPISODE_ROWS))

    rows = tails.rows + weight
    # A row that may be faulty weighs little even early on, or the first fault would set the scale.
    memory = jnp.where(healthy, jnp.maximum(rows, _FEWEST_ROWS), _MEMORY_ROWS)
    gaussian = -statistics.NormalDist().inv_cdf(settings.tail / 2)
    levels = gaussian * (_LEVEL_RATIO ** np.arange(_LEVELS)).astype(np.float32)[:, None, None]
    levels = levels / jnp.array([[1], [_SHARE_ALONE]], jnp.float32)
    above = jnp.minimum(sigmas, largest) * jnp.exp(-tails.log_boost) > levels
    rates = tails.rates + weight / memory * (above - tails.rates)
    log_quantile = _levels_passed(rates, settings.tail) * np.float32(np.log(_LEVEL_RATIO))
    log_quantile += jnp.minimum(log_quantile, _MOST_LOG_MARGIN)
    # The scale rises only between alarms, so a lasting fault cannot silence itself.
    quiet = jnp.where(suspect, 0, jnp.minimum(tails.quiet + 1, _QUIET_ROWS))
    held = jnp.minimum(log_quantile, tails.log_quantile)
    log_quantile = jnp.where((quiet >= _QUIET_ROWS) | healthy | changed, log_quantile, held)

    needed = jnp.log(jnp.maximum(sigmas / _BOOST_SIGMAS, 1.0)) - log_quantile
    log_boost = jnp.maximum(tails.log_boost * (1 - 1 / _BOOST_ROWS), needed * (changed & beyond))
    following = Tails(
        rates,
        rows,
        jnp.clip(smoothed, -largest, largest),
        run,
        quiet,
        log_quantile,
        log_boost,
    )
    return Tails(*(jnp.where(counted, *pair) for pair in zip(following, tails, strict=True)))


def _levels_passed(rates: Float[Array, "levels 2 k"], share: float) -> Float[Array, "2 k"]:
    """Returns the level that `share` of the rows exceed, interpolated, and 0 at least."""
    between = (rates[:-1] - share) / jnp.maximum(rates[:-1] - rates[1:], 1e-9)
    return jnp.clip(between, 0, 1).sum(axis=0)
