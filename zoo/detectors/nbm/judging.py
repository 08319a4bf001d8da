"""The verdicts on one block of rows, and what there is to learn from it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kernels import histogram
from zoo.detector import Decision, SignalKind, SignalVerdict
from zoo.detectors.nbm import features, prediction, regression, scoring, threshold
from zoo.detectors.nbm.limits import LOADS, REPEATS_UNIT, Counts
from zoo.detectors.nbm.parameters import Parameters
from zoo.detectors.nbm.prediction import Prediction
from zoo.detectors.nbm.rows import BLOCK, Rows
from zoo.detectors.nbm.scoring import Scores

_ALARM_WEIGHT = 0.05  # of a row in alarm, in the regressions
_MOST_FOR_REVIEW = 3.0  # a higher score is an alarm in any conditions
_INDEPENDENT_SCALE = 0.4  # the others explain a signal poorly if its scale is larger
_RANGE_MARGIN = 0.05  # such a signal is unfamiliar from this share inside its extent


class Context(NamedTuple):
    """What the rows before a block leave to it."""

    past: prediction.Past
    windows: scoring.Windows


class Evidence(NamedTuple):
    """What a judged block offers to learn from."""

    found: Prediction
    scores: Scores
    weights: Float[Array, " rows"]  # of each row in the regressions
    alarms: Bool[Array, " rows"]  # by the model's own limits, and not only by physical ones
    continues: Bool[Array, ""]  # the block began within an alarm


def make_empty_context(signals: int, columns: int) -> Context:
    """Returns the context of a series' first row."""
    windows = scoring.make_empty_windows(regression.count_predictions(signals, columns), signals)
    return Context(prediction.make_empty_past(signals, columns), windows)


def judge_block(
    parameters: Parameters, context: Context, rows: Rows
) -> tuple[Context, SignalVerdict, Evidence]:
    """Returns the context of the next block, the verdicts on this one, and its evidence."""
    past, found = prediction.predict_block(parameters, context.past, rows)
    windows, scores = scoring.score_block(parameters, context.windows, found)
    signals, ready = rows.kinds.shape[1], parameters.ready
    readings, unit = rows.values[:, :signals], parameters.scaling.scale[:signals]

    frozen = found.frozen / parameters.widening[:-1]
    beyond = jnp.maximum(rows.bounds[:, 0] - readings, readings - rows.bounds[:, 1])
    beyond = jnp.where(beyond > 0, 1.001 + beyond / jnp.maximum(unit, beyond / 10), 0.0)
    # A frozen or impossible reading needs no regression, and leaves no doubt of its cause.
    direct = jnp.maximum(frozen, beyond)
    is_direct = direct.max(1) > 1
    score = jnp.where(is_direct, jnp.maximum(scores.score, direct.max(1)), scores.score) * ready
    cause = jnp.where(is_direct, direct.argmax(1), scores.cause)

    unfamiliar, novelty = _find_unfamiliar(parameters, rows, found, scores)
    review = (score > 1) & unfamiliar & ~is_direct
    alarm = (score > 1) & ~review
    is_read = ~jnp.isnan(readings).all(1)
    decision = jnp.where(review | ~is_read, Decision.REVIEW.value, alarm)
    blamed = (alarm & ~is_direct)[:, None] & (np.arange(signals) == cause[:, None])
    low, expected, high = _compute_limits(parameters, rows, found, scores, blamed)
    verdict = SignalVerdict(
        score=score,
        decision=jnp.where(ready, decision, Decision.LEARNING.value).astype(jnp.int8),
        root_cause=jnp.select([alarm, review], [cause, novelty], -1).astype(jnp.int32),
        change_point=jnp.zeros(BLOCK, bool),
        flags=(readings < low) | (readings > high),
        low=low,
        high=high,
        expected=expected,
    )

    # A row's pull on the fit grows with the square of its residual, so its weight falls with that.
    weights = jnp.where(ready & ~unfamiliar, jnp.maximum(scores.suspicion, 1.0) ** -2, 1.0)
    weights *= jnp.where(alarm, _ALARM_WEIGHT, 1.0) * rows.learnable
    weights *= ready | (jnp.abs(found.filled).max(1) <= features.FARTHEST)
    own_alarms = alarm & ((scores.score > 1) | (frozen.max(1) > 1))
    evidence = Evidence(found, scores, weights, own_alarms, context.windows.raised)
    return Context(past, windows), verdict, evidence


def _find_unfamiliar(
    parameters: Parameters, rows: Rows, found: Prediction, scores: Scores
) -> tuple[Bool[Array, " rows"], Int[Array, " rows"]]:
    """Returns where a moderate score may come of conditions never learned, and the signal that is.

    The blamed signal's own value counts only if the others explain it poorly, as they do the
    weather. Otherwise its leaving the range is the fault.
    """
    signals, columns = rows.kinds.shape[1], rows.values.shape[1]
    low, high = parameters.extent
    outside = jnp.maximum(low - rows.values, rows.values - high) / (high - low)
    outside = jnp.nan_to_num(outside, nan=-1.0, posinf=1e3)
    is_cause = np.arange(signals) == scores.cause[:, None]
    is_independent = (scores.scale * found.shown).sum(1) > _INDEPENDENT_SCALE
    own = outside[:, :signals] + _RANGE_MARGIN * is_cause
    own = jnp.where(
        (is_cause & ~is_independent) | (rows.kinds == SignalKind.ANGLE.value), -1.0, own
    )
    outside = jnp.hstack([own, outside[:, signals:columns]])
    unfamiliar = (outside.max(1) > 0) & (
        jnp.maximum(scores.score, scores.suspicion / scoring.INSTANT) < _MOST_FOR_REVIEW
    )
    return unfamiliar, outside.argmax(1) % signals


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
    allowed = limits.median[0] + parameters.threshold * parameters.widening * limits.spread[0]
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
