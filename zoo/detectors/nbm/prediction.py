"""Takes a block of readings to residuals, allowing for frozen and missing readings."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zoo.detector import SignalKind
from zoo.detectors.nbm import features, regression
from zoo.detectors.nbm.blocks import BLOCK, ByColumn, ByPrediction, ByRow, BySignal, RowMask, Rows
from zoo.detectors.nbm.parameters import Parameters
from zoo.detectors.nbm.regression import FROM_OTHERS, FROM_PEERS, LINEAR

MAX_FROZEN_SCORE = 10.0

_OUTAGE_GAPS = 6  # after a gap of so many usual ones, the moving averages begin again
_REPEATS_PER_STEP = 20.0  # a run may be so many times longer for each standard unit of the step
_SLACK_SIGMAS = 2.0
_RANGE_END = 0.1  # a reading this near an end of its range may be at standstill, or saturated


class PredictorState(NamedTuple):
    """The readings before a block, as far as they affect its predictions.

    Attributes:
      averages: The moving averages.
      last: The latest readings.
      repeats: How many equal readings came just before each of those.
    """

    averages: features.Averages
    last: Float[Array, " signals"]
    repeats: Int[Array, " signals"]


class Prediction(NamedTuple):
    """How the readings of a block compare with the model, in standard units.

    Attributes:
      features: The inputs of the regressions.
      filled: The values, with a prediction for each that is missing, frozen or impossible.
      restarts: The rows that follow an outage.
      repeats: How many equal readings came just before. It is -1 where that is no sign of a fault.
      frozen: `repeats` over its limit. Above 1 is frozen.
      residual: The reading less each prediction.
      leverage: How unusual the inputs of each prediction are.
      slack: The error that rounding and missing inputs alone can cause.
      usable: Whether each prediction applies to the reading.
      reported: The one prediction of each signal that is reported as its expected value.
      distance: Hotelling's T², divided by the number of measurements that were read.
    """

    features: Float[Array, "rows features"]
    filled: ByColumn
    restarts: RowMask
    repeats: Int[Array, "rows signals"]
    frozen: BySignal
    residual: ByPrediction
    leverage: ByPrediction
    slack: ByPrediction
    usable: Bool[Array, "rows predictions signals"]
    reported: Bool[Array, "rows predictions signals"]
    distance: ByRow

    @property
    def expected(self) -> BySignal:
        """The reported prediction of each signal."""
        return self.filled[:, : self.residual.shape[-1]] - (self.residual * self.reported).sum(1)


def init_predictor(signals: int, columns: int) -> PredictorState:
    """Returns the state before a series' first row."""
    last = jnp.full(signals, jnp.nan, jnp.float32)
    return PredictorState(features.init_averages(columns), last, jnp.zeros(signals, jnp.int32))


def predict_block(
    parameters: Parameters, state: PredictorState, rows: Rows
) -> tuple[PredictorState, Prediction]:
    """Returns the state for the next block, and the predictions for this one."""
    scaling, fit, readings = parameters.scaling, parameters.regression, rows.readings
    signals, columns = readings.shape[1], rows.values.shape[1]
    unit, is_angle = scaling.scale[:signals], rows.has_kind(SignalKind.ANGLE)
    is_measured = ~jnp.isnan(readings) & (unit > 0) & ~rows.has_kind(SignalKind.STATE)
    steps = jnp.where(is_measured & ~is_angle, rows.steps / unit, 0.0)
    standard = scaling.standardise(rows.values)

    # A run of repeats starts at the last reading that differs. A missing reading ends a run.
    order = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
    is_repeat = readings == jnp.vstack([state.last, readings[:-1]])
    repeats = order - jax.lax.cummax(jnp.where(is_repeat, -1 - state.repeats, order), axis=0)
    is_resting = jnp.abs(jnp.abs(standard[:, :signals]) - features.HALF_RANGE) < _RANGE_END
    can_freeze = is_measured & ~is_resting & ~rows.has_kind(SignalKind.COUNTER)
    # A coarse sensor repeats itself for longer, also if it was finer when the model learned it.
    frozen = repeats / (parameters.limits.repeats * (1 + _REPEATS_PER_STEP * steps))
    frozen = jnp.where(can_freeze & parameters.ready, jnp.minimum(frozen, MAX_FROZEN_SCORE), 0.0)

    # An angle that goes all the way round says nothing in a linear model.
    standard = jnp.where(rows.pad(is_angle), 0.0, standard)
    is_impossible = (readings < rows.bounds[:, 0]) | (readings > rows.bounds[:, 1])
    standard = jnp.where(rows.pad((frozen > 1) | is_impossible), jnp.nan, standard)
    missing = jnp.isnan(standard)
    impute = functools.partial(regression.impute, fit)
    filled = jax.lax.cond((missing & rows.valid[:, None]).any(), impute, jnp.nan_to_num, standard)
    restarts = ~(rows.gaps <= _OUTAGE_GAPS * parameters.usual_gap) & (parameters.usual_gap > 0)
    averages, inputs, settled = features.expand(state.averages, filled, rows.time_of_day, restarts)
    residual, leverage, t_squared = regression.compute_residuals(fit, inputs)

    rounding = steps**2 / 12
    input_noise = jnp.where(missing, 1 / jnp.diagonal(fit.linear_precision), rows.pad(rounding))
    noise = jnp.einsum("rc,pcs->rps", input_noise, fit.noise_gains, precision="highest")
    # A signal of a few levels mostly sits on one, so its rounding error may be a whole step.
    allowance = jnp.where(steps >= 1, 12, 3) * rounding * jnp.diagonal(fit.joint_precision)

    index = np.arange(residual.shape[1])[:, None]
    has_peers = (~missing & (scaling.scale > 0))[:, None, -signals:] & (columns > signals)
    only_linear = fit.computed[:signals] | ~settled[:, None, None]
    applies = jnp.where(index == FROM_PEERS, has_peers, ~only_linear | (index == LINEAR))
    preferred = jnp.where(has_peers, FROM_PEERS, jnp.where(only_linear, LINEAR, FROM_OTHERS))
    return PredictorState(averages, readings[-1], repeats[-1]), Prediction(
        features=inputs,
        filled=filled,
        restarts=restarts,
        repeats=jnp.where(can_freeze, repeats, -1),
        frozen=frozen,
        residual=residual,
        leverage=leverage,
        slack=jnp.maximum(_SLACK_SIGMAS * jnp.sqrt(noise), steps[:, None]),
        usable=(is_measured & ~is_angle)[:, None] & applies,
        reported=index == preferred,
        distance=jnp.maximum(t_squared - allowance.sum(1), 0) / jnp.maximum(is_measured.sum(1), 1),
    )
