"""From residuals to a score: scaled by the load, averaged over time, and combined."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kernels.ridge import multiply
from zoo.detector import SignalKind
from zoo.detectors.nbm.features import HALF_RANGE
from zoo.detectors.nbm.limits import LOADS
from zoo.detectors.nbm.parameters import Parameters
from zoo.detectors.nbm.prediction import Prediction
from zoo.detectors.nbm.regression import FROM_OTHERS, FROM_PEERS, LINEAR
from zoo.detectors.nbm.rows import BLOCK, Rows

INSTANT = 3.0
"""An alarm needs 4 rows beyond the limit, or one row beyond so many times the limit."""

_LASTING, _SHORT, _LONG = 4, 6, 24
# Long means have heavier tails than their quantiles show, and the linear prediction lighter ones.
_STATISTIC_WEIGHTS = np.array([1.0, 1.0, 0.85, 0.75], np.float32)
_PREDICTION_WEIGHTS = np.array([1.0, 1.0, 1.2, 1.0], np.float32)
_LARGEST_AVERAGED = 20.0  # so that one wild value does not fill a window
_SHORT_OVER_LATEST = 2.0
_LONG_OVER_SHORT = 1.5
_SUSPECT_SHARE = 0.3  # of the worst signal's score
_SIGMA = 0.61  # a Gaussian's standard deviation, in units of the scale of its residuals


class Windows(NamedTuple):
    """What the residuals before a block leave to it."""

    scaled: Float[Array, "long predictions signals+1"]
    misfit: Float[Array, "long signals"]  # of the rest of the row, without each signal
    peaks: Float[Array, " lasting"]


class Scores(NamedTuple):
    """The tests of a block's rows. A last column beyond the signals holds the joint test.

    Attributes:
      size: Of each residual, before its scale.
      load: The level of the expected value, from 0 to LOADS - 1.
      scale: The usual size of each residual at that load.
      tested: Whether each column was tested.
      statistics: The scaled residual alone, its means over 6 and 24 rows, and its mean size.
      by_signal: The worst test of each column, in times its limit, before any widening.
      suspicion: The row's worst test, in times its limit.
      worst_signal: The same without the joint test.
      peak: The combined statistic, which the threshold applies to.
      score: That in times the threshold.
      cause: The signal to blame.
    """

    size: Float[Array, "rows predictions signals"]
    load: Int[Array, "rows signals"]
    scale: Float[Array, "rows predictions signals"]
    tested: Bool[Array, "rows predictions signals+1"]
    statistics: Float[Array, "rows 4 predictions signals+1"]
    by_signal: Float[Array, "rows signals+1"]
    suspicion: Float[Array, " rows"]
    worst_signal: Float[Array, " rows"]
    peak: Float[Array, " rows"]
    score: Float[Array, " rows"]
    cause: Int[Array, " rows"]


def make_empty_windows(predictions: int, signals: int) -> Windows:
    """Returns the windows before a series' first row."""
    shapes = (_LONG, predictions, signals + 1), (_LONG, signals), (_LASTING,)
    return Windows(*(jnp.zeros(shape, jnp.float32) for shape in shapes))


def score_block(
    parameters: Parameters, windows: Windows, rows: Rows, found: Prediction
) -> tuple[Windows, Scores]:
    """Returns the windows for the next block, and the scores of this one."""
    limits, fit = parameters.limits, parameters.regression
    load = jnp.clip((found.expected + HALF_RANGE) / (2 * HALF_RANGE), 0, 1) * (LOADS - 1)
    nearness = jnp.maximum(1 - jnp.abs(load[..., None] - np.arange(LOADS, dtype=np.float32)), 0)
    is_linear = np.arange(found.residual.shape[1])[:, None] >= LINEAR
    inputs = np.where(is_linear, len(fit.computed), len(fit.mean)).astype(np.float32)
    unusual = found.leverage * fit.rows / inputs  # about 1 in the rows that were learned
    # A fault that has ended lingers in the moving averages: the past is unusual, the present not.
    lingering = jnp.maximum(unusual / (1 + unusual[:, LINEAR, None]) - 2, 0)
    doubt = jnp.sqrt(1 + found.leverage + lingering)
    scale = (nearness[:, None] * limits.scale).sum(-1) * doubt

    tested = found.usable & limits.known
    excess = found.residual - jnp.clip(found.residual, -found.slack, found.slack)
    scaled = jnp.where(tested, excess / scale, 0.0)
    joint = jnp.sqrt((scaled**2).sum(-1) / jnp.maximum(tested.sum(-1), 1))
    joint = joint.at[:, LINEAR].set(_SIGMA * jnp.sqrt(found.distance))
    scaled = jnp.concatenate([scaled, joint[..., None]], -1)
    tested = jnp.concatenate([tested, tested.any(-1, keepdims=True)], -1)

    series = jnp.concatenate(
        [windows.scaled, jnp.clip(scaled, -_LARGEST_AVERAGED, _LARGEST_AVERAGED)]
    )
    statistics = jnp.stack([jnp.abs(scaled), *_summarise(series)], 1)
    tests = jnp.maximum(statistics - limits.median, 0) / limits.spread * tested[:, None]
    weights = _STATISTIC_WEIGHTS[:, None] * _PREDICTION_WEIGHTS[: tested.shape[1]]
    tests = (tests * weights[..., None]).max(1) / parameters.threshold
    widened = tests / parameters.change.widening
    peaks = jnp.concatenate([windows.peaks, widened.max((1, 2))])
    lasting = jnp.stack([peaks[1 + lag : 1 + lag + BLOCK] for lag in range(_LASTING)]).min(0)
    score = jnp.maximum(lasting, peaks[_LASTING:] / INSTANT)

    misfit = jnp.log(unusual + 0.3)
    misfit = jnp.concatenate([windows.misfit, misfit[:, FROM_OTHERS] + misfit[:, LINEAR]])
    return Windows(series[-_LONG:], misfit[-_LONG:], peaks[-_LASTING:]), Scores(
        size=jnp.abs(found.residual) / doubt,
        load=jnp.round(load).astype(jnp.int32),
        scale=scale,
        tested=tested,
        statistics=statistics,
        by_signal=tests.max(1),
        suspicion=peaks[_LASTING:],
        worst_signal=widened[..., :-1].max((1, 2)),
        peak=score * parameters.threshold,
        score=score,
        cause=_blame(jnp.where(tested, widened, -1.0)[..., :-1], misfit, rows),
    )


def _blame(
    tests: Float[Array, "rows predictions signals"],
    misfit: Float[Array, "long+rows signals"],
    rows: Rows,
) -> Int[Array, " rows"]:
    """Returns, of the signals that score high, the one without which the rest looks most usual."""
    worst = tests.max(1)
    suspects = worst >= _SUSPECT_SHARE * worst.max(1, keepdims=True)
    lately = _average(misfit, _LONG) + _average(misfit, _SHORT) + misfit[_LONG:] / 3
    cause = jnp.where(suspects, lately, jnp.inf).argmin(1)
    if tests.shape[1] <= FROM_PEERS:
        return cause
    # When a whole asset leaves its peers, its signals would outvote the weather that they all fit.
    # Its counters only repeat what its measurements say.
    apart = tests[:, FROM_PEERS] * (tests[:, FROM_PEERS] > 1) * suspects
    apart *= jnp.where(rows.kinds == SignalKind.COUNTER.value, 0.1, 1.0)
    return jnp.where(apart.any(1), apart.argmax(1), cause)


def _summarise(series: Float[Array, "long+rows ..."]) -> list[Float[Array, "rows ..."]]:
    """Returns the short mean, the long mean and the long mean size of the residuals.

    Each counts only while a shorter one bears it out, so that an alarm ends with its fault.
    """
    short, long = _average(series, _SHORT), _average(series, _LONG)
    short_size, long_size = (_average(jnp.abs(series), length) for length in (_SHORT, _LONG))
    most = _SHORT_OVER_LATEST * _average(jnp.abs(series), 2)
    short, short_size = jnp.clip(short, -most, most), jnp.minimum(short_size, most)
    long = jnp.minimum(jnp.abs(long), _LONG_OVER_SHORT * jnp.maximum(short * jnp.sign(long), 0))
    return [jnp.abs(short), long, jnp.minimum(long_size, _LONG_OVER_SHORT * short_size)]


def _average(series: Float[Array, "long+rows ..."], length: int) -> Float[Array, "rows ..."]:
    lag = np.arange(BLOCK)[:, None] + _LONG - np.arange(len(series))
    weights = jnp.asarray(((lag >= 0) & (lag < length)) / length, jnp.float32)
    return multiply(weights, series.reshape(len(series), -1)).reshape(BLOCK, *series.shape[1:])
