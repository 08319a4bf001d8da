"""From a block of readings to residuals: frozen and missing readings, features, regressions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zoo.detector import SignalKind
from zoo.detectors.nbm import features, regression
from zoo.detectors.nbm.features import HALF_RANGE, Averages
from zoo.detectors.nbm.parameters import Parameters
from zoo.detectors.nbm.regression import FROM_OTHERS, FROM_PEERS, LINEAR
from zoo.detectors.nbm.rows import BLOCK, Rows

MOST_FROZEN = 10.0
"""The highest score of a frozen reading."""

_OUTAGE_STEPS = 6  # after a longer gap the moving averages begin again
_COARSE = 20.0  # how much longer a run may be for each standard unit of the step
_SLACK_SIGMAS = 2.0
_RESTING = 0.1  # a reading this near an end of its range may be at standstill, or saturated


class Past(NamedTuple):
    """What the readings before a block leave to it."""

    averages: Averages
    last: Float[Array, " signals"]
    repeats: Int[Array, " signals"]


class Prediction(NamedTuple):
    """How the readings of a block compare with the model, in standard units.

    Attributes:
      features: The inputs of the regressions.
      filled: The values, with a prediction for each that is missing, frozen or impossible.
      restarts: The rows that follow an outage.
      repeats: How many equal readings came just before. It is -1 where that is no sign of a fault.
      frozen: `repeats` in times its limit.
      residual: The reading less each prediction.
      leverage: How unusual the inputs of each prediction are.
      slack: The error that rounding and missing inputs alone can cause.
      usable: Whether each prediction applies to the reading.
      shown: The prediction of each signal that is given as its expected value.
      distance: Hotelling's T², for each measurement that was read.
    """

    features: Float[Array, "rows features"]
    filled: Float[Array, "rows columns"]
    restarts: Bool[Array, " rows"]
    repeats: Int[Array, "rows signals"]
    frozen: Float[Array, "rows signals"]
    residual: Float[Array, "rows predictions signals"]
    leverage: Float[Array, "rows predictions signals"]
    slack: Float[Array, "rows predictions signals"]
    usable: Bool[Array, "rows predictions signals"]
    shown: Bool[Array, "rows predictions signals"]
    distance: Float[Array, " rows"]

    @property
    def expected(self) -> Float[Array, "rows signals"]:
        return self.filled[:, : self.residual.shape[-1]] - (self.residual * self.shown).sum(1)


def make_empty_past(signals: int, columns: int) -> Past:
    """Returns the past of a series' first row."""
    last = jnp.full(signals, jnp.nan, jnp.float32)
    return Past(features.make_empty_averages(columns), last, jnp.zeros(signals, jnp.int32))


def predict_block(parameters: Parameters, past: Past, rows: Rows) -> tuple[Past, Prediction]:
    """Returns the past of the next block, and the predictions for this one."""
    scaling, fit = parameters.scaling, parameters.regression
    signals, columns = rows.kinds.shape[1], rows.values.shape[1]
    readings, unit = rows.values[:, :signals], scaling.scale[:signals]
    is_state, is_angle = (rows.kinds == kind.value for kind in (SignalKind.STATE, SignalKind.ANGLE))
    measured = ~jnp.isnan(readings) & (unit > 0) & ~is_state
    steps = jnp.where(measured & ~is_angle, rows.steps / unit, 0.0)
    standard = scaling.standardise(rows.values)

    repeats = _count_repeats(past, readings)
    resting = jnp.abs(jnp.abs(standard[:, :signals]) - HALF_RANGE) < _RESTING
    can_freeze = measured & ~resting & (rows.kinds != SignalKind.COUNTER.value)
    # A coarse sensor repeats itself for longer, also if it was finer when the model learned it.
    longest = parameters.limits.repeats * (1 + _COARSE * steps)
    frozen = jnp.where(
        can_freeze & parameters.ready, jnp.minimum(repeats / longest, MOST_FROZEN), 0.0
    )

    # No value of an angle that goes all the way round says anything in a linear model.
    standard = jnp.where(rows.pad(is_angle), 0.0, standard)
    is_impossible = (readings < rows.bounds[:, 0]) | (readings > rows.bounds[:, 1])
    standard = jnp.where(rows.pad((frozen > 1) | is_impossible), jnp.nan, standard)
    missing = jnp.isnan(standard)
    filled = jax.lax.cond(
        (missing & rows.valid[:, None]).any(),
        lambda: regression.impute(fit, standard),
        lambda: jnp.nan_to_num(standard),
    )
    restarts = ~(rows.gaps <= _OUTAGE_STEPS * parameters.usual_gap) & (parameters.usual_gap > 0)
    averages, inputs, is_settled = features.expand(
        past.averages, filled, rows.time_of_day, restarts
    )
    found = regression.compute_residuals(fit, inputs)

    rounding = steps**2 / 12
    noise = jnp.where(missing, 1 / jnp.diagonal(fit.linear_precision), rows.pad(rounding))
    spill = jnp.einsum("rc,pcs->rps", noise, fit.noise_gains, precision="highest")
    # A signal of a few levels mostly sits on one, and so its rounding error may be a whole step.
    rounded = (jnp.where(steps >= 1, 12, 3) * rounding * jnp.diagonal(fit.joint_precision)).sum(1)

    kind = np.arange(found.residual.shape[1])[:, None]
    has_peers = (~missing & (scaling.scale > 0))[:, None, -signals:] & (columns > signals)
    only_linear = fit.computed[:signals] | ~is_settled[:, None, None]
    applies = jnp.where(kind == FROM_PEERS, has_peers, ~only_linear | (kind == LINEAR))
    usable = (measured & ~is_angle)[:, None] & applies
    return Past(averages, readings[-1], repeats[-1]), Prediction(
        features=inputs,
        filled=filled,
        restarts=restarts,
        repeats=jnp.where(can_freeze, repeats, -1),
        frozen=frozen,
        residual=found.residual,
        leverage=found.leverage,
        slack=jnp.maximum(_SLACK_SIGMAS * jnp.sqrt(spill), steps[:, None]),
        usable=usable,
        shown=kind == jnp.where(has_peers, FROM_PEERS, jnp.where(only_linear, LINEAR, FROM_OTHERS)),
        distance=jnp.maximum(found.distance - rounded, 0) / jnp.maximum(measured.sum(1), 1),
    )


def _count_repeats(
    past: Past, readings: Float[Array, "rows signals"]
) -> Int[Array, "rows signals"]:
    order = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
    same = readings == jnp.vstack([past.last, readings[:-1]])
    return order - jax.lax.cummax(jnp.where(same, -1 - past.repeats, order), axis=0)
