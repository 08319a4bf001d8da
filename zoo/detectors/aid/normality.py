"""What AID takes for normal: a Gaussian over a rolling window, and how its residuals wander.

Arrays of shape (2, k) hold each signal given the others, then each signal by itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from kernels import gaussian, ring, welford
from zoo.detectors.aid.settings import Settings

_FARTHEST_SIGMAS = 1e12  # squares of more would overflow
_REFRESH_ROWS = 1024
# The averages below weigh the i-th of n rows by i^2: early residuals come from a poor model.
_RECENCY = 3.0
_WILDEST_SIGMAS = 6.0
_MOST_SHARE = 3.0  # what a steady trend gives; more is left over from a regime that has expired


class Normality(NamedTuple):
    window: ring.Ring
    moments: welford.Moments
    presence: Float[Array, " k"]  # share of the window in which the signal was read
    level: Float[Array, "2 k"]  # the smoothed residual of the learned rows
    level_square: Float[Array, "2 k"]  # its mean square
    step_square: Float[Array, "2 k"]  # the mean square of its steps
    smooth_share: Float[Array, "2 k"]  # of the residual's variance, left after smoothing


class Residuals(NamedTuple):
    residual: Float[Array, "2 k"]
    sigma: Float[Array, "2 k"]
    leverage: Float[Array, " k"]  # how far the other signals are from where they were learned


def empty(settings: Settings, signals: int) -> Normality:
    zeros = jnp.zeros((2, signals), jnp.float32)
    window = ring.empty(settings.window_span.capacity(settings.capacity), zeros[0])
    return Normality(window, welford.empty(signals), zeros[0], zeros, zeros, zeros, zeros)


def deviation(moments: welford.Moments, row: Float[Array, " k"]) -> Float[Array, " k"]:
    farthest = _FARTHEST_SIGMAS * jnp.sqrt(moments.squares / moments.degrees)
    return jnp.clip(moments.deviation(row), -farthest, farthest)


def residuals(
    moments: welford.Moments, whitener: Float[Array, "k k"], deviation: Float[Array, " k"]
) -> Residuals:
    given = gaussian.conditionals(whitener, deviation)
    sigma = jnp.sqrt(jnp.stack([given.variance, moments.squares]) / moments.degrees)
    return Residuals(jnp.stack([given.residual, deviation]), sigma, given.distance_of_others)


def learn(
    settings: Settings,
    normal: Normality,
    row: Float[Array, " k"],
    present: Bool[Array, " k"],
    stamp: Int[Array, ""],
    keep: Bool[Array, ""],
) -> Normality:
    """Adds `row` to the window if `keep`. Call `expire` before the result is used."""
    moments = normal.moments
    rate = keep / (moments.rows + 1).astype(jnp.float32)
    recent_rate = jnp.minimum(1.0, _RECENCY * rate)
    found = residuals(moments, moments.whitener, deviation(moments, row))
    wildest = _WILDEST_SIGMAS * found.sigma
    residual = jnp.clip(found.residual, -wildest, wildest)
    step = jnp.where(keep & (moments.rows > 1), (residual - normal.level) / settings.smoothing, 0.0)
    level = normal.level + step
    level_square = normal.level_square + recent_rate * (level**2 - normal.level_square)
    return Normality(
        ring.push(normal.window, row, stamp, keep),
        welford.update(moments, row, keep.astype(jnp.int32)),
        normal.presence + rate * (present - normal.presence),
        level,
        level_square,
        normal.step_square + recent_rate * (step**2 - normal.step_square),
        jnp.where(
            keep, jnp.minimum(level_square / found.sigma**2, _MOST_SHARE), normal.smooth_share
        ),
    )


def expire(
    settings: Settings, normal: Normality, now: Int[Array, ""], rows_seen: Int[Array, ""]
) -> Normality:
    """Takes expired rows out, and now and then recomputes the moments from the window."""
    window, moments = settings.window_span.expire(
        normal.window, now, normal.moments, lambda m, row, n: welford.update(m, row, -n)
    )
    # The period is a power of two near the window's length, so that the cost for each row is
    # constant, and the assets of a fleet recompute at the same rows.
    lowest_bit = rows_seen & -rows_seen
    due = lowest_bit >= jnp.maximum(_REFRESH_ROWS, window.count // 2)
    moments = welford.refresh(moments._replace(worn=moments.worn | due), window)
    return normal._replace(window=window, moments=moments)
