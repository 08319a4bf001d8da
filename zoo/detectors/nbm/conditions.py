"""Tells operating conditions that were never learned, such as a new season, from faults.

A season is slow, so conditions are measured by each column's level: its mean over about a day.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from kernels.linalg import matmul
from zoo.detector import SignalKind
from zoo.detectors.nbm import features, limits, scoring
from zoo.detectors.nbm.blocks import BLOCK, RowMask, Rows, Scalar, resolve_gap
from zoo.detectors.nbm.parameters import Extent
from zoo.detectors.nbm.prediction import Prediction

_DAY_SECONDS = 86_400
_MIN_WEIGHT = 0.6  # a level with less of its full weight is little more than a reading
_REVIEW_SLOPE = 8.0  # the score that needs review rises by this for each range of extrapolation
_MAX_REVIEW_SCORE = 4.0

Levels = Float[Array, "*rows 2 columns"]
"""Exponential moving averages, as weighted sums and their total weights from 0 to 1."""


def choose_level_rate(usual_gap: Scalar) -> Scalar:
    """Returns the weight of one row in a level, which spans a day but 8 to 1,440 rows."""
    return jnp.clip(resolve_gap(usual_gap) / _DAY_SECONDS, 1 / 1440, 1 / 8)


def choose_patience(adaptation: int, usual_gap: Scalar) -> Scalar:
    """Returns `Parameters.patience`: the rows in two weeks, or `adaptation` if that is more."""
    return jnp.maximum(14 * _DAY_SECONDS / resolve_gap(usual_gap), adaptation)


def compute_levels(rate: Scalar, before: Levels, rows: Rows, prediction: Prediction) -> Levels:
    """Returns the levels at each row of a block, from those `before` it. Outliers are left out."""
    lag = np.arange(BLOCK)[:, None] - np.arange(BLOCK)
    weights = jnp.where(lag >= 0, rate * (1 - rate) ** np.maximum(lag, 0), 0.0)
    present = ~jnp.isnan(rows.values) & (jnp.abs(prediction.filled) <= features.MAX_STANDARD)
    sums = matmul(weights, jnp.hstack([jnp.where(present, rows.values, 0.0), present]))
    return sums.reshape(BLOCK, 2, -1) + (1 - rate) ** (lag[:, :1, None] + 1) * before


def measure_extent(levels: Levels, rows: Rows, included: RowMask) -> Extent:
    """Returns the extent of the `included` rows of a block."""
    sums, weights = levels[:, 0], levels[:, 1]
    both = jnp.stack([rows.values, jnp.where(weights > _MIN_WEIGHT, sums / weights, jnp.nan)], 1)
    both = jnp.where(included[:, None, None], both, jnp.nan)
    return jnp.stack([jnp.nanmin(both, 0), jnp.nanmax(both, 0)])


def join_extents(first: Extent, second: Extent) -> Extent:
    """Returns the extent that covers both. NaN stands for none."""
    return jnp.stack([jnp.fmin(first[0], second[0]), jnp.fmax(first[1], second[1])])


def find_extrapolation(
    extent: Extent, levels: Levels, rows: Rows, prediction: Prediction, scores: scoring.Scores
) -> tuple[RowMask, Int[Array, " rows"]]:
    """Finds the rows whose score may come of conditions outside the learned `extent`.

    The further a level lies outside the learned ones, the higher the score that it can explain.

    Returns:
      Those rows, and for each row the signal that is furthest outside.
    """
    signals, weights = rows.kinds.shape[1], levels[:, 1]
    value_range, level_range = extent[:, None, 0], extent[:, None, 1]
    level_range = jnp.where(jnp.isnan(level_range), value_range, level_range)
    low, high = weights * level_range + (1 - weights) * value_range
    level, steps = levels[:, 0] / weights, rows.pad(rows.steps * ~rows.has_kind(SignalKind.STATE))
    excess = jnp.maximum(low - level, level - high) - jnp.maximum(1e-5 * jnp.abs(level), steps)
    outside = jnp.nan_to_num(excess / (value_range[1] - value_range[0]), nan=-1.0, posinf=1e3)

    # If the others explain a signal well and it departs from them, that is a fault, no condition.
    departs = (np.arange(signals) == scores.cause[:, None]) & (scores.worst_signal > 1)[:, None]
    is_explained = (scores.scale * prediction.reported).sum(1) <= limits.MAX_EXPLAINED_SCALE
    ignored = (departs & is_explained) | rows.has_kind(SignalKind.COMPUTED)
    outside = jnp.where(rows.pad(rows.has_kind(SignalKind.ANGLE)), -1.0, outside)
    farthest = jnp.where(rows.pad(ignored), -1.0, outside).max(1)
    # The joint test rises with any new condition, so only the tests of single signals count here.
    score = jnp.maximum(scores.score, scores.worst_test / scoring.SPIKE_FACTOR)
    score = jnp.minimum(scores.worst_signal, score)
    is_low = score < jnp.minimum(1 + _REVIEW_SLOPE * farthest, _MAX_REVIEW_SCORE)
    return (farthest > 0) & is_low, outside.argmax(1) % signals
