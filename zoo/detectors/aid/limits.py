"""Judging one row: each signal's score, its limits, and its flag.

A residual is tested twice: alone, for spikes, and smoothed, for small faults that last. Both
tests are turned into limits on the reading itself, and the flag is read off those limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zoo.detectors.aid import normality
from zoo.detectors.aid.residuals import Regression
from zoo.detectors.aid.settings import Settings

_SPIKE_WEIGHT = 0.7  # single readings have heavier tails than their average
_DRIFT_ROWS = 500.0  # a window much longer than this has seen how far a signal wanders
_TRUSTED_ROWS = 4400.0  # and one this long at most doubles a variance, however slow the signal
# The next three bound the factor on a smoothed residual's variance. What drift allows beyond the
# widest band moves the band instead.
_LONG_WINDOW_DRIFT, _WIDEST_BAND, _MOST_DRIFT = 1.2, 4.0, 150.0
_WANDERING_ROWS = 2200.0  # the bounds fall to the first as the window nears this length
_FOLLOWING_ROWS = 5.0
_FOLLOWING_JUMP_ROWS = 500.0  # to cross the band once
_NOISE_MARGIN = 1.3  # for the error of the noise's estimate
_FEWEST_DEGREES_SHARE = 0.5  # with fewer, the ridge holds the slopes
_STEPS_ALLOWED = 1.5


class SmootherState(NamedTuple):
    """What earlier rows leave to the next one's verdict."""

    smoothed: Float[Array, "2 k"]  # the smoothed residual
    side: Float[Array, "2 k"]  # 1 while that is in alarm above, -1 below, else 0
    baseline: Float[Array, "2 k"] | None = None  # how far the residual has drifted


class Allowance(NamedTuple):
    """What widens the limits beyond the window's own sigmas. None leaves them as they are."""

    scale: Float[Array, "2 k"] | None = None  # from the tails of earlier residuals
    variance: Float[Array, ""] | None = None  # a factor for each signal by itself
    steps: Float[Array, " k"] | None = None  # the sensors' resolution
    rounding: Float[Array, " k"] | None = None  # the variance that it adds to the residuals


class Judgement(NamedTuple):
    """Each signal's score and limits, whether or not it is judged."""

    scores: Float[Array, " k"]
    low: Float[Array, " k"]
    high: Float[Array, " k"]
    sigma: Float[Array, " k"]  # of a single reading by itself
    single: Float[Array, "2 k"]  # the score in the test for spikes, without `Allowance.scale`
    smooth: Float[Array, "2 k"]  # the residual in sigmas of its average, likewise


class _Spreads(NamedTuple):
    single: Float[Array, "2 k"]  # allowed to one residual
    smooth: Float[Array, "2 k"]  # and to a smoothed one
    reach: Float[Array, "2 k"]  # how far the baseline may drift


def blank_memory(settings: Settings, signals: int) -> SmootherState:
    """Returns the memory before the first row."""
    zeros = jnp.zeros((2, signals), jnp.float32)
    return SmootherState(zeros, zeros, zeros if settings.robust and settings.drift else None)


def _spreads(
    settings: Settings, normal: normality.GaussianWindow, found: normality.Residuals
) -> _Spreads:
    white_share = 1 / (2 * settings.smoothing - 1)  # of white noise's variance, after smoothing
    share = jnp.maximum(normal.smooth_share, white_share / 2) if settings.smoothing > 1 else 1.0
    if settings.robust and settings.smoothing > 1:
        # Smoothing removes only noise, not the spread between seasons that recent rows lack.
        noise = normal.step_square * settings.smoothing**2 * (1 - white_share) / (1 + white_share)
        share = jnp.maximum(share, 1 - _NOISE_MARGIN * noise / found.sigma**2)
    # (1 + rho) / (1 - rho) of the smoothed residual, relative to that of smoothed white noise.
    slowness = (
        4 * normal.level_square / (normal.step_square + 1e-6 * normal.level_square + 1e-36) - 1
    ) * white_share
    unseen = 1 / (1 + (normal.moments.degrees / _DRIFT_ROWS) ** 2)
    most = (_TRUSTED_ROWS / normal.moments.degrees) ** 3
    widening = 1 + jnp.clip(settings.drift * (slowness - 1) * unseen, 0, most)
    reach = jnp.zeros_like(widening)
    if settings.robust and settings.drift:
        # A slow signal wanders far but does not jump, so a narrow band can follow it.
        most = (_WANDERING_ROWS / normal.moments.degrees) ** 3
        whole = jnp.minimum(widening * share, jnp.clip(most, _LONG_WINDOW_DRIFT, _MOST_DRIFT))
        band = jnp.minimum(whole, jnp.clip(most, _LONG_WINDOW_DRIFT, _WIDEST_BAND))
        reach = settings.sigmas * found.sigma * (jnp.sqrt(whole) - jnp.sqrt(band))
        widening = jnp.maximum(band / share, 1)
        share = band / widening
    # A regression is less sure far from its data; this also keeps blame off healthy signals.
    widening *= 1 + jnp.array([[settings.extrapolation], [0]], jnp.float32) * found.leverage
    single = found.sigma * jnp.sqrt(widening) / jnp.sqrt(jnp.maximum(normal.presence, 1e-6))
    if settings.robust:
        # Fitting k slopes to n rows leaves the window's residuals too small by 1 - k / n.
        signals = single.shape[-1]
        left = jnp.maximum(1 - signals / normal.moments.degrees, _FEWEST_DEGREES_SHARE)
        single *= settings.multiple_testing_factor(signals) / jnp.sqrt(left)
    return _Spreads(single, single * jnp.sqrt(share) if settings.smoothing > 1 else single, reach)


def _widen(settings: Settings, spreads: _Spreads, allowance: Allowance) -> _Spreads:
    """Returns the spreads with all of `allowance` but its scale."""
    single, smooth, reach = spreads
    is_alone = jnp.array([[False], [True]])
    if allowance.variance is not None:
        factor = jnp.where(is_alone, jnp.sqrt(allowance.variance), 1.0)
        single, smooth = single * factor, smooth * factor
    if allowance.steps is not None and allowance.rounding is not None:
        # Rounding errors last while the readings do, so smoothing does not shrink them.
        finest = jnp.maximum(
            _STEPS_ALLOWED * allowance.steps / settings.sigmas,
            jnp.where(is_alone, 0.0, jnp.sqrt(allowance.rounding)),
        )
        single, smooth = jnp.maximum(single, finest), jnp.maximum(smooth, finest)
    return _Spreads(single, smooth, reach)


def _test(
    settings: Settings, memory: SmootherState, residual: Array, single: Array, smooth: Array
) -> tuple[SmootherState, Float[Array, "2 k"], Float[Array, "2 k"], Float[Array, "2 k"]]:
    """The next memory, the score, and the lowest and highest residual that would pass."""
    gain, sigmas = 1 / settings.smoothing, settings.sigmas
    above = smooth * jnp.where(memory.side > 0, settings.release, 1.0)
    below = smooth * jnp.where(memory.side < 0, settings.release, 1.0)
    # The past alone never passes a limit, so the expected value is always within the limits.
    past = jnp.clip((1 - gain) * memory.smoothed, -sigmas * below, sigmas * above)
    smoothed = past + gain * residual
    score = jnp.maximum(smoothed / above, -smoothed / below)
    score = jnp.maximum(score, _SPIKE_WEIGHT * jnp.abs(residual) / single)

    spike = sigmas / _SPIKE_WEIGHT * single
    low = jnp.maximum((-sigmas * below - past) / gain, -spike)
    high = jnp.minimum((sigmas * above - past) / gain, spike)

    kept = past + gain * jnp.clip(residual, -spike, spike)  # one spike must not ring on
    side = (kept > sigmas * above).astype(jnp.float32) - (kept < -sigmas * below)
    return SmootherState(kept, side), score, low, high


def judge(
    settings: Settings,
    normal: normality.GaussianWindow,
    memory: SmootherState,
    regression: Regression,
    allowance: Allowance,
    ready: Bool[Array, ""],
) -> tuple[SmootherState, Judgement]:
    """Returns the next memory, and each signal's score and limits."""
    residual, expected = regression.found.residual, regression.expected
    spreads = _widen(settings, _spreads(settings, normal, regression.found), allowance)
    single, smooth = spreads.single, spreads.smooth
    if allowance.scale is not None:
        single, smooth = single * allowance.scale, smooth * allowance.scale
    baseline = None
    if memory.baseline is not None:
        centre = jnp.clip(memory.baseline, -spreads.reach, spreads.reach)
        residual, expected = residual - centre, expected + centre
        limit = settings.sigmas * smooth
        moved = centre + jnp.where(
            jnp.abs(residual) > limit / _SPIKE_WEIGHT,
            jnp.sign(residual) * limit / _FOLLOWING_JUMP_ROWS,
            residual / _FOLLOWING_ROWS,
        )
        baseline = jnp.where(regression.usable, moved, memory.baseline)
    remembered, scores, lows, highs = _test(settings, memory, residual, single, smooth)

    lows, highs = expected + lows, expected + highs
    score, low, high = scores[0], lows[0], highs[0]
    if settings.marginal:
        score, low, high = scores.max(0), lows.max(0), highs.min(0)
        # Where the two bands do not meet, the one that is broken worse stands for both.
        apart, worse = low >= high, scores[1] > scores[0]
        low = jnp.where(apart, jnp.where(worse, lows[1], lows[0]), low)
        high = jnp.where(apart, jnp.where(worse, highs[1], highs[0]), high)
    advances = regression.usable & ready & ~regression.constant
    following = SmootherState(
        jnp.where(advances, remembered.smoothed, memory.smoothed * ~regression.constant),
        jnp.where(advances, remembered.side, memory.side),
        baseline,
    )
    unscaled = _SPIKE_WEIGHT * jnp.abs(residual) / spreads.single, residual / spreads.smooth
    return following, Judgement(score, low, high, single[1], *unscaled)
