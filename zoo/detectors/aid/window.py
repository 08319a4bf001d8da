"""The model of normal rows: a Gaussian over a rolling window, and how its residuals drift."""

from typing import NamedTuple

import jax.numpy as jnp

from kernels import gaussian, ring, welford
from zoo.detectors.aid.row import Count, Flag, Mask, Matrix, Pair, Vector
from zoo.detectors.aid.settings import Settings

_MAX_SIGMAS = 1e12  # squares of larger deviations would overflow float32
_REFRESH_ROWS = 1024
# The mean squares weigh the i-th of n rows by i^2, because early residuals come from a poor model.
_RECENCY = 3.0
_CLIP_SIGMAS = 6.0
_MAX_SMOOTH_SHARE = 3.0  # a steady trend gives this; more is left over from an expired regime
_HISTORY_ROWS = 5760  # a fitted period weighs no more than this, so that later rows still count
_HISTORY_ROWS_PER_SIGNAL = 10
_HISTORY_FADE = 0.01  # the share of its weight that it loses with each row of a change point


class GaussianWindow(NamedTuple):
    """The learned rows and their statistics.

    Attributes:
      window: The rows.
      moments: Their mean and covariance.
      presence: The share of the rows in which each signal was read.
      level: The smoothed residual of the learned rows.
      level_square: The mean square of `level`.
      step_square: The mean square of its steps.
      smooth_share: The share of the residual's variance that is left after smoothing.
      from_fit: Whether the window has rows that belong in the history. None without a history.
    """

    window: ring.Ring
    moments: welford.Moments
    presence: Vector
    level: Pair
    level_square: Pair
    step_square: Pair
    smooth_share: Pair
    from_fit: Flag | None


class Residuals(NamedTuple):
    """How a row deviates from the Gaussian.

    Attributes:
      residual: Each reading less its conditional mean, and less its marginal mean.
      sigma: The standard deviations of those residuals.
      leverage: How far the other signals are from where they were learned.
    """

    residual: Pair
    sigma: Pair
    leverage: Vector


def init(settings: Settings, signals: int) -> GaussianWindow:
    """Returns a window of no rows."""
    zeros = jnp.zeros((2, signals), jnp.float32)
    window = settings.window_span.make_queue(settings.capacity, zeros[0])
    moments = welford.init(signals, settings.keeps_history)
    from_fit = jnp.array(False) if settings.keeps_history else None
    return GaussianWindow(window, moments, zeros[0], zeros, zeros, zeros, zeros, from_fit)


def centre(moments: welford.Moments, values: Vector) -> Vector:
    """Returns `values` less the mean, clipped so that their squares stay finite."""
    limit = _MAX_SIGMAS * jnp.sqrt(moments.squares / moments.degrees)
    return jnp.clip(moments.centre(values), -limit, limit)


def compute_residuals(
    moments: welford.Moments, whitener: Matrix, deviation: Vector, computed: Mask | None = None
) -> tuple[Residuals, Matrix]:
    """Conditions each signal on the others.

    Args:
      moments: The window's moments.
      whitener: Their whitener, with the missing signals marginalised.
      deviation: The row less the mean.
      computed: The columns that are formulas of others. They get residuals, but explain no other
        signal: a formula follows its inputs into a fault, and would hide it.

    Returns:
      The residuals, and the whitener of the signals that explain the others.
    """
    given = gaussian.condition(whitener, deviation)
    sigma = jnp.sqrt(jnp.stack([given.variance, moments.squares]) / moments.degrees)
    residuals = Residuals(jnp.stack([given.residual, deviation]), sigma, given.distance_of_others)
    if computed is None:
        return residuals, whitener
    reduced, whitener = compute_residuals(
        moments, gaussian.project_out(whitener, computed), deviation
    )
    pairs = zip(residuals, reduced, strict=True)
    return Residuals(*(jnp.where(computed, *pair) for pair in pairs)), whitener


def add_row(
    settings: Settings,
    model: GaussianWindow,
    item: Pair,
    stamp: Count,
    keep: Flag,
    computed: Mask | None = None,
) -> GaussianWindow:
    """Adds a row to the window. Call `expire` before the result is used.

    Args:
      settings: The detector's settings.
      model: The window so far.
      item: The row's values with none missing, then 1 for each value that was really read.
      stamp: Its time, in the window's ticks.
      keep: If False, the row is not added.
      computed: The columns that are formulas of others.
    """
    moments, values, present = model.moments, item[0], item[1] > 0
    rate = keep / (moments.rows + 1).astype(jnp.float32)
    recent_rate = jnp.minimum(1.0, _RECENCY * rate)
    residuals, _ = compute_residuals(moments, moments.whitener, centre(moments, values), computed)
    limit = _CLIP_SIGMAS * residuals.sigma
    residual = jnp.clip(residuals.residual, -limit, limit)
    step = jnp.where(keep & (moments.rows > 1), (residual - model.level) / settings.smoothing, 0.0)
    level = model.level + step
    level_square = model.level_square + recent_rate * (level**2 - model.level_square)
    smooth_share = jnp.minimum(level_square / residuals.sigma**2, _MAX_SMOOTH_SHARE)
    moments = welford.update(moments, values, keep.astype(jnp.int32))
    if settings.robust and values.size > welford.MAX_UNSHRUNK_SIGNALS:
        # The ridge depends on the number of rows, so it is renewed whenever that number doubles.
        moments = moments.invalidate(keep & (moments.rows & (moments.rows - 1) == 0))
    return model._replace(
        window=ring.push(model.window, values, stamp, keep),
        moments=moments,
        presence=model.presence + rate * (present - model.presence),
        level=level,
        level_square=level_square,
        step_square=model.step_square + recent_rate * (step**2 - model.step_square),
        smooth_share=jnp.where(keep, smooth_share, model.smooth_share),
    )


def expire(
    settings: Settings, model: GaussianWindow, now: Count, rows_seen: Count, fitting: Flag
) -> GaussianWindow:
    """Removes the expired rows, and recomputes the moments from the window when that is due.

    Args:
      settings: The detector's settings.
      model: The window so far.
      now: The time, in the window's ticks.
      rows_seen: The number of rows so far, which times the periodic recomputation. 0 skips that.
      fitting: While this is True, and once more afterwards, a model with a history moves the
        window's rows into it instead of dropping them.
    """
    span, window, moments = settings.window_span, model.window, model.moments
    moved = jnp.int32(0)
    if moments.history is not None and model.from_fit is not None:
        merge = jnp.where(fitting, span.is_expired(window, now, jnp.int32(0)), model.from_fit)
        max_rows = max(_HISTORY_ROWS, _HISTORY_ROWS_PER_SIGNAL * model.presence.size)
        limit = merge * jnp.where(fitting, jnp.iinfo(jnp.int32).max, max_rows).astype(jnp.int32)
        history = moments.history._replace(merge_limit=limit)
        moments = moments._replace(history=history).invalidate(merge)
        moved, model = window.count * merge, model._replace(from_fit=fitting)
    window, moments = span.expire(
        ring.drop(window, moved), now, moments, lambda m, row, n: welford.update(m, row, -n)
    )
    # The period is a power of two near the window's length, so that the cost for each row is
    # constant, and the assets of a fleet recompute at the same rows.
    lowest_bit = rows_seen & -rows_seen
    moments = moments.invalidate(lowest_bit >= jnp.maximum(_REFRESH_ROWS, window.count // 2))
    moments = welford.refresh(moments, ring.drop(window, -moved), settings.robust)
    return model._replace(window=window, moments=moments)


def fade_history(model: GaussianWindow, change_point: Flag) -> GaussianWindow:
    """Lowers the fitted period's weight at a change point, from the next recomputation on."""
    if (history := model.moments.history) is None:
        return model
    rows = history.rows - change_point * jnp.ceil(_HISTORY_FADE * history.rows).astype(jnp.int32)
    return model._replace(moments=model.moments._replace(history=history._replace(rows=rows)))
