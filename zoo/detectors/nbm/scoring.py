"""Takes residuals to a score: scales them by the load, averages them over time, combines them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kernels.linalg import matmul
from zoo.detector import SignalKind
from zoo.detectors.nbm.blocks import BLOCK, ByPrediction, ByRow, Rows
from zoo.detectors.nbm.features import HALF_RANGE
from zoo.detectors.nbm.limits import LOADS
from zoo.detectors.nbm.parameters import Parameters
from zoo.detectors.nbm.prediction import Prediction
from zoo.detectors.nbm.regression import FROM_OTHERS, FROM_PEERS, LINEAR

SPIKE_FACTOR = 3.0
"""An alarm needs 4 rows beyond the limit, or one row beyond so many times the limit."""

_ON_DELAY, _SHORT, _LONG = 4, 6, 24  # in rows
# Long means have heavier tails than their quantiles show, and the linear prediction lighter ones.
_STATISTIC_WEIGHTS = np.array([1.0, 1.0, 0.85, 0.75], np.float32)
_PREDICTION_WEIGHTS = np.array([1.0, 1.0, 1.2, 1.0], np.float32)
_MAX_AVERAGED = 20.0  # residuals are clipped to this, so that one outlier does not fill a window
_SHORT_OVER_LATEST, _LONG_OVER_SHORT = 2.0, 1.5
_CANDIDATE_SHARE = 0.3  # a signal can be blamed if it has this share of the worst one's score
_SIGMA = 0.61  # a Gaussian's standard deviation, in units of the scale of its residuals


class Windows(NamedTuple):
    """The last rows before a block, for the moving windows that reach back into them.

    Attributes:
      scaled: Their scaled residuals.
      misfit: How unusual the rest of each row is, without each signal.
      peaks: Their worst tests.
    """

    scaled: Float[Array, "long predictions signals+1"]
    misfit: Float[Array, "long signals"]
    peaks: Float[Array, " on_delay"]


class Scores(NamedTuple):
    """The tests of a block's rows. A last column beyond the signals holds the joint test.

    Attributes:
      size: The absolute residual, corrected for leverage but not yet scaled.
      load: The level of the expected value, from 0 to LOADS - 1.
      scale: The usual size of each residual at that load.
      tested: Whether each column was tested.
      statistics: The scaled residual alone, its means over 6 and 24 rows, and its mean size.
      by_signal: The worst test of each column over its limit, before any widening.
      worst_test: The row's worst test over its widened limit.
      worst_signal: The same without the joint test.
      peak: The combined statistic, which the threshold applies to.
      score: That over the threshold.
      cause: The index of the signal to blame.
    """

    size: ByPrediction
    load: Int[Array, "rows signals"]
    scale: ByPrediction
    tested: Bool[Array, "rows predictions signals+1"]
    statistics: Float[Array, "rows 4 predictions signals+1"]
    by_signal: Float[Array, "rows signals+1"]
    worst_test: ByRow
    worst_signal: ByRow
    peak: ByRow
    score: ByRow
    cause: Int[Array, " rows"]


def init_windows(predictions: int, signals: int) -> Windows:
    """Returns the windows before a series' first row."""
    shapes = (_LONG, predictions, signals + 1), (_LONG, signals), (_ON_DELAY,)
    return Windows(*(jnp.zeros(shape, jnp.float32) for shape in shapes))


def score_block(
    parameters: Parameters, windows: Windows, rows: Rows, prediction: Prediction
) -> tuple[Windows, Scores]:
    """Returns the windows for the next block, and the scores of this one."""
    limits, fit, residual = parameters.limits, parameters.regression, prediction.residual
    load = jnp.clip((prediction.expected + HALF_RANGE) / (2 * HALF_RANGE), 0, 1) * (LOADS - 1)
    nearness = jnp.maximum(1 - jnp.abs(load[..., None] - np.arange(LOADS, dtype=np.float32)), 0)
    is_linear = np.arange(residual.shape[1])[:, None] >= LINEAR
    inputs = np.where(is_linear, len(fit.computed), len(fit.mean)).astype(np.float32)
    novelty = prediction.leverage * fit.rows / inputs  # about 1 in the rows that were learned
    # A fault that has ended stays in the moving averages: the past is unusual, the present is not.
    lagged_novelty = jnp.maximum(novelty / (1 + novelty[:, LINEAR, None]) - 2, 0)
    inflation = jnp.sqrt(1 + prediction.leverage + lagged_novelty)
    scale = (nearness[:, None] * limits.scale).sum(-1) * inflation

    tested = prediction.usable & limits.known
    excess = residual - jnp.clip(residual, -prediction.slack, prediction.slack)
    scaled = jnp.where(tested, excess / scale, 0.0)
    joint = jnp.sqrt((scaled**2).sum(-1) / jnp.maximum(tested.sum(-1), 1))
    joint = joint.at[:, LINEAR].set(_SIGMA * jnp.sqrt(prediction.distance))
    scaled = jnp.concatenate([scaled, joint[..., None]], -1)
    tested = jnp.concatenate([tested, tested.any(-1, keepdims=True)], -1)

    series = jnp.concatenate([windows.scaled, jnp.clip(scaled, -_MAX_AVERAGED, _MAX_AVERAGED)])
    statistics = jnp.stack([jnp.abs(scaled), *_compute_means(series)], 1)
    tests = jnp.maximum(statistics - limits.median, 0) / limits.spread * tested[:, None]
    weights = _STATISTIC_WEIGHTS[:, None] * _PREDICTION_WEIGHTS[: tested.shape[1]]
    tests = (tests * weights[..., None]).max(1) / parameters.threshold
    widened = tests / parameters.change.widening
    peaks = jnp.concatenate([windows.peaks, widened.max((1, 2))])
    sustained = jnp.stack([peaks[1 + lag : 1 + lag + BLOCK] for lag in range(_ON_DELAY)]).min(0)
    score = jnp.maximum(sustained, peaks[_ON_DELAY:] / SPIKE_FACTOR)

    misfit = jnp.log(novelty + 0.3)
    misfit = jnp.concatenate([windows.misfit, misfit[:, FROM_OTHERS] + misfit[:, LINEAR]])
    return Windows(series[-_LONG:], misfit[-_LONG:], peaks[-_ON_DELAY:]), Scores(
        size=jnp.abs(residual) / inflation,
        load=jnp.round(load).astype(jnp.int32),
        scale=scale,
        tested=tested,
        statistics=statistics,
        by_signal=tests.max(1),
        worst_test=peaks[_ON_DELAY:],
        worst_signal=widened[..., :-1].max((1, 2)),
        peak=score * parameters.threshold,
        score=score,
        cause=_find_cause(jnp.where(tested, widened, -1.0)[..., :-1], misfit, rows),
    )


def _find_cause(tests: ByPrediction, misfit: Array, rows: Rows) -> Int[Array, " rows"]:
    """Returns, of the signals that score high, the one without which the rest looks most usual."""
    worst = tests.max(1)
    candidates = worst >= _CANDIDATE_SHARE * worst.max(1, keepdims=True)
    recent_misfit = _average(misfit, _LONG) + _average(misfit, _SHORT) + misfit[_LONG:] / 3
    cause = jnp.where(candidates, recent_misfit, jnp.inf).argmin(1)
    if tests.shape[1] <= FROM_PEERS:
        return cause
    # When a whole asset departs from its peers, its signals still fit each other, and the weather
    # would be blamed. So the peers' tests decide. Counters only repeat what measurements say.
    departure = tests[:, FROM_PEERS] * (tests[:, FROM_PEERS] > 1) * candidates
    departure *= jnp.where(rows.has_kind(SignalKind.COUNTER), 0.1, 1.0)
    return jnp.where(departure.any(1), departure.argmax(1), cause)


def _compute_means(series: Float[Array, "long+rows ..."]) -> list[Float[Array, "rows ..."]]:
    """Returns the short mean, the long mean and the long mean size of the residuals.

    Each is capped by a multiple of a shorter one, so that an alarm ends soon after its fault.
    """
    short, long = _average(series, _SHORT), _average(series, _LONG)
    short_size, long_size = (_average(jnp.abs(series), length) for length in (_SHORT, _LONG))
    cap = _SHORT_OVER_LATEST * _average(jnp.abs(series), 2)
    short, short_size = jnp.clip(short, -cap, cap), jnp.minimum(short_size, cap)
    long = jnp.minimum(jnp.abs(long), _LONG_OVER_SHORT * jnp.maximum(short * jnp.sign(long), 0))
    return [jnp.abs(short), long, jnp.minimum(long_size, _LONG_OVER_SHORT * short_size)]


def _average(series: Float[Array, "long+rows ..."], length: int) -> Float[Array, "rows ..."]:
    """Returns the mean of the last `length` rows, at each row of the block."""
    lag = np.arange(BLOCK)[:, None] + _LONG - np.arange(len(series))
    weights = jnp.asarray(((lag >= 0) & (lag < length)) / length, jnp.float32)
    return matmul(weights, series.reshape(len(series), -1)).reshape(BLOCK, *series.shape[1:])
