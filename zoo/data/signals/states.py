"""Flags, states and set points: recognising them, and noticing one that turns out analog."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float64

from zoo.data.signals.hints import Hints
from zoo.data.signals.series import Cells, Mask, Readings, Series

MOST_LEVELS = 16
"""A state that shows this many different values is analog from that row on."""

_MOST_LEARNED_LEVELS = 12
_SHORTEST_MEAN_HOLD = 4  # rows

Levels = Float64[np.ndarray, "assets states levels"]


def is_state(assets: Sequence[Readings], hints: Hints) -> bool:
    """Returns whether the signal has few values and holds them, in every asset that has it."""
    read = [one.values for one in assets if len(one.values)]
    return bool(read) and all(_holds_levels(values, hints) for values in read)


def _holds_levels(values: Float64[np.ndarray, " readings"], hints: Hints) -> bool:
    if len(np.unique(values[:: len(values) // 64 + 1])) > _MOST_LEARNED_LEVELS:
        return False
    levels = np.unique(values)
    if len(levels) == 1 or (len(levels) <= 4 and np.isin(values, (0, 1)).mean() > 0.97):
        return True
    changes = np.flatnonzero(np.diff(values))
    if len(levels) > _MOST_LEARNED_LEVELS or len(values) < _SHORTEST_MEAN_HOLD * len(changes):
        return False
    # A rounded measurement moves to the next value of its scale, and flickers on the way.
    moves = np.abs(np.diff(values)[changes])
    if np.mean(moves < 1.1 * moves.min()) < 0.85:
        return True
    fine = moves.min() < 0.1 * np.abs(np.median(values)) or moves.min() < 1
    flickers = len(changes) >= 2 and np.mean(np.diff(changes) <= 2) > 0.2
    if moves.min() < 0.02 * np.abs(np.median(values)) and len(changes) >= 8:
        return False
    if fine:
        return not (flickers or len(levels) >= 5 or (hints.measurement and len(levels) >= 3))
    return not (len(levels) >= 7 or (flickers and len(levels) >= 4))


def track_levels(levels: Levels, series: Series, readings: Cells) -> tuple[Levels, Mask]:
    """Notes the values that each state takes.

    Args:
      levels: The different values so far, in their order of coming, filled up with NaN.
      series: Whose each row is.
      readings: A column a state.

    Returns:
      The levels after these rows, and where a state has shown `MOST_LEVELS` by then.
    """
    full = ~np.isnan(levels[:, :, -1])[series.assets]
    fresh = ~(np.isnan(readings) | full)
    if not series.has_single_rows:
        fresh[1:] &= (readings[1:] != readings[:-1]) | (np.diff(series.assets) > 0)[:, None]
    rows, columns = np.nonzero(fresh)
    assets, values = series.assets[rows], readings[rows, columns]
    new = ~(levels[assets, columns] == values[:, None]).any(axis=1)
    if not np.count_nonzero(new):
        return levels, full
    levels, filled = levels.copy(), np.zeros_like(full)
    while np.count_nonzero(new):  # each turn adds one level to every state that has a new one
        rows, columns, assets, values = rows[new], columns[new], assets[new], values[new]
        first = np.unique(assets * levels.shape[1] + columns, return_index=True)[1]
        slots = np.isnan(levels[assets[first], columns[first]]).argmax(axis=1)
        levels[assets[first], columns[first], slots] = values[first]
        filled[rows[first], columns[first]] = slots == MOST_LEVELS - 1
        known = levels[assets, columns]
        new = np.isnan(known[:, -1]) & ~(known == values[:, None]).any(axis=1)
    return levels, series.fill_forward(filled, filled, full)
