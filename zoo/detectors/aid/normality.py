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
_HISTORY_ROWS = 5760  # the most that a fitted period weighs, so that later rows still count
_HISTORY_ROWS_A_SIGNAL = 10
_HISTORY_FADE = 0.01  # for each row of a change point


class GaussianWindow(NamedTuple):
    window: ring.Ring
    moments: welford.Moments
    presence: Float[Array, " k"]  # share of the window in which the signal was read
    level: Float[Array, "2 k"]  # the smoothed residual of the learned rows
    level_square: Float[Array, "2 k"]  # its mean square
    step_square: Float[Array, "2 k"]  # the mean square of its steps
    smooth_share: Float[Array, "2 k"]  # of the residual's variance, left after smoothing
    from_fit: Bool[Array, ""] | None = None  # the window has rows that belong in the history


class Residuals(NamedTuple):
    residual: Float[Array, "2 k"]
    sigma: Float[Array, "2 k"]
    leverage: Float[Array, " k"]  # how far the other signals are from where they were learned


def empty(settings: Settings, signals: int) -> GaussianWindow:
    zeros = jnp.zeros((2, signals), jnp.float32)
    window = ring.empty(settings.window_span.capacity(settings.capacity), zeros[0])
    moments = welford.empty(signals, settings.keeps_history)
    from_fit = jnp.array(False) if settings.keeps_history else None
    return GaussianWindow(window, moments, zeros[0], zeros, zeros, zeros, zeros, from_fit)


def deviation(moments: welford.Moments, row: Float[Array, " k"]) -> Float[Array, " k"]:
    farthest = _FARTHEST_SIGMAS * jnp.sqrt(moments.squares / moments.degrees)
    return jnp.clip(moments.deviation(row), -farthest, farthest)


def residuals(
    moments: welford.Moments, whitener: Float[Array, "k k"], deviation: Float[Array, " k"]
) -> Residuals:
    given = gaussian.conditionals(whitener, deviation)
    sigma = jnp.sqrt(jnp.stack([given.variance, moments.squares]) / moments.degrees)
    return Residuals(jnp.stack([given.residual, deviation]), sigma, given.distance_of_others)


def without_computed(
    moments: welford.Moments,
    found: Residuals,
    whitener: Float[Array, "k k"],
    deviation: Float[Array, " k"],
    computed: Bool[Array, " k"],
) -> tuple[Residuals, Float[Array, "k k"]]:
    """Returns residuals in which `computed` columns explain no other, and their whitener.

    A formula follows its inputs into a fault, and so would vouch for them. The computed columns
    themselves keep the residuals of `found`.
    """
    whitener = gaussian.project_out(whitener, computed)
    reduced = residuals(moments, whitener, deviation)
    pairs = zip(found, reduced, strict=True)
    return Residuals(*(jnp.where(computed, *pair) for pair in pairs)), whitener


def learn(
    settings: Settings,
    normal: GaussianWindow,
    row: Float[Array, " k"],
    present: Bool[Array, " k"],
    stamp: Int[Array, ""],
    keep: Bool[Array, ""],
    computed: Bool[Array, " k"] | None = None,
) -> GaussianWindow:
    """Adds `row` to the window if `keep`. Call `expire` before the result is used."""
    moments = normal.moments
    rate = keep / (moments.rows + 1).astype(jnp.float32)
    recent_rate = jnp.minimum(1.0, _RECENCY * rate)
    centred = deviation(moments, row)
    found = residuals(moments, moments.whitener, centred)
    if computed is not None:
        found = without_computed(moments, found, moments.whitener, centred, computed)[0]
    wildest = _WILDEST_SIGMAS * found.sigma
    residual = jnp.clip(found.residual, -wildest, wildest)
    step = jnp.where(keep & (moments.rows > 1), (residual - normal.level) / settings.smoothing, 0.0)
    level = normal.level + step
    level_square = normal.level_square + recent_rate * (level**2 - normal.level_square)
    moments = welford.update(moments, row, keep.astype(jnp.int32))
    if settings.robust and row.size > welford.MOST_UNSHRUNK_SIGNALS:
        # The ridge depends on the number of rows, so it is renewed whenever that doubles.
        doubled = keep & (moments.rows & (moments.rows - 1) == 0)
        moments = moments._replace(worn=moments.worn | doubled)
    return GaussianWindow(
        ring.push(normal.window, row, stamp, keep),
        moments,
        normal.presence + rate * (present - normal.presence),
        level,
        level_square,
        normal.step_square + recent_rate * (step**2 - normal.step_square),
        jnp.where(
            keep, jnp.minimum(level_square / found.sigma**2, _MOST_SHARE), normal.smooth_share
        ),
        normal.from_fit,
    )


def expire(
    settings: Settings,
    normal: GaussianWindow,
    now: Int[Array, ""],
    rows_seen: Int[Array, ""],
    fitting: Bool[Array, ""],
) -> GaussianWindow:
    """Takes expired rows out, and now and then recomputes the moments from the window.

    While `fitting` a model that keeps a history, and once more after that, the window's rows move
    into the history instead.
    """
    span, window, moments = settings.window_span, normal.window, normal.moments
    moved = jnp.int32(0)
    if moments.history is not None and normal.from_fit is not None:
        moves = jnp.where(fitting, span.is_due(window, now, jnp.int32(0)), normal.from_fit)
        most = max(_HISTORY_ROWS, _HISTORY_ROWS_A_SIGNAL * normal.presence.size)
        intake = moves * jnp.where(fitting, jnp.iinfo(jnp.int32).max, most).astype(jnp.int32)
        history = moments.history._replace(intake=intake)
        moments = moments._replace(history=history, worn=moments.worn | moves)
        moved, normal = window.count * moves, normal._replace(from_fit=fitting)
    window, moments = span.expire(
        ring.drop(window, moved), now, moments, lambda m, row, n: welford.update(m, row, -n)
    )
    # The period is a power of two near the window's length, so that the cost for each row is
    # constant, and the assets of a fleet recompute at the same rows.
    lowest_bit = rows_seen & -rows_seen
    due = lowest_bit >= jnp.maximum(_REFRESH_ROWS, window.count // 2)
    moments = moments._replace(worn=moments.worn | due)
    moments = welford.refresh(moments, ring.drop(window, -moved), settings.robust)
    return normal._replace(window=window, moments=moments)


def fade_history(normal: GaussianWindow, changed: Bool[Array, ""]) -> GaussianWindow:
    """Lowers the fitted period's weight at a change point, from the next recomputation on."""
    if (history := normal.moments.history) is None:
        return normal
    rows = history.rows - changed * jnp.ceil(_HISTORY_FADE * history.rows).astype(jnp.int32)
    return normal._replace(moments=normal.moments._replace(history=history._replace(rows=rows)))
