"""Turns a row's residuals into each signal's score and limits.

A residual is tested twice: alone, for spikes, and smoothed, for small faults that last. Both
tests are turned into limits on the reading itself, so a signal is flagged exactly when its reading
is outside its limits.
"""

from typing import NamedTuple

import jax.numpy as jnp

from zoo.detectors.aid.residuals import Regression
from zoo.detectors.aid.row import Flag, Pair, Scalar, Vector
from zoo.detectors.aid.settings import Settings
from zoo.detectors.aid.window import GaussianWindow, Residuals

_SPIKE_WEIGHT = 0.7  # single readings have heavier tails than their average
_DRIFT_ROWS = 500.0  # a window much longer than this has seen how far a signal drifts
_DOUBLING_ROWS = 4400.0  # in a window this long, drift at most doubles a variance
# The next three bound the factor on a smoothed residual's variance. What `drift` allows beyond the
# widest band moves the band instead.
_LONG_WINDOW_DRIFT, _MAX_BAND, _MAX_DRIFT = 1.2, 4.0, 150.0
_LONG_WINDOW_ROWS = 2200.0  # the other two bounds fall to the first as the window nears this
_BASELINE_ROWS = 5.0  # the time constant with which the baseline follows the residual
_BASELINE_JUMP_ROWS = 500.0  # after a jump, the baseline takes so long to move by one limit
_NOISE_MARGIN = 1.3  # allows for the error in the estimate of the noise
_MIN_DEGREES_SHARE = 0.5  # with fewer degrees of freedom left, the ridge holds the slopes
_MIN_STEPS = 1.5  # a limit is at least so many sensor steps from the expected value


class SmootherState(NamedTuple):
    """The residuals of earlier rows, as far as they affect the next verdict.

    Attributes:
      smoothed: The exponential moving average of the residual.
      side: 1 while that is in alarm above its limit, -1 while below, and else 0.
      baseline: How far the residual has drifted. None unless `robust` and `drift` are set.
    """

    smoothed: Pair
    side: Pair
    baseline: Pair | None = None


class Widening(NamedTuple):
    """What widens the limits beyond the window's sigmas. None leaves them as they are.

    Attributes:
      scale: The factor that the tails of earlier residuals call for.
      variance: A factor on the marginal variances.
      steps: The sensors' resolution.
      rounding: The variance that this resolution adds to the conditional residuals.
    """

    scale: Pair | None
    variance: Scalar | None
    steps: Vector | None
    rounding: Vector | None


class SignalScores(NamedTuple):
    """Each signal's score and limits, whether or not it is judged.

    Attributes:
      scores: The worse of its tests, in sigmas.
      low: The lowest reading that would pass.
      high: The highest.
      sigma: The widened marginal sigma of a single reading.
      spike: The score in the test for spikes, without `Widening.scale`.
      smooth: The residual in sigmas of its moving average, without `Widening.scale`.
    """

    scores: Vector
    low: Vector
    high: Vector
    sigma: Vector
    spike: Pair
    smooth: Pair


def init(settings: Settings, signals: int) -> SmootherState:
    """Returns the smoother before the first row."""
    zeros = jnp.zeros((2, signals), jnp.float32)
    return SmootherState(zeros, zeros, zeros if settings.robust and settings.drift else None)


def _estimate_sigmas(
    settings: Settings, model: GaussianWindow, residuals: Residuals
) -> tuple[Pair, Pair, Pair]:
    """Returns the sigmas of a single and of a smoothed residual, and the baseline's limit."""
    sigma, degrees = residuals.sigma, model.moments.degrees
    white_share = 1 / (2 * settings.smoothing - 1)  # smoothing leaves this much of white noise
    share = jnp.maximum(model.smooth_share, white_share / 2) if settings.smoothing > 1 else 1.0
    if settings.robust and settings.smoothing > 1:
        # Smoothing removes only noise, not the spread between seasons that recent rows lack.
        noise = model.step_square * settings.smoothing**2 * (1 - white_share) / (1 + white_share)
        share = jnp.maximum(share, 1 - _NOISE_MARGIN * noise / sigma**2)
    # The smoothed residual's (1 + rho) / (1 - rho), relative to that of smoothed white noise.
    step_square = model.step_square + 1e-6 * model.level_square + 1e-36
    slowness = (4 * model.level_square / step_square - 1) * white_share
    unseen = 1 / (1 + (degrees / _DRIFT_ROWS) ** 2)
    cap = (_DOUBLING_ROWS / degrees) ** 3
    factor = 1 + jnp.clip(settings.drift * (slowness - 1) * unseen, 0, cap)
    max_baseline = jnp.zeros_like(factor)
    if settings.robust and settings.drift:
        # A slow signal drifts far but does not jump, so a narrow band can follow it.
        cap = (_LONG_WINDOW_ROWS / degrees) ** 3
        total = jnp.minimum(factor * share, jnp.clip(cap, _LONG_WINDOW_DRIFT, _MAX_DRIFT))
        band = jnp.minimum(total, jnp.clip(cap, _LONG_WINDOW_DRIFT, _MAX_BAND))
        max_baseline = settings.sigmas * sigma * (jnp.sqrt(total) - jnp.sqrt(band))
        factor = jnp.maximum(band / share, 1)
        share = band / factor
    # A regression is less certain far from its data. This also keeps blame off healthy signals.
    factor *= 1 + jnp.array([[settings.extrapolation], [0]], jnp.float32) * residuals.leverage
    single = sigma * jnp.sqrt(factor) / jnp.sqrt(jnp.maximum(model.presence, 1e-6))
    if settings.robust:
        # Fitting k slopes to n rows leaves the window's residual variance too small by 1 - k / n.
        signals = single.shape[-1]
        shrinkage = jnp.maximum(1 - signals / degrees, _MIN_DEGREES_SHARE)
        single *= settings.compute_bonferroni_factor(signals) / jnp.sqrt(shrinkage)
    return single, single * jnp.sqrt(share) if settings.smoothing > 1 else single, max_baseline


def _widen(settings: Settings, sigma: Pair, widening: Widening) -> Pair:
    """Returns `sigma` with all of `widening` applied but its scale."""
    is_marginal = jnp.array([[False], [True]])
    if widening.variance is not None:
        sigma *= jnp.where(is_marginal, jnp.sqrt(widening.variance), 1.0)
    if widening.steps is None or widening.rounding is None:
        return sigma
    # Rounding errors last while the readings do, so a smoothed residual has the same floor.
    rounding = jnp.where(is_marginal, 0.0, jnp.sqrt(widening.rounding))
    return jnp.maximum(sigma, jnp.maximum(_MIN_STEPS * widening.steps / settings.sigmas, rounding))


def _run_tests(
    settings: Settings, smoother: SmootherState, residual: Pair, single: Pair, smooth: Pair
) -> tuple[SmootherState, Pair, Pair, Pair]:
    """Returns the next smoother, the score, and the lowest and highest residual that would pass."""
    gain, sigmas = 1 / settings.smoothing, settings.sigmas
    above = smooth * jnp.where(smoother.side > 0, settings.release, 1.0)
    below = smooth * jnp.where(smoother.side < 0, settings.release, 1.0)
    # Earlier rows alone never pass a limit, so the expected value is always within the limits.
    carried = jnp.clip((1 - gain) * smoother.smoothed, -sigmas * below, sigmas * above)
    smoothed = carried + gain * residual
    score = jnp.maximum(smoothed / above, -smoothed / below)
    score = jnp.maximum(score, _SPIKE_WEIGHT * jnp.abs(residual) / single)

    spike = sigmas / _SPIKE_WEIGHT * single
    low = jnp.maximum((-sigmas * below - carried) / gain, -spike)
    high = jnp.minimum((sigmas * above - carried) / gain, spike)

    # The residual is clipped, so that one spike does not keep the following rows in alarm.
    smoothed = carried + gain * jnp.clip(residual, -spike, spike)
    side = (smoothed > sigmas * above).astype(jnp.float32) - (smoothed < -sigmas * below)
    return SmootherState(smoothed, side), score, low, high


def score_signals(
    settings: Settings,
    model: GaussianWindow,
    smoother: SmootherState,
    regression: Regression,
    widening: Widening,
    ready: Flag,
) -> tuple[SmootherState, SignalScores]:
    """Returns the next smoother, and the scores and limits. Smoothing starts once `ready`."""
    residual, expected = regression.residuals.residual, regression.expected
    *sigmas, max_baseline = _estimate_sigmas(settings, model, regression.residuals)
    single, smooth = base_single, base_smooth = [_widen(settings, s, widening) for s in sigmas]
    if widening.scale is not None:
        single, smooth = single * widening.scale, smooth * widening.scale
    baseline = None
    if smoother.baseline is not None:
        baseline = jnp.clip(smoother.baseline, -max_baseline, max_baseline)
        residual, expected = residual - baseline, expected + baseline
        limit = settings.sigmas * smooth
        is_jump = jnp.abs(residual) > limit / _SPIKE_WEIGHT
        slow_step = jnp.sign(residual) * limit / _BASELINE_JUMP_ROWS
        baseline += jnp.where(is_jump, slow_step, residual / _BASELINE_ROWS)
        baseline = jnp.where(regression.usable, baseline, smoother.baseline)
    updated, scores, lows, highs = _run_tests(settings, smoother, residual, single, smooth)

    lows, highs = expected + lows, expected + highs
    score, low, high = scores[0], lows[0], highs[0]
    if settings.marginal:
        score, low, high = scores.max(0), lows.max(0), highs.min(0)
        # Where the two bands do not overlap, the one with the higher score stands for both.
        is_disjoint, use_marginal = low >= high, scores[1] > scores[0]
        low = jnp.where(is_disjoint, jnp.where(use_marginal, lows[1], lows[0]), low)
        high = jnp.where(is_disjoint, jnp.where(use_marginal, highs[1], highs[0]), high)
    active = regression.usable & ready & ~regression.constant
    smoothed = jnp.where(active, updated.smoothed, smoother.smoothed * ~regression.constant)
    smoother = SmootherState(smoothed, jnp.where(active, updated.side, smoother.side), baseline)
    unscaled = _SPIKE_WEIGHT * jnp.abs(residual) / base_single, residual / base_smooth
    return smoother, SignalScores(score, low, high, single[1], *unscaled)
