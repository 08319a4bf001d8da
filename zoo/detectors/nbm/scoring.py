"""From residuals to a score: scaled by the load, averaged over time, and combined."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kernels.ridge import multiply
from zoo.detectors.nbm.features import HALF_RANGE
from zoo.detectors.nbm.limits import LOADS
from zoo.detectors.nbm.parameters import Parameters
from zoo.detectors.nbm.prediction import Prediction
from zoo.detectors.nbm.regression import FROM_OTHERS, LINEAR
from zoo.detectors.nbm.rows import BLOCK

INSTANT = 3.0
"""An alarm needs 6 rows beyond the limit, or one row beyond so many times the limit."""

_SHORT, _LONG = 6, 24
_LARGEST_AVERAGED = 20.0  # so that one wild value does not fill a window
_LONG_OVER_SHORT = 1.5
_RELEASE = 0.8  # an alarm ends below this share of the threshold
_SUSPECT_SHARE = 0.3  # of the worst signal's score
_SIGMA = 0.61  # a Gaussian's standard deviation, in units of the scale of its residuals


class Windows(NamedTuple):
    """What the residuals before a block leave to it."""

    scaled: Float[Array, "long predictions signals+1"]
    innocence: Float[Array, "long signals"]
    peaks: Float[Array, " short"]
    raised: Bool[Array, ""]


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
      peak: The combined statistic, which the threshold applies to.
      score: That in times the threshold, or in times the release level while it is raised.
      cause: The signal to blame.
    """

    size: Float[Array, "rows predictions signals"]
    load: Int[Array, "rows signals"]
    scale: Float[Array, "rows predictions signals"]
    tested: Bool[Array, "rows predictions signals+1"]
    statistics: Float[Array, "rows 4 predictions signals+1"]
    by_signal: Float[Array, "rows signals+1"]
    suspicion: Float[Array, " rows"]
    peak: Float[Array, " rows"]
    score: Float[Array, " rows"]
    cause: Int[Array, " rows"]


def make_empty_windows(predictions: int, signals: int) -> Windows:
    """Returns the windows before a series' first row."""
    shapes = (_LONG, predictions, signals + 1), (_LONG, signals), (_SHORT,)
    scaled, innocence, peaks = (jnp.zeros(shape, jnp.float32) for shape in shapes)
    return Windows(scaled, innocence, peaks, jnp.array(False))


def score_block(
    parameters: Parameters, windows: Windows, found: Prediction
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
    by_signal = tests.max((1, 2))
    widened = by_signal / parameters.widening
    peaks = jnp.concatenate([windows.peaks, widened.max(1)])
    lasting = jnp.stack([peaks[1 + lag : 1 + lag + BLOCK] for lag in range(_SHORT)]).min(0)
    peak = jnp.maximum(lasting, peaks[_SHORT:] / INSTANT)
    score, raised = _hold(peak / parameters.threshold, windows.raised)

    # The signal to blame is the one without which the rest of the row looks most usual.
    rest = jnp.log(unusual + 0.3)
    innocence = rest[:, FROM_OTHERS] + rest[:, LINEAR]
    innocence = jnp.concatenate([windows.innocence, innocence])
    recent = _average(innocence, _LONG) + _average(innocence, _SHORT) + innocence[_LONG:] / 3
    own = widened[:, :-1]
    suspects = (own >= _SUSPECT_SHARE * own.max(1, keepdims=True)) & tested[..., :-1].any(1)
    return Windows(series[-_LONG:], innocence[-_LONG:], peaks[-_SHORT:], raised), Scores(
        size=jnp.abs(found.residual) / doubt,
        load=jnp.round(load).astype(jnp.int32),
        scale=scale,
        tested=tested,
        statistics=statistics,
        by_signal=by_signal / parameters.threshold,
        suspicion=peaks[_SHORT:] / parameters.threshold,
        peak=peak,
        score=score,
        cause=jnp.where(suspects, recent, jnp.inf).argmin(1),
    )


def _summarise(series: Float[Array, "long+rows ..."]) -> list[Float[Array, "rows ..."]]:
    """Returns the short mean, the long mean and the long mean size of the residuals.

    A long one counts only while the short one bears it out, so that an alarm ends with its fault.
    """
    short, long = _average(series, _SHORT), _average(series, _LONG)
    short_size, long_size = (_average(jnp.abs(series), length) for length in (_SHORT, _LONG))
    long = jnp.minimum(jnp.abs(long), _LONG_OVER_SHORT * jnp.maximum(short * jnp.sign(long), 0))
    return [jnp.abs(short), long, jnp.minimum(long_size, _LONG_OVER_SHORT * short_size)]


def _average(series: Float[Array, "long+rows ..."], length: int) -> Float[Array, "rows ..."]:
    lag = np.arange(BLOCK)[:, None] + _LONG - np.arange(len(series))
    weights = jnp.asarray(((lag >= 0) & (lag < length)) / length, jnp.float32)
    return multiply(weights, series.reshape(len(series), -1)).reshape(BLOCK, *series.shape[1:])


def _hold(
    score: Float[Array, " rows"], raised: Bool[Array, ""]
) -> tuple[Float[Array, " rows"], Bool[Array, ""]]:
    """Applies hysteresis: once above 1, the score is measured against the release level."""
    order = jnp.arange(BLOCK)
    last_on = jax.lax.cummax(jnp.where(score > 1, order, jnp.where(raised, -1, -2)))
    on = last_on > jax.lax.cummax(jnp.where(score <= _RELEASE, order, -2))
    was_on = jnp.concatenate([raised[None], on[:-1]])
    return jnp.where(was_on, score / _RELEASE, score), on[-1]
