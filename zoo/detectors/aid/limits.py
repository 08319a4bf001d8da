"""Judging one row: each signal's score, its limits, and its flag.

A residual is tested twice: alone, for spikes, and smoothed, for small faults that last. Both
tests are turned into limits on the reading itself, and the flag is read off those limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from kernels import gaussian
from zoo.detectors.aid import normality
from zoo.detectors.aid.settings import Settings

_SPIKE_WEIGHT = 0.7  # single readings have heavier tails than their average
_DRIFT_ROWS = 500.0  # a window much longer than this has seen how far a signal wanders
_TRUSTED_ROWS = 4400.0  # and one this long at most doubles a variance, however slow the signal
_FEWEST_READINGS = 30


class Memory(NamedTuple):
    """What earlier rows leave to the next one's verdict."""

    smoothed: Float[Array, "2 k"]  # the smoothed residual
    side: Float[Array, "2 k"]  # 1 while that is in alarm above, -1 below, else 0


class Judgement(NamedTuple):
    scores: Float[Array, " k"]
    flags: Bool[Array, " k"]
    low: Float[Array, " k"]
    high: Float[Array, " k"]
    judged: Bool[Array, " k"]
    filled: Float[Array, " k"]  # the row, with a plausible draw for each missing value


def blank_memory(signals: int) -> Memory:
    return Memory(*jnp.zeros((2, 2, signals), jnp.float32))


def _scales(
    settings: Settings, normal: normality.Normality, found: normality.Residuals
) -> tuple[Float[Array, "2 k"], Float[Array, "2 k"]]:
    """The spread to allow a single residual, and a smoothed one."""
    white_share = 1 / (2 * settings.smoothing - 1)  # of white noise's variance, after smoothing
    # (1 + rho) / (1 - rho) of the smoothed residual, relative to that of smoothed white noise.
    slowness = (
        4 * normal.level_square / (normal.step_square + 1e-6 * normal.level_square + 1e-36) - 1
    ) * white_share
    unseen = 1 / (1 + (normal.moments.degrees / _DRIFT_ROWS) ** 2)
    most = (_TRUSTED_ROWS / normal.moments.degrees) ** 3
    widening = 1 + jnp.clip(settings.drift * (slowness - 1) * unseen, 0, most)
    # A regression is less sure far from its data; this also keeps blame off healthy signals.
    widening *= 1 + jnp.array([[settings.extrapolation], [0]], jnp.float32) * found.leverage
    single = found.sigma * jnp.sqrt(widening) / jnp.sqrt(jnp.maximum(normal.presence, 1e-6))
    if settings.smoothing == 1:
        return single, single
    return single, single * jnp.sqrt(jnp.maximum(normal.smooth_share, white_share / 2))


def _test(
    settings: Settings, memory: Memory, residual: Array, single: Array, smooth: Array
) -> tuple[Memory, Float[Array, "2 k"], Float[Array, "2 k"], Float[Array, "2 k"]]:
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
    return Memory(kept, side), score, low, high


def judge(
    settings: Settings,
    normal: normality.Normality,
    memory: Memory,
    row: Float[Array, " k"],
    bounds: Float[Array, "2 k"] | None,
    ready: Bool[Array, ""],
    key: PRNGKeyArray,
) -> tuple[Memory, Judgement]:
    """Judges the signals that were read and are well enough known, on their own marginal."""
    moments, present = normal.moments, ~jnp.isnan(row)
    known = normal.presence * moments.rows >= jnp.minimum(moments.rows / 2, _FEWEST_READINGS)
    usable = present & known
    deviation = jnp.where(usable, normality.deviation(moments, row), 0.0)
    whitener, drawn = gaussian.marginalise(
        moments.whitener, deviation, ~usable, key, noise=moments.degrees**-0.5
    )
    found = normality.residuals(moments, whitener, deviation)
    single, smooth = _scales(settings, normal, found)
    remembered, scores, lows, highs = _test(settings, memory, found.residual, single, smooth)

    mean = moments.anchor + moments.offset
    expected = mean + (deviation - found.residual)
    lows, highs = expected + lows, expected + highs
    score, low, high = scores[0], lows[0], highs[0]
    if settings.marginal:
        score, low, high = scores.max(0), lows.max(0), highs.min(0)
        # Where the two bands do not meet, the one that is broken worse stands for both.
        apart, worse = low >= high, scores[1] > scores[0]
        low = jnp.where(apart, jnp.where(worse, lows[1], lows[0]), low)
        high = jnp.where(apart, jnp.where(worse, highs[1], highs[0]), high)
    if bounds is not None:
        low, high = jnp.clip(low, *bounds), jnp.clip(high, *bounds)
        beyond = jnp.maximum(bounds[0] - row, row - bounds[1])
        score = jnp.where(
            beyond > 0, jnp.maximum(score, settings.sigmas + beyond / single[1]), score
        )

    judged = usable & ready
    low, high = jnp.where(judged, low, jnp.nan), jnp.where(judged, high, jnp.nan)
    return Memory(*(jnp.where(judged, *pair) for pair in zip(remembered, memory, strict=True))), (
        Judgement(
            scores=jnp.where(judged, score, 0.0),
            flags=(row < low) | (row > high),
            low=low,
            high=high,
            judged=judged,
            # The mean in its place would make the signal look more predictable than it is.
            filled=jnp.where(present, row, mean + drawn),
        )
    )
