"""Judges one block of rows, and gathers what there is to learn from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kernels import histogram
from zoo.detector import Decision, SignalVerdict
from zoo.detectors.nbm import changes, conditions, features, limits, prediction, scoring, threshold
from zoo.detectors.nbm.blocks import BLOCK, ByRow, BySignal, Flag, RowMask, Rows, Scalar
from zoo.detectors.nbm.parameters import Extent, Parameters

MIN_RANGE_WEIGHT = 0.5
"""Only rows of a higher weight in the regressions set the ranges that count as learned."""

_REGRESSION_ALARM_WEIGHT = 0.05
_CONFIRMED_SCORE = 1.3  # an alarm that has risen above this stays one, whatever the conditions


class Context(NamedTuple):
    """The rows before a block, as far as they affect its verdicts.

    Attributes:
      predictor: Their readings.
      windows: Their residuals.
      levels: Each column's mean over about a day.
      persistent: The deviations that have lasted beyond `Parameters.patience`.
      in_alarm: The last score was above 1.
      is_confirmed: It belongs to an alarm that was clear in conditions that had been learned.
    """

    predictor: prediction.PredictorState
    windows: scoring.Windows
    levels: conditions.Levels
    persistent: changes.ChangeState
    in_alarm: Flag
    is_confirmed: Flag

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each renamed field."""
        flags = {"in_alarm": "is_raised", "is_confirmed": "is_clear"}
        return {"predictor": "past", "persistent": "standing", **flags}


class BlockDiagnostics(NamedTuple):
    """The intermediate results of a block's verdicts that learning reuses.

    Attributes:
      predicted: The features and residuals.
      scores: The tests.
      weights: The weight of each row in the regressions.
      alarms: The rows in alarm by the model's limits, and not only by physical ones.
      by_signal: Each column's score before any widening, with frozen readings.
      extent: The ranges of the rows that are learned with a high weight.
      began_in_alarm: The row before the block was in alarm.
    """

    predicted: prediction.Prediction
    scores: scoring.Scores
    weights: ByRow
    alarms: RowMask
    by_signal: Float[Array, "rows signals+1"]
    extent: Extent
    began_in_alarm: Flag


def init_context(signals: int, columns: int, predictions: int) -> Context:
    """Returns the context of a series' first row."""
    predictor, false = prediction.init_predictor(signals, columns), jnp.array(False)
    windows, levels = scoring.init_windows(predictions, signals), jnp.zeros((2, columns), "float32")
    return Context(predictor, windows, levels, changes.init(signals), false, false)


def judge_block(
    parameters: Parameters, context: Context, rows: Rows
) -> tuple[Context, SignalVerdict, BlockDiagnostics]:
    """Judges a block without learning from it.

    Args:
      parameters: The fitted model.
      context: The rows before the block.
      rows: `BLOCK` rows, with any padding at the end.

    Returns:
      The context of the next block, the verdict on each row, and the intermediate results.
    """
    predictor, predicted = prediction.predict_block(parameters, context.predictor, rows)
    windows, scores = scoring.score_block(parameters, context.windows, rows, predicted)
    readings, signals, ready = rows.readings, rows.kinds.shape[1], parameters.ready
    has_reading, unit = ~jnp.isnan(readings).all(1), parameters.scaling.scale[:signals]

    frozen = predicted.frozen / parameters.change.widening[:-1]
    excess = jnp.maximum(rows.bounds[:, 0] - readings, readings - rows.bounds[:, 1])
    impossible = jnp.where(excess > 0, 1.001 + excess / jnp.maximum(unit, excess / 10), 0.0)
    # A frozen or impossible reading needs no regression, and leaves no doubt of its cause.
    direct = jnp.maximum(frozen, impossible)
    is_direct = direct.max(1) > 1
    score = jnp.where(is_direct, jnp.maximum(scores.score, direct.max(1)), scores.score)
    score *= ready & has_reading
    cause = jnp.where(is_direct, direct.argmax(1), scores.cause)

    levels = conditions.compute_levels(parameters.level_rate, context.levels, rows, predicted)
    is_novel, novel_signal = conditions.find_extrapolation(
        parameters.extent, levels, rows, predicted, scores
    )
    is_high = ready & (scores.score > _CONFIRMED_SCORE)
    is_confirmed = _latch(is_high & ~is_novel, ~is_high, context.is_confirmed)
    is_novel &= ~is_confirmed
    is_faulty = (score > 1) & (is_direct | ~is_novel)
    # After weeks in alarm the plant has changed, and a fixed model no longer describes it. Only
    # what goes beyond that change is a new alarm.
    stuck = jnp.where(predicted.frozen > 1, prediction.MAX_FROZEN_SCORE, 0.0)
    by_signal = jnp.maximum(scores.by_signal, jnp.pad(stuck, ((0, 0), (0, 1))))
    widened = by_signal / parameters.change.widening
    is_persistent = (widened <= context.persistent.widening).all(1) & ~impossible.any(1)
    alarm = is_faulty & ~is_persistent
    review = (score > 1) & ~alarm
    decision = jnp.where(review | ~has_reading, Decision.REVIEW.value, alarm)
    blamed = (alarm & ~is_direct)[:, None] & (np.arange(signals) == cause[:, None])
    low, expected, high = _compute_limits(parameters, rows, predicted, scores, blamed)
    verdict = SignalVerdict(
        score=score,
        decision=jnp.where(ready, decision, Decision.LEARNING.value).astype(jnp.int8),
        root_cause=jnp.select([is_faulty, review], [cause, novel_signal], -1).astype(jnp.int32),
        change_point=jnp.zeros(BLOCK, bool),
        flags=(readings < low) | (readings > high),
        low=low,
        high=high,
        expected=expected,
    )

    # A row's influence on the fit grows with its squared residual, so its weight falls with that.
    weights = jnp.where(ready & ~is_novel, jnp.maximum(scores.worst_test, 1.0) ** -2, 1.0)
    weights *= jnp.where(is_faulty, _REGRESSION_ALARM_WEIGHT, 1.0) * rows.learnable
    weights *= ready | (jnp.abs(predicted.filled).max(1) <= features.MAX_STANDARD)
    alarms = is_faulty & ((scores.score > 1) | (frozen.max(1) > 1))
    persistent, _ = changes.update(context.persistent, alarms & alarm, widened, parameters.patience)
    extent = conditions.measure_extent(levels, rows, weights > MIN_RANGE_WEIGHT)
    return (
        Context(predictor, windows, levels[-1], persistent, scores.score[-1] > 1, is_confirmed[-1]),
        verdict,
        BlockDiagnostics(predicted, scores, weights, alarms, by_signal, extent, context.in_alarm),
    )


def _latch(on: RowMask, off: RowMask, before: Flag) -> RowMask:
    """Returns a flag that starts as `before`, is set at each `on`, and is cleared at each `off`."""
    order = jnp.arange(BLOCK)
    last_on = jax.lax.cummax(jnp.where(on, order, jnp.where(before, -1, -2)))
    return last_on > jax.lax.cummax(jnp.where(off, order, -2))


def _compute_limits(
    parameters: Parameters,
    rows: Rows,
    predicted: prediction.Prediction,
    scores: scoring.Scores,
    blamed: Bool[Array, "rows signals"],
) -> tuple[BySignal, ...]:
    """Returns the low limit, the expected value and the high limit, centred like the readings."""
    centre, unit = (part[: rows.kinds.shape[1]] for part in parameters.scaling)
    median, spread = parameters.limits.median[0], parameters.limits.spread[0]
    allowed = median + parameters.threshold * parameters.change.widening * spread
    width = ((allowed[:, :-1] * scores.scale + predicted.slack) * predicted.reported).sum(1) * unit
    expected = centre + predicted.expected * unit
    # A small deviation alarms by lasting. The limits close in on it, so that it lies outside.
    narrowed = jnp.abs(rows.readings - expected) / jnp.maximum(scores.score, 1.01)[:, None]
    width = jnp.where(blamed, jnp.clip(narrowed, jnp.maximum(rows.steps, width / 20), width), width)
    is_judged = (scores.tested[..., :-1] & predicted.reported).any(1) & parameters.ready
    return tuple(
        jnp.where(is_judged, jnp.clip(part, rows.bounds[:, 0], rows.bounds[:, 1]), jnp.nan)
        for part in (expected - width, expected, expected + width)
    )


def count_block(block: BlockDiagnostics, rows: Rows, alarm_weight: Scalar | float) -> limits.Counts:
    """Returns the histograms of a block, in which a row in alarm counts as `alarm_weight`."""
    predicted, scores, repeats = block.predicted, block.scores, block.predicted.repeats
    weights = (rows.learnable * jnp.where(block.alarms, alarm_weight, 1.0))[:, None]
    usable, tested = predicted.usable * weights[..., None], scores.tested * weights[..., None]
    counted = rows.learnable & scores.tested.any((1, 2))
    # An alarm that goes on is counted once, or a long fault would raise the threshold.
    peak_weight = counted.any() & ~block.began_in_alarm
    return limits.Counts(
        residuals=histogram.count(scores.size, usable, scores.load[:, None], limits.LOADS),
        statistics=histogram.count(scores.statistics, tested[:, None])[..., 0, :],
        repeats=histogram.count(repeats / limits.REPEATS_UNIT, (repeats >= 0) * weights)[:, 0],
        peaks=threshold.count_peak((scores.peak * counted).max(), peak_weight),
    )
