"""The verdict on one row, from its residuals, its physical limits and its frozen readings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zoo.detector import Decision, Signals, SignalVerdict
from zoo.detectors.aid import flatline, kinds, limits, residuals, sampling
from zoo.detectors.aid.settings import Settings
from zoo.detectors.aid.state import AIDState

_WHOLE_TOLERANCE = 1e-5


class Evidence(NamedTuple):
    """What learning needs from the verdict on a row."""

    regression: residuals.Regression
    judgement: limits.Judgement
    present: Bool[Array, " k"]  # the readings that the window takes as they are
    has_limits: Bool[Array, " k"]


def judge_row(
    settings: Settings, state: AIDState, row: Signals, ready: Bool[Array, ""]
) -> tuple[AIDState, SignalVerdict, Evidence]:
    """Judges one row. The state that is returned has moved past it, and has learned nothing."""
    key = jax.random.wrap_key_data(
        state.seed + state.rows_seen.astype(jnp.uint32), impl="threefry2x32"
    )
    kind, read = kinds.kinds_of(row), ~jnp.isnan(row.values)
    values = jnp.where(kind.angle, jnp.nan, row.values)
    given = None if row.kinds is None else kind
    regression = residuals.regress(settings, state.gaussian, values, given, key)
    unproven = _may_be_stuck_sensor(state, row, regression)
    state, allowance, (unsettled, new_state) = _allow(state, row, kind, regression)
    memory, found = limits.judge(
        settings, state.gaussian, state.memory, regression, allowance, ready
    )

    has_limits = regression.usable & (~kind.state | unproven)
    doubtful = has_limits & ~kind.state & unsettled & ((values < found.low) | (values > found.high))
    judged = has_limits & ready & ~doubtful
    scores = jnp.where(judged, found.scores, 0.0)
    low, high = jnp.where(judged, found.low, jnp.nan), jnp.where(judged, found.high, jnp.nan)
    if row.bounds is not None:
        bounded = ready & (regression.usable | (read & kind.angle))
        scores, low, high = _bound(settings, row, bounded, found.sigma, scores, low, high)
    flags = (row.values < low) | (row.values > high)

    # A fault in an input also breaks the formula of a computed column, which is not to blame.
    blamed = flags & ~(kind.computed & (flags & ~kind.computed).any())
    suspicion = scores
    if settings.robust:
        # Scores are smoothed, but each signal's limits widen by another amount. The residual in
        # plain sigmas compares signals fairly, but is noisy. So the blame goes by both.
        plain = jnp.abs(regression.found.residual / regression.found.sigma).max(0)
        both = plain * jnp.sqrt(scores) + 1e-6
        suspicion = jnp.where(judged & (scores <= found.scores), both, scores + both.max())
    if state.runs is not None and state.usual_runs is not None:
        state = state._replace(runs=(runs := flatline.extend(state.runs, row.values)))
        overrun = flatline.overrun(settings, state.usual_runs, runs)  # type: ignore[arg-type]
        frozen = (overrun > 1) & read & ready & ~kind.state & ~kind.counter
        frozen_scores = settings.sigmas * (1 + jnp.log(jnp.maximum(overrun, 1)))
        scores = jnp.maximum(scores, frozen_scores * frozen)
        blamed = jnp.where(frozen.any(), frozen, blamed)
        suspicion = jnp.where(frozen.any(), scores, suspicion)

    alarm = blamed.any()
    no_verdict = ~alarm & (doubtful.any() | ~(regression.usable | (read & kind.angle)).any())
    decision = jnp.where(no_verdict, Decision.REVIEW.value, alarm)
    reason = jnp.where(ready & doubtful.any(), new_state, -1)
    verdict = SignalVerdict(
        score=scores.max(),
        decision=jnp.where(ready, decision, Decision.LEARNING.value).astype(jnp.int8),
        root_cause=jnp.where(alarm, jnp.argmax(suspicion * blamed), reason).astype(jnp.int32),
        change_point=jnp.array(False),
        sampling_anomaly=sampling.is_gap_anomaly(state.sampling, row.gaps, settings.sigmas),  # type: ignore[arg-type]
        flags=flags,
        low=low,
        high=high,
    )
    evidence = Evidence(regression, found, read & ~kind.angle, has_limits & ~unsettled)
    return state._replace(memory=memory), verdict, evidence


def _may_be_stuck_sensor(
    state: AIDState, row: Signals, regression: residuals.Regression
) -> Bool[Array, " k"]:
    """Returns the constant signals that keep their limits, though a constant counts as a state.

    Flags and codes move by whole numbers. Any other first change is reported, on one row.
    """
    if state.kind_memory is None:
        return regression.constant
    change = regression.found.residual[1]
    was_constant = jnp.abs(state.kind_memory.states - regression.expected[1]) < jnp.abs(change) / 2
    is_whole = jnp.abs(change - jnp.round(change)) < _WHOLE_TOLERANCE * jnp.abs(change)
    return regression.constant & ((change == 0) | (was_constant & ~is_whole))


def _allow(
    state: AIDState, row: Signals, kind: kinds.Kinds, regression: residuals.Regression
) -> tuple[AIDState, limits.Allowance, kinds.Upset]:
    """Returns the next state, what widens the limits, and whether a state has upset the plant."""
    tails, memory, moments = state.residual_tails, state.kind_memory, state.gaussian.moments
    allowance = limits.Allowance(None if tails is None else tails.scale)
    upset = kinds.Upset(jnp.array(False), jnp.array(-1))
    if memory is not None and row.kinds is not None:
        memory, upset, variance = kinds.track_states(memory, row, kind.state, moments)
        allowance = allowance._replace(variance=variance)
    if memory is not None and row.steps is not None:
        rounded = regression.usable & ~regression.constant & ~kind.state
        live = regression.usable.any() & (moments.rows > 2 * rounded.size)
        memory = kinds.track_rounding(memory, regression.whitener, row.steps * rounded, live)
        allowance = allowance._replace(steps=row.steps, rounding=memory.rounding)
    return state._replace(kind_memory=memory), allowance, upset


def _bound(
    settings: Settings,
    row: Signals,
    bounded: Bool[Array, " k"],
    sigma: Float[Array, " k"],
    scores: Float[Array, " k"],
    low: Float[Array, " k"],
    high: Float[Array, " k"],
) -> tuple[Float[Array, " k"], Float[Array, " k"], Float[Array, " k"]]:
    """Returns the scores and limits with the physical limits, which hold for every kind."""
    assert row.bounds is not None
    physical = jnp.where(bounded & jnp.isfinite(row.bounds), row.bounds, jnp.nan)
    low = jnp.where(jnp.isnan(low), physical[0], jnp.clip(low, *row.bounds))
    high = jnp.where(jnp.isnan(high), physical[1], jnp.clip(high, *row.bounds))
    beyond = jnp.maximum(row.bounds[0] - row.values, row.values - row.bounds[1])
    broken = jnp.maximum(scores, settings.sigmas + beyond / sigma)
    return jnp.where(bounded & (beyond > 0), broken, scores), low, high
