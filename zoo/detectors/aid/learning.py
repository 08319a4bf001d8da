"""AID's step for one row: expire, judge, then learn (the paper's Algorithm 1)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from zoo.detector import Decision, Signals, SignalVerdict
from zoo.detectors.aid import admission, flatline, kinds, normality, outliers, sampling, tails
from zoo.detectors.aid.settings import Settings
from zoo.detectors.aid.state import AIDState
from zoo.detectors.aid.verdict import Evidence, judge_row

_FEWEST_TAIL_ROWS = 100  # residuals of a shorter window say little about later ones
_STANDSTILL_ROWS = 720  # more of one standstill would push the running plant out of the window


def in_grace(settings: Settings, state: AIDState) -> Bool[Array, ""]:
    """Returns whether rows are still learned without a verdict."""
    return (state.grace_used < settings.grace_span.length) | (state.gaussian.moments.rows < 2)


def settle(settings: Settings, state: AIDState) -> AIDState:
    """Returns the state once learning stops, when no alarm can cast doubt on the rows held back."""

    def admit(place: Array, normal: normality.GaussianWindow) -> normality.GaussianWindow:
        normal = normality.expire(settings, normal, state.clock, jnp.int32(0), _is_fitting(state))
        row, clear = admission.held_row(settings, state.guard, place)
        return normality.learn(settings, normal, row[0], row[1] > 0, state.clock, clear)

    # The last place is empty, so its turn only expires and refreshes.
    return state._replace(gaussian=jax.lax.fori_loop(0, settings.guard + 1, admit, state.gaussian))


def watch_row(settings: Settings, state: AIDState, row: Signals) -> tuple[AIDState, SignalVerdict]:
    """Judges one row, and learns from it."""
    assert row.gaps is not None and row.valid is not None
    before = _pass_time(settings, state, row)
    learning, fitting = in_grace(settings, before), _is_fitting(before)
    state, verdict, evidence = judge_row(settings, before, row, ~learning)

    live = (~jnp.isnan(row.values)).any()
    if row.excluded is not None:
        live &= ~row.excluded
    alarm = (verdict.decision == Decision.ANOMALOUS.value) & live & ~fitting
    state, disturbed, changed = _track_alarms(settings, state, row, verdict, alarm, live)
    direct = ((learning | fitting) & live) | changed
    state, keep = _admit(settings, state, row, evidence, live, disturbed, direct)

    if state.residual_tails is not None:
        known = live & (before.gaussian.moments.rows >= _FEWEST_TAIL_ROWS)
        known &= direct | ~_is_long_standstill(settings, state)
        counted = evidence.has_limits & ~evidence.regression.constant & known
        found = evidence.judgement
        residual_tails = tails.learn(
            settings,
            state.residual_tails,
            found.single,
            found.smooth,
            counted,
            alarm,
            changed,
            fitting | learning,
        )
        state = state._replace(residual_tails=residual_tails)
    if state.usual_runs is not None and state.runs is not None and before.runs is not None:
        normal = keep & (direct | ~alarm) & (state.gaussian.moments.rows > outliers.FIRST_ROWS)
        usual_runs = flatline.learn(
            settings, state.usual_runs, before.runs, state.runs, live, normal, changed
        )
        state = state._replace(usual_runs=usual_runs)
    memory = state.memory
    return state._replace(
        gaussian=normality.fade_history(state.gaussian, changed),
        memory=memory._replace(smoothed=memory.smoothed * ~learning, side=memory.side * ~learning),
        sampling=sampling.learn(state.sampling, row.gaps, settings.sigmas),
        grace_used=state.grace_used + (live & (not settings.grace_span.timed)),
        rows_seen=state.rows_seen + row.valid,
    ), verdict._replace(change_point=changed)


def _is_fitting(state: AIDState) -> Bool[Array, ""]:
    return jnp.array(False) if state.fitting is None else state.fitting


def _is_long_standstill(settings: Settings, state: AIDState) -> Bool[Array, ""]:
    """Returns False for a window that is a duration, whose rows expire with or without others."""
    if state.usual_runs is None or state.runs is None or settings.window_span.timed:
        return jnp.array(False)
    return flatline.is_standstill(state.usual_runs, state.runs, _STANDSTILL_ROWS)


def _pass_time(settings: Settings, state: AIDState, row: Signals) -> AIDState:
    """Moves the clocks up to `row`, and expires what they leave behind."""
    assert row.gaps is not None and row.valid is not None
    clock = state.clock + settings.window_span.ticks(row.gaps) * row.valid
    rows_seen = state.rows_seen * row.valid
    normal = normality.expire(settings, state.gaussian, clock, rows_seen, _is_fitting(state))
    grace, grace_used = settings.grace_span, state.grace_used
    if grace.timed:
        grace_used += grace.ticks(row.gaps) * (state.gaussian.moments.rows > 0)
    if settings.window_span.timed:
        # After an outage that empties the window, or nearly, learning starts over.
        before, left = state.gaussian.moments.rows, normal.moments.rows
        drained = (left < before) & (left < jnp.clip(before // 2, 2, row.values.size + 2))
        grace_used = jnp.where(drained, 0, grace_used)
    return state._replace(
        gaussian=normal, clock=clock, grace_used=jnp.minimum(grace_used, grace.length)
    )


def _track_alarms(
    settings: Settings,
    state: AIDState,
    row: Signals,
    verdict: SignalVerdict,
    alarm: Bool[Array, ""],
    live: Bool[Array, ""],
) -> tuple[AIDState, Bool[Array, ""], Bool[Array, ""]]:
    """Returns the next state, whether an alarm is near, and whether the row is a change point."""
    assert row.gaps is not None and verdict.sampling_anomaly is not None
    guard, disturbed = admission.note_alarm(settings, state.guard, alarm, live)
    # An outage says nothing about the regime, so it counts as one usual gap.
    gap = jnp.where(verdict.sampling_anomaly, jnp.minimum(row.gaps, state.sampling.mean), row.gaps)
    regime, changed = admission.track_regime(settings, state.regime, disturbed, gap, live)
    lasting = state.lasting
    if lasting is not None:
        lasting, changed = admission.track_lasting(
            settings, lasting, alarm, disturbed, changed, gap, live
        )
        disturbed |= lasting.cooldown > 0
    return state._replace(guard=guard, regime=regime, lasting=lasting), disturbed, changed


def _admit(
    settings: Settings,
    state: AIDState,
    row: Signals,
    evidence: Evidence,
    live: Bool[Array, ""],
    disturbed: Bool[Array, ""],
    direct: Bool[Array, ""],
) -> tuple[AIDState, Bool[Array, ""]]:
    """Learns the row if `direct`, else the one that has been held longest if no alarm is near it.

    Returns:
      The next state, and whether a row was learned.
    """
    given = jnp.stack([evidence.regression.filled, evidence.present.astype(jnp.float32)])
    guard, taken, stamp, fresh = admission.hold(
        settings, state.guard, given, state.clock, direct, live
    )
    clear = live & fresh & ~disturbed
    clear &= ~_is_long_standstill(settings, state)
    keep, wild_values, kind = direct | clear, state.wild_values, kinds.kinds_of(row)
    if wild_values is not None:
        screened = direct & (state.gaussian.moments.rows >= outliers.FIRST_ROWS)
        wild = evidence.regression.wild & ~kind.state
        wild_values, skip = outliers.screen(wild_values, wild, screened)
        keep &= ~skip
    computed = None if row.kinds is None else kind.computed
    normal = normality.learn(
        settings, state.gaussian, taken[0], taken[1] > 0, stamp, keep, computed
    )
    if wild_values is not None:
        wild_values, normal = outliers.check_first_rows(wild_values, normal, taken[0], keep)
    return state._replace(gaussian=normal, guard=guard, wild_values=wild_values), keep
