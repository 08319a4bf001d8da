"""The verdicts on one block of rows, and what there is to learn from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kernels import histogram
from zoo.detector import Decision, SignalVerdict
from zoo.detectors.nbm import (
    changes,
    conditions,
    features,
    prediction,
    regression,
    scoring,
    threshold,
)
from zoo.detectors.nbm.limits import LOADS, REPEATS_UNIT, Counts
from zoo.detectors.nbm.parameters import Parameters
from zoo.detectors.nbm.prediction import Prediction
from zoo.detectors.nbm.rows import BLOCK, Rows
from zoo.detectors.nbm.scoring import Scores

FULL_WEIGHT = 0.5
"""Only rows of a higher weight in the regressions set the ranges that count as learned."""

_ALARM_WEIGHT = 0.05  # of a row in alarm, in the regressions
_CLEAR_SCORE = 1.3  # an alarm that has risen above this stays one, whatever the conditions become


class Context(NamedTuple):
    """What the rows before a block leave to it."""

    past: prediction.Past
    windows: scoring.Windows
    levels: conditions.Levels
    standing: changes.Change  # the deviations that have lasted beyond `Parameters.patience`
    is_raised: Bool[Array, ""]  # the last score was above 1
    is_clear: Bool[Array, ""]  # and it belongs to an alarm that began in familiar conditions


class Evidence(NamedTuple):
    """What a judged block offers to learn from."""

    found: Prediction
    scores: Scores
    weights: Float[Array, " rows"]  # of each row in the regressions
    alarms: Bool[Array, " rows"]  # by the model's own limits, and not only by physical ones
    by_signal: Float[Array, "rows signals+1"]  # the scores before any widening, frozen or not
    extent: Float[Array, "2 2 columns"]  # of the rows that are learned in full
    continues: Bool[Array, ""]  # the block began within an alarm


def make_empty_context(signals: int, columns: int) -> Context:
    """Returns the context of a series' first row."""
    windows = scoring.make_empty_windows(regression.count_predictions(signals, columns), signals)
    levels, no = jnp.zeros((2, columns), jnp.float32), jnp.array(False)
    return Context(
        prediction.make_empty_past(signals, columns),
        windows,
        levels,
        changes.make_no_change(signals),
        no,
        no,
    )


def judge_block(
    parameters: Parameters, context: Context, rows: Rows
) -> tuple[Context, SignalVerdict, Evidence]:
    """Returns the context of the next block, the verdicts on this one, and its evidence."""
    past, found = prediction.predict_block(parameters, context.past, rows)
    windows, scores = scoring.score_block(parameters, context.windows, rows, found)
    signals, ready = rows.kinds.shape[1], parameters.ready
    readings, unit = rows.values[:, :signals], parameters.scaling.scale[:signals]
    is_read = ~jnp.isnan(readings).all(1)

    frozen = found.frozen / parameters.change.widening[:-1]
    beyond = jnp.maximum(rows.bounds[:, 0] - readings, readings - rows.bounds[:, 1])
    beyond = jnp.where(beyond > 0, 1.001 + beyond / jnp.maximum(unit, beyond / 10), 0.0)
    # A frozen or impossible reading needs no regression, and leaves no doubt of its cause.
    direct = jnp.maximum(frozen, beyond)
    is_direct = direct.max(1) > 1
    score = jnp.where(is_direct, jnp.maximum(scores.score, direct.max(1)), scores.score) * (
        ready & is_read
    )
    cause = jnp.where(is_direct, direct.argmax(1), scores.cause)

    levels = conditions.follow_levels(parameters.level_rate, context.levels, rows, found)
    unfamiliar, novelty = conditions.find_unfamiliar(parameters, levels, rows, found, scores)
    is_high = ready & (scores.score > _CLEAR_SCORE)
    is_clear = _latch(is_high & ~unfamiliar, ~is_high, context.is_clear)
    unfamiliar &= ~is_clear
    faulty = (score > 1) & (is_direct | ~unfamiliar)
    # After weeks in alarm the plant has changed, and a fixed model no longer describes it. Only
    # what goes beyond that change is a new alarm.
    stuck = jnp.where(found.frozen > 1, prediction.MOST_FROZEN, 0.0)
    by_signal = jnp.maximum(scores.by_signal, jnp.pad(stuck, ((0, 0), (0, 1))))
    widened = by_signal / parameters.change.widening
    is_standing = (widened <= context.standing.widening).all(1) & ~beyond.any(1)
    alarm = faulty & ~is_standing
    review = (score > 1) & ~alarm
    decision = jnp.where(review | ~is_read, Decision.REVIEW.value, alarm)
    blamed = (alarm & ~is_direct)[:, None] & (np.arange(signals) == cause[:, None])
    low, expected, high = _compute_limits(parameters, rows, found, scores, blamed)
    verdict = SignalVerdict(
        score=score,
        decision=jnp.where(ready, decision, Decision.LEARNING.value).astype(jnp.int8),
        root_cause=jnp.select([faulty, review], [cause, novelty], -1).astype(jnp.int32),
        change_point=jnp.zeros(BLOCK, bool),
        flags=(readings < low) | (readings > high),
        low=low,
        high=high,
        expected=expected,
    )

    # A row's pull on the fit grows with the square of its residual, so its weight falls with that.
    weights = jnp.where(ready & ~unfamiliar, jnp.maximum(scores.suspicion, 1.0) ** -2, 1.0)
    weights *= jnp.where(faulty, _ALARM_WEIGHT, 1.0) * rows.learnable
    weights *= ready | (jnp.abs(found.filled).max(1) <= features.FARTHEST)
    own_alarms = faulty & ((scores.score > 1) | (frozen.max(1) > 1))
    standing, _ = changes.track_change(
        context.standing, own_alarms & alarm, widened, parameters.patience
    )
    extent = conditions.measure_extent(levels, rows, weights > FULL_WEIGHT)
    evidence = Evidence(found, scores, weights, own_alarms, by_signal, extent, context.is_raised)
    return (
        Context(past, windows, levels[-1], standing, scores.score[-1] > 1, is_clear[-1]),
        verdict,
        evidence,
    )


def _latch(
    on: Bool[Array, " rows"], off: Bool[Array, " rows"], before: Bool[Array, ""]
) -> Bool[Array, " rows"]:
    """Returns a flag that is set at each `on`, and cleared at each `off`."""
    order = jnp.arange(BLOCK)
    last_on = jax.lax.cummax(jnp.where(on, order, jnp.where(before, -1, -2)))
    return last_on > jax.lax.cummax(jnp.where(off, order, -2))


def _compute_limits(
    parameters: Parameters,
    rows: Rows,
    found: Prediction,
    scores: Scores,
    blamed: Bool[Array, "rows signals"],
) -> tuple[Float[Array, "rows signals"], ...]:
    """Returns the low limit, the expected value and the high limit, centred like the readings."""
    signals, limits = rows.kinds.shape[1], parameters.limits
    centre, unit = (part[:signals] for part in parameters.scaling)
    allowed = (
        limits.median[0] + parameters.threshold * parameters.change.widening * limits.spread[0]
    )
    width = ((allowed[:, :-1] * scores.scale + found.slack) * found.shown).sum(1) * unit
    expected = centre + found.expected * unit
    # A small deviation alarms by lasting. The limits close in on it, so that it lies outside.
    narrowed = (
        jnp.abs(rows.values[:, :signals] - expected) / jnp.maximum(scores.score, 1.01)[:, None]
    )
    width = jnp.where(blamed, jnp.clip(narrowed, jnp.maximum(rows.steps, width / 20), width), width)
    judged = (scores.tested[..., :-1] & found.shown).any(1) & parameters.ready
    return tuple(
        jnp.where(judged, jnp.clip(part, rows.bounds[:, 0], rows.bounds[:, 1]), jnp.nan)
        for part in (expected - width, expected, expected + width)
    )


def count_evidence(
    evidence: Evidence, rows: Rows, alarm_weight: Float[Array, ""] | float
) -> Counts:
    """Returns the histograms of a block, in which a row in alarm counts as `alarm_weight`."""
    found, scores = evidence.found, evidence.scores
    weights = (rows.learnable * jnp.where(evidence.alarms, alarm_weight, 1.0))[:, None]
    statistics = histogram.count(scores.statistics, (scores.tested * weights[..., None])[:, None])
    counted = rows.learnable & scores.tested.any((1, 2))
    return Counts(
        residuals=histogram.count(
            scores.size, found.usable * weights[..., None], scores.load[:, None], LOADS
        ),
        statistics=statistics[..., 0, :],
        repeats=histogram.count(found.repeats / REPEATS_UNIT, (found.repeats >= 0) * weights)[:, 0],
        # An alarm that goes on is counted once, or a long fault would raise the threshold.
        peaks=threshold.count_peak(
            (scores.peak * counted).max(), counted.any() & ~evidence.continues
        ),
    )
