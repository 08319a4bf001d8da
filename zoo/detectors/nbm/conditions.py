"""Telling conditions that were never learned, such as a new season, from faults.

A season is slow. So conditions are told by each column's level, its mean over about a day.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kernels.ridge import multiply
from zoo.detector import SignalKind
from zoo.detectors.nbm.features import FARTHEST
from zoo.detectors.nbm.limits import INDEPENDENT_SCALE
from zoo.detectors.nbm.parameters import Parameters, resolve_gap
from zoo.detectors.nbm.prediction import Prediction
from zoo.detectors.nbm.rows import BLOCK, Rows
from zoo.detectors.nbm.scoring import INSTANT, Scores

_DAY_SECONDS = 86_400
_MATURE = 0.6  # of a level's full weight; a younger one is little more than a reading
_EXCUSE = 8.0  # the score that is excused for each whole range by which a level lies outside
_MOST_EXCUSED = 4.0

Levels = Float[Array, "*rows 2 columns"]
"""Exponential moving averages, as weighted sums and their total weights from 0 to 1."""


def choose_level_rate(usual_gap: Float[Array, ""]) -> Float[Array, ""]:
    """Returns the weight of one row in a level: that of a day, within 8 to 1,440 rows."""
    return jnp.clip(resolve_gap(usual_gap) / _DAY_SECONDS, 1 / 1440, 1 / 8)


def choose_patience(adaptation: int, usual_gap: Float[Array, ""]) -> Float[Array, ""]:
    """Returns `Parameters.patience`: two weeks, or the rows that make a change point if more."""
    return jnp.maximum(14 * _DAY_SECONDS / resolve_gap(usual_gap), adaptation)


def follow_levels(rate: Float[Array, ""], before: Levels, rows: Rows, found: Prediction) -> Levels:
    """Returns the levels at each row of a block. Wild readings are left out."""
    lag = np.arange(BLOCK)[:, None] - np.arange(BLOCK)
    weights = jnp.where(lag >= 0, rate * (1 - rate) ** np.maximum(lag, 0), 0.0)
    read = ~jnp.isnan(rows.values) & (jnp.abs(found.filled) <= FARTHEST)
    sums = multiply(weights, jnp.hstack([jnp.where(read, rows.values, 0.0), read]))
    return sums.reshape(BLOCK, 2, -1) + (1 - rate) ** (lag[:, :1, None] + 1) * before


def measure_extent(
    levels: Levels, rows: Rows, learned: Bool[Array, " rows"]
) -> Float[Array, "2 2 columns"]:
    """Returns the `Parameters.extent` of the rows of a block that are learned."""
    sums, weights = levels[:, 0], levels[:, 1]
    both = jnp.stack([rows.values, jnp.where(weights > _MATURE, sums / weights, jnp.nan)], 1)
    both = jnp.where(learned[:, None, None], both, jnp.nan)
    return jnp.stack([jnp.nanmin(both, 0), jnp.nanmax(both, 0)])


def join_extents(
    first: Float[Array, "2 2 columns"], second: Float[Array, "2 2 columns"]
) -> Float[Array, "2 2 columns"]:
    """Returns the extent that covers both. NaN stands for none."""
    return jnp.stack([jnp.fmin(first[0], second[0]), jnp.fmax(first[1], second[1])])


def find_unfamiliar(
    parameters: Parameters, levels: Levels, rows: Rows, found: Prediction, scores: Scores
) -> tuple[Bool[Array, " rows"], Int[Array, " rows"]]:
    """Returns the rows whose score may come of extrapolating, and the signal that is out of range.

    The further a level lies outside those that were learned, the higher the score that it excuses.
    """
    signals, weights = rows.kinds.shape[1], levels[:, 1]
    of_values, of_levels = parameters.extent[:, None, 0], parameters.extent[:, None, 1]
    of_levels = jnp.where(jnp.isnan(of_levels), of_values, of_levels)
    low, high = weights * of_levels + (1 - weights) * of_values
    level = levels[:, 0] / weights
    excess = jnp.maximum(low - level, level - high)
    excess -= jnp.maximum(
        1e-5 * jnp.abs(level), rows.pad(rows.steps * (rows.kinds != SignalKind.STATE.value))
    )
    outside = jnp.nan_to_num(excess / (of_values[1] - of_values[0]), nan=-1.0, posinf=1e3)

    # A signal that the others explain well, and that has left them, is a fault and no condition.
    has_left = (np.arange(signals) == scores.cause[:, None]) & (scores.worst_signal > 1)[:, None]
    is_fault = has_left & ((scores.scale * found.shown).sum(1) <= INDEPENDENT_SCALE)
    ignored = is_fault | (rows.kinds == SignalKind.COMPUTED.value)
    outside = jnp.where(rows.pad(rows.kinds == SignalKind.ANGLE.value), -1.0, outside)
    farthest = jnp.where(rows.pad(ignored), -1.0, outside).max(1)
    # The joint test rises with any new condition, so only the signals' own tests need an excuse.
    score = jnp.minimum(scores.worst_signal, jnp.maximum(scores.score, scores.suspicion / INSTANT))
    is_excused = score < jnp.minimum(1 + _EXCUSE * farthest, _MOST_EXCUSED)
    return (farthest > 0) & is_excused, outside.argmax(1) % signals
