"""AID's step for one row: expire old rows, judge the new one, then learn (Algorithm 1)."""

import jax
import jax.numpy as jnp

from zoo.detector import Decision, SignalKind, SignalVerdict
from zoo.detectors.aid import flatline, gating, limits, outliers, sampling, tails, window
from zoo.detectors.aid.row import Count, Flag, Row, RowStatus
from zoo.detectors.aid.settings import Settings
from zoo.detectors.aid.state import AIDState
from zoo.detectors.aid.verdict import RowDiagnostics, judge_row

_MIN_TAIL_ROWS = 100  # the residuals of a shorter window say little about later ones


def is_in_grace(settings: Settings, state: AIDState) -> Flag:
    """Returns whether rows are still learned without a verdict."""
    return (state.grace_used < settings.grace_span.length) | (state.gaussian.moments.rows < 2)


def flush(settings: Settings, state: AIDState) -> AIDState:
    """Learns the rows in the delay buffer, for use once no later alarm can disqualify them."""

    def add(place: Count, model: window.GaussianWindow) -> window.GaussianWindow:
        model = window.expire(settings, model, state.clock, jnp.int32(0), state.is_fitting)
        item, is_eligible = gating.peek(settings, state.delay, place)
        return window.add_row(settings, model, item, state.clock, is_eligible)

    # The buffer's last place is empty, so the last turn only expires and refreshes.
    return state._replace(gaussian=jax.lax.fori_loop(0, settings.guard + 1, add, state.gaussian))


def watch_row(settings: Settings, state: AIDState, row: Row) -> tuple[AIDState, SignalVerdict]:
    """Judges one row and learns from it. Returns the next state and the verdict."""
    before = _advance_clocks(settings, state, row)
    in_grace = is_in_grace(settings, before)
    state, verdict, diagnostics = judge_row(settings, before, row, ~in_grace)
    alarm = (verdict.decision == Decision.ANOMALOUS.value) & row.learnable & ~state.is_fitting

    # An outage says nothing about the regime, so it counts as one usual gap.
    gap = jnp.where(diagnostics.gap_anomaly, jnp.minimum(row.gap, state.gap_stats.mean), row.gap)
    delay, near_alarm = gating.record_alarm(settings, state.delay, alarm, row.learnable)
    change_point, is_change = gating.detect_change_point(
        settings, state.change_point, near_alarm, row.learnable, gap
    )
    status = RowStatus(row.learnable, in_grace | state.is_fitting, alarm, near_alarm, is_change)
    if (episode := state.episode) is not None:
        episode, status = gating.track_episode(settings, episode, status, gap)
    state = state._replace(delay=delay, change_point=change_point, episode=episode)
    state, added = _update_window(settings, state, row, diagnostics, status)

    if (residual_tails := state.residual_tails) is not None:
        counted = row.learnable & (before.gaussian.moments.rows >= _MIN_TAIL_ROWS)
        counted &= status.forced | ~_is_long_standstill(settings, state)
        counted &= diagnostics.has_limits & ~diagnostics.regression.constant
        spike, smooth = diagnostics.scores.spike, diagnostics.scores.smooth
        residual_tails = tails.update(settings, residual_tails, spike, smooth, counted, status)
    if (stats := state.run_stats) is not None and state.runs and before.runs:
        is_screened = state.gaussian.moments.rows > outliers.FIRST_ROWS
        is_normal = added & (status.forced | ~alarm) & is_screened
        stats = flatline.update(settings, stats, before.runs, state.runs, status, is_normal)
    smoothed, side, baseline = state.smoother
    return state._replace(
        gaussian=window.fade_history(state.gaussian, status.change_point),
        smoother=limits.SmootherState(smoothed * ~in_grace, side * ~in_grace, baseline),
        gap_stats=sampling.update(state.gap_stats, row.gap, settings.sigmas),
        grace_used=state.grace_used + (row.learnable & (not settings.grace_span.timed)),
        rows_seen=state.rows_seen + row.valid,
        residual_tails=residual_tails,
        run_stats=stats,
    ), verdict._replace(change_point=status.change_point)


def _is_long_standstill(settings: Settings, state: AIDState) -> Flag:
    """Returns False for a window that is a duration, whose rows expire even if none are added."""
    if state.run_stats is None or state.runs is None or settings.window_span.timed:
        return jnp.array(False)
    return flatline.is_long_standstill(state.run_stats, state.runs)


def _advance_clocks(settings: Settings, state: AIDState, row: Row) -> AIDState:
    """Moves the window's and the grace period's clocks up to `row`, and expires old rows."""
    clock = state.clock + settings.window_span.count_ticks(row.gap) * row.valid
    rows_seen = state.rows_seen * row.valid
    model = window.expire(settings, state.gaussian, clock, rows_seen, state.is_fitting)
    grace, used, before = settings.grace_span, state.grace_used, state.gaussian.moments.rows
    if grace.timed:
        used += grace.count_ticks(row.gap) * (before > 0)
    if settings.window_span.timed:
        # After an outage that empties the window, or nearly, the grace period starts again.
        after = model.moments.rows
        is_drained = (after < before) & (after < jnp.clip(before // 2, 2, row.values.size + 2))
        used = jnp.where(is_drained, 0, used)
    return state._replace(gaussian=model, clock=clock, grace_used=jnp.minimum(used, grace.length))


def _update_window(
    settings: Settings, state: AIDState, row: Row, diagnostics: RowDiagnostics, status: RowStatus
) -> tuple[AIDState, Flag]:
    """Learns the row if it is forced, and else the oldest delayed row if no alarm is near that.

    Returns:
      The next state, and whether a row was added to the window.
    """
    item = jnp.stack([diagnostics.regression.filled, diagnostics.present.astype(jnp.float32)])
    delay, item, stamp, is_eligible = gating.shift(settings, state.delay, item, state.clock, status)
    keep = status.forced | (is_eligible & ~_is_long_standstill(settings, state))
    if (outlier_state := state.outlier_state) is not None:
        active = status.forced & (state.gaussian.moments.rows >= outliers.FIRST_ROWS)
        outlier = diagnostics.regression.outlier & ~row.has_kind(SignalKind.STATE)
        outlier_state, skip = outliers.screen(outlier_state, outlier, active)
        keep &= ~skip
    computed = None if row.kinds is None else row.has_kind(SignalKind.COMPUTED)
    model = window.add_row(settings, state.gaussian, item, stamp, keep, computed)
    if outlier_state is not None:
        outlier_state, model = outliers.check_first_rows(outlier_state, model, item[0], keep)
    return state._replace(gaussian=model, delay=delay, outlier_state=outlier_state), keep
