"""Gives each row of a fleet the median of the other assets' values at the same time.

A peer counts with its row of the same time step, or else with its last row while the next is not
yet due. A reading of the step before would mislead wherever signals change fast, as under clouds.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float32, Float64, Int64

from zoo.data.assets import AssetIndex, AssetRows, pad_to_assets
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.peer_history import PeerHistory
from zoo.data.signal_preprocessing import SignalPreprocessing, to_float32
from zoo.data.table import SignalTable
from zoo.data.time_steps import find_time_steps
from zoo.detector import SignalKind, Signals

_DUE = 0.75  # the age of a reading, in the fleet's usual interval between rows
_CELLS_AT_ONCE = 1 << 20
_NEVER = np.iinfo(np.int64).min

Values = Float64[np.ndarray, "rows signals"]


def prepare_fleet(
    preprocessing: FleetPreprocessing, data: SignalTable, turns: AssetRows | None = None
) -> tuple[FleetPreprocessing, Signals, SignalPreprocessing, AssetRows]:
    """Prepares a fleet's rows, with `Signals.peers` if the detector's intake asks for them.

    Args:
      preprocessing: As it stands before these rows.
      data: The result of `preprocessing.select`.
      turns: Whose each row is. Without it, assets that are new join the fleet.

    Returns:
      The preprocessing for the rows that follow, the batch of all rows in their order, the
      preprocessing whose `in_units` fits these rows, and whose each row is.
    """
    if turns is None:
        roster = AssetIndex(preprocessing.assets)
        turns = roster.group_rows(data.assets)
        preprocessing = preprocessing.add_assets(list(roster))
    following, batch, by_row = preprocessing.prepare(data, turns)
    if not preprocessing.shared.intake.peers:
        return following, batch, by_row, turns
    peers: Any = np.full(data.values.shape, np.nan, np.float32)
    if data.times is None:
        return following, batch._replace(peers=peers), by_row, turns
    values = data.values.copy()
    if by_row.scaling is not None:  # rates and unwrapped angles take the readings' places
        columns = by_row.scaling.columns
        values[:, columns] = np.asarray(batch.values)[:, columns] + by_row.centres[:, columns]
    if batch.kinds is not None:
        values[np.asarray(batch.kinds) == SignalKind.ANGLE] = np.nan
    history, peers[:] = _find_peers(preprocessing, values, data.times.as_unit("ns").asi8, turns)
    following = dataclasses.replace(following, peers=history)
    return following, batch._replace(peers=peers), by_row, turns


def median_of_others(
    values: Float64[np.ndarray, "*steps assets"],
) -> Float64[np.ndarray, "*steps assets"]:
    """Returns, for each entry, the median of the others along the last axis. NaN is left out."""
    ordered, is_known = np.sort(values, axis=-1), ~np.isnan(values)
    count = is_known.sum(axis=-1, keepdims=True)

    def at(rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, rank.clip(0, values.shape[-1] - 1), axis=-1)

    def without_own(rank: np.ndarray) -> np.ndarray:
        # Leaving a value out moves those above it down by one rank.
        return np.where(values <= at(rank), at(rank + 1), at(rank))

    of_others = without_own((count - 2) // 2) / 2 + without_own((count - 1) // 2) / 2
    of_all = at((count - 1) // 2) / 2 + at(count // 2) / 2
    return np.where(count > is_known, np.where(is_known, of_others, of_all), np.nan)


class _Readings(NamedTuple):
    """One earlier row for each asset, and then the new rows in time order."""

    values: Values
    ticks: Int64[np.ndarray, " rows"]
    intervals: Float64[np.ndarray, " rows"]


def _find_peers(
    before: FleetPreprocessing, values: Values, ticks: Int64[np.ndarray, " rows"], turns: AssetRows
) -> tuple[PeerHistory, Float32[np.ndarray, "rows signals"]]:
    """Returns the history after these rows, and their peers' centred medians."""
    assets, history = len(before.assets), before.peers or PeerHistory.start(values.shape[1])
    latest, intervals, centres = (pad_to_assets(part, assets, np.nan) for part in history[:3])
    order = np.argsort(ticks, kind="stable")
    values, ticks, codes = values[order], ticks[order], turns.codes[order]
    readings = _Readings(
        np.concatenate([latest, values]),
        np.concatenate([before.last_times, ticks]),
        np.concatenate(
            [intervals, _intervals(before.last_times, ticks, AssetRows.from_codes(codes, assets))]
        ),
    )
    starts = find_time_steps(ticks, codes)[0]
    sizes = np.diff(starts, append=len(ticks))
    medians, last = _medians(readings, codes, np.repeat(np.arange(len(sizes)), sizes))

    # Zeros do not vote, since assets that all stand still share no sensor.
    is_same = np.abs(values - medians) <= 1e-12 * np.abs(values)
    counts = ~np.isnan(values + medians) & ~(is_same & (values == 0))
    votes = np.add.reduceat(counts * np.where(is_same, -1, 1), starts).cumsum(0) + history.votes
    medians[np.repeat(votes <= 0, sizes, axis=0)] = np.nan

    rows, signals = np.nonzero(np.isnan(centres)[codes] & ~np.isnan(medians))
    first = np.unique(codes[rows] * values.shape[1] + signals, return_index=True)[1]
    centres[codes[rows[first]], signals[first]] = medians[rows[first], signals[first]]
    peers = np.empty(medians.shape, np.float32)
    peers[order] = to_float32(medians - centres[codes])
    return PeerHistory(readings.values[last], readings.intervals[last], centres, votes[-1]), peers


def _intervals(
    last_times: Int64[np.ndarray, " assets"], ticks: Int64[np.ndarray, " rows"], turns: AssetRows
) -> Float64[np.ndarray, " rows"]:
    """Returns the nanoseconds since each row's asset was last heard, NaN where that is unknown."""
    before, first = np.empty_like(ticks), turns.find_first_and_last()[0]
    before[turns.order[1:]] = ticks[turns.order[:-1]]
    before[first] = last_times[turns.codes[first]]
    return np.where((before != _NEVER) & (ticks > before), ticks - before, np.nan)


def _medians(
    readings: _Readings, codes: Int64[np.ndarray, " rows"], steps: Int64[np.ndarray, " rows"]
) -> tuple[Values, Int64[np.ndarray, " assets"]]:
    """Returns each row's medians, and each asset's last row."""
    assets, signals = len(readings.ticks) - len(codes), readings.values.shape[1]
    medians = np.empty((len(codes), signals))
    last, size = np.arange(assets), max(1, _CELLS_AT_ONCE // (assets * signals))
    for first in range(0, steps[-1] + 1, size):
        rows = np.arange(*np.searchsorted(steps, [first, first + size]))
        step, asset = steps[rows] - first, codes[rows]
        own = np.full((step[-1] + 1, assets), -1)
        np.maximum.at(own, (step, asset), assets + rows)
        newest = np.maximum(np.maximum.accumulate(own), last)
        ages = _ages(readings, newest, readings.ticks[own.max(axis=1)])
        fresh, last = (own >= 0) | (ages < _DUE), newest[-1]
        grid = np.where(fresh[:, None], readings.values[newest].swapaxes(1, 2), np.nan)
        medians[rows] = median_of_others(grid)[step, :, asset]
    return medians, last


def _ages(
    readings: _Readings, rows: Int64[np.ndarray, "steps assets"], now: Int64[np.ndarray, " steps"]
) -> Float64[np.ndarray, "steps assets"]:
    """Returns how old `rows` are at each step, in the median of the assets' last intervals."""
    intervals, ticks = np.sort(readings.intervals[rows], axis=1), readings.ticks[rows]
    middle = (np.count_nonzero(~np.isnan(intervals), axis=1, keepdims=True) - 1) // 2
    usual = np.nan_to_num(np.take_along_axis(intervals, middle, axis=1), nan=1.0)
    return np.where(ticks == _NEVER, np.inf, np.abs(now[:, None] - ticks) / usual)
