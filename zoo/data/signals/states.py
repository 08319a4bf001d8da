"""Recognises flags, states and set points, and notices when one turns out to be analog."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float64

from zoo.data.signals.readings import Hints, Readings
from zoo.data.signals.segments import Mask, Matrix, Segments, Vector

MAX_LEVELS = 16  # A state is analog from the row at which it has shown this many distinct values.
_MAX_TRAINING_LEVELS = 12
_MIN_ROWS_PER_CHANGE = 4

Levels = Float64[np.ndarray, "assets states levels"]


def is_state(assets: Sequence[Readings], hints: Hints) -> bool:
    """Returns whether the signal is piecewise constant on few values, in all assets with data."""
    present = [asset.values for asset in assets if len(asset.values)]
    return bool(present) and all(_is_discrete(values, hints) for values in present)


def _is_discrete(values: Vector, hints: Hints) -> bool:
    if len(np.unique(values[:: len(values) // 64 + 1])) > _MAX_TRAINING_LEVELS:
        return False
    levels = len(np.unique(values))
    if levels == 1 or (levels <= 4 and np.isin(values, (0, 1)).mean() > 0.97):
        return True
    changes = np.flatnonzero(np.diff(values))
    if levels > _MAX_TRAINING_LEVELS or len(values) < _MIN_ROWS_PER_CHANGE * len(changes):
        return False
    # Unlike a state, a rounded measurement moves one step at a time, and flickers on the way.
    jumps, magnitude = np.abs(np.diff(values)[changes]), np.abs(np.median(values))
    if np.mean(jumps < 1.1 * jumps.min()) < 0.85:
        return True
    flickers = len(changes) >= 2 and np.mean(np.diff(changes) <= 2) > 0.2
    if jumps.min() < 0.02 * magnitude and len(changes) >= 8:
        return False
    if jumps.min() < max(0.1 * magnitude, 1):
        return not (flickers or levels >= 5 or (hints.measurement and levels >= 3))
    return not (levels >= 7 or (flickers and levels >= 4))


def track_levels(levels: Levels, segments: Segments, readings: Matrix) -> tuple[Levels, Mask]:
    """Records the distinct values that each state takes.

    Args:
      levels: The distinct values so far, in order of first appearance, padded with NaN.
      segments: The asset of each row.
      readings: The readings, with one column a state.

    Returns:
      The levels after these rows, and where a state has shown `MAX_LEVELS` of them by then.
    """
    was_full = ~np.isnan(levels[:, :, -1])[segments.assets]
    candidates = ~(np.isnan(readings) | was_full)
    if not segments.has_single_rows:
        candidates[1:] &= (readings[1:] != readings[:-1]) | (np.diff(segments.assets) > 0)[:, None]
    rows, columns = np.nonzero(candidates)
    assets, values = segments.assets[rows], readings[rows, columns]
    new = ~(levels[assets, columns] == values[:, None]).any(axis=1)
    if not np.count_nonzero(new):
        return levels, was_full
    levels, becomes_full = levels.copy(), np.zeros_like(was_full)
    while np.count_nonzero(new):  # Each pass adds one level to every state that has a new one.
        rows, columns, assets, values = rows[new], columns[new], assets[new], values[new]
        first = np.unique(assets * levels.shape[1] + columns, return_index=True)[1]
        slots = np.isnan(levels[assets[first], columns[first]]).argmax(axis=1)
        levels[assets[first], columns[first], slots] = values[first]
        becomes_full[rows[first], columns[first]] = slots == MAX_LEVELS - 1
        known = levels[assets, columns]
        new = np.isnan(known[:, -1]) & ~(known == values[:, None]).any(axis=1)
    return levels, segments.fill_forward(becomes_full, becomes_full, was_full)
