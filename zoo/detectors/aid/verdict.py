"""Judges one row by its residuals, its physical limits and its frozen readings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zoo.detector import Decision, SignalKind, SignalVerdict
from zoo.detectors.aid import flatline, kinds, limits, sampling
from zoo.detectors.aid.residuals import Regression, regress
from zoo.detectors.aid.row import Flag, Mask, Row
from zoo.detectors.aid.settings import Settings
from zoo.detectors.aid.state import AIDState

_INTEGER_TOLERANCE = 1e-5


class RowDiagnostics(NamedTuple):
    """The intermediate results of a verdict that learning reuses.

    Attributes:
      regression: The row's residuals, and the row with its missing values filled in.
      scores: Each signal's scores.
      present: The readings that enter the window as they are.
      has_limits: The signals that have limits, outside a transient.
      gap_anomaly: Whether the gap before the row was unusual.
    """

    regression: Regression
    scores: limits.SignalScores
    present: Mask
    has_limits: Mask
    gap_anomaly: Flag


def judge_row(
    settings: Settings, state: AIDState, row: Row, ready: Flag
) -> tuple[AIDState, SignalVerdict, RowDiagnostics]:
    """Judges one row without learning from it.

    Args:
      settings: The detector's settings.
      state: The state before the row.
      row: The row.
      ready: If False, the decision is `LEARNING`, the score is 0 and there are no limits.

    Returns:
      The state with its `smoother`, `runs` and `kind_state` moved past the row, the verdict, and
      the intermediate results.
    """
    seed = state.seed + state.rows_seen.astype(jnp.uint32)
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    regression = regress(settings, state.gaussian, row, key)
    kind_state, widening, transient = _track_kinds(state, row, regression)
    smoother, tests = limits.score_signals(
        settings, state.gaussian, state.smoother, regression, widening, ready
    )

    present, is_angle = ~jnp.isnan(row.values), row.has_kind(SignalKind.ANGLE)
    is_state, is_computed = row.has_kind(SignalKind.STATE), row.has_kind(SignalKind.COMPUTED)
    is_checked = regression.usable | (present & is_angle)
    has_limits = regression.usable & (~is_state | _may_be_stuck_sensor(state, regression))
    is_outside = (row.values < tests.low) | (row.values > tests.high)
    needs_review = has_limits & ~is_state & transient.active & is_outside
    is_judged = has_limits & ready & ~needs_review
    scores = jnp.where(is_judged, tests.scores, 0.0)
    low, high = jnp.where(is_judged, tests.low, jnp.nan), jnp.where(is_judged, tests.high, jnp.nan)
    if row.bounds is not None:
        # Physical limits hold for every kind of signal, also for one that has no other limits.
        physical = jnp.where(ready & is_checked & jnp.isfinite(row.bounds), row.bounds, jnp.nan)
        low = jnp.where(jnp.isnan(low), physical[0], jnp.clip(low, *row.bounds))
        high = jnp.where(jnp.isnan(high), physical[1], jnp.clip(high, *row.bounds))
        excess = jnp.maximum(row.bounds[0] - row.values, row.values - row.bounds[1])
        raised = jnp.maximum(scores, settings.sigmas + excess / tests.sigma)
        scores = jnp.where(ready & is_checked & (excess > 0), raised, scores)
    flags = (row.values < low) | (row.values > high)

    # A fault in an input also breaks the formula of a computed column, which is not to blame.
    candidates = flags & ~(is_computed & (flags & ~is_computed).any())
    blame, runs = scores, state.runs
    if settings.robust:
        # Scores are smoothed, but each signal's limits widen by another amount. The residual in
        # plain sigmas compares signals fairly, but is noisy. So the blame goes by both.
        plain = jnp.abs(regression.residuals.residual / regression.residuals.sigma).max(0)
        both = plain * jnp.sqrt(scores) + 1e-6
        blame = jnp.where(is_judged & (scores <= tests.scores), both, scores + both.max())
    if runs is not None and state.run_stats is not None:
        runs = flatline.extend(runs, row.values)
        ratio = flatline.score_runs(settings, state.run_stats, runs)
        frozen = (ratio > 1) & present & ready & ~is_state & ~row.has_kind(SignalKind.COUNTER)
        frozen_scores = settings.sigmas * (1 + jnp.log(jnp.maximum(ratio, 1)))
        scores = jnp.maximum(scores, frozen_scores * frozen)
        candidates = jnp.where(frozen.any(), frozen, candidates)
        blame = jnp.where(frozen.any(), scores, blame)

    alarm = candidates.any()
    is_undecided = ~alarm & (needs_review.any() | ~is_checked.any())
    decision = jnp.where(is_undecided, Decision.REVIEW.value, alarm)
    review_cause = jnp.where(ready & needs_review.any(), transient.new_state, -1)
    gap_anomaly = sampling.is_gap_anomaly(state.gap_stats, row.gap, settings.sigmas)
    verdict = SignalVerdict(
        score=scores.max(),
        decision=jnp.where(ready, decision, Decision.LEARNING.value).astype(jnp.int8),
        root_cause=jnp.where(alarm, jnp.argmax(blame * candidates), review_cause).astype(jnp.int32),
        change_point=jnp.array(False),
        sampling_anomaly=gap_anomaly,
        flags=flags,
        low=low,
        high=high,
    )
    has_limits &= ~transient.active
    diagnostics = RowDiagnostics(regression, tests, present & ~is_angle, has_limits, gap_anomaly)
    return state._replace(smoother=smoother, runs=runs, kind_state=kind_state), verdict, diagnostics


def _may_be_stuck_sensor(state: AIDState, regression: Regression) -> Mask:
    """Returns the constant signals that keep their limits, although a constant counts as a state.

    Flags and codes move by whole numbers. Any other first change is reported, on one row.
    """
    if state.kind_state is None:
        return regression.constant
    change = regression.residuals.residual[1]
    was_constant = jnp.abs(state.kind_state.states - regression.expected[1]) < jnp.abs(change) / 2
    is_integer = jnp.abs(change - jnp.round(change)) < _INTEGER_TOLERANCE * jnp.abs(change)
    return regression.constant & ((change == 0) | (was_constant & ~is_integer))


def _track_kinds(
    state: AIDState, row: Row, regression: Regression
) -> tuple[kinds.KindState | None, limits.Widening, kinds.Transient]:
    """Returns the next `kind_state`, all that widens the limits, and the effect of the states."""
    kind_state, moments = state.kind_state, state.gaussian.moments
    transient, rounding = kinds.Transient(jnp.array(False), jnp.array(-1)), None
    if kind_state is not None and row.kinds is not None:
        kind_state, transient = kinds.track_states(kind_state, row, moments)
    if kind_state is not None and row.steps is not None:
        varies = regression.usable & ~regression.constant & ~row.has_kind(SignalKind.STATE)
        active = regression.usable.any() & (moments.rows > 2 * varies.size)
        steps = row.steps * varies
        kind_state = kinds.track_rounding(kind_state, regression.whitener, steps, active)
        rounding = kind_state.rounding
    scale = None if state.residual_tails is None else state.residual_tails.scale
    return kind_state, limits.Widening(scale, transient.variance, row.steps, rounding), transient
