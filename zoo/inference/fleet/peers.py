"""Gives each row of a fleet the median of the other assets' values at the same time.

A peer contributes its row of the same time step. If it has none, it contributes its previous row,
but only while its next row is not yet due: a reading from the step before would mislead wherever
signals change fast, as under clouds.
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
from zoo.episodes import NO_TIME

_MAX_AGE = 0.75  # An older reading is not used. The unit is the fleet's usual sampling interval.
_MAX_GRID_CELLS = 1 << 20  # This bounds the memory of one [steps, signals, assets] grid.

_Values = Float64[np.ndarray, "rows signals"]
_RowIntegers = Int64[np.ndarray, " rows"]


def prepare_fleet(
    preprocessing: FleetPreprocessing, data: SignalTable, asset_rows: AssetRows | None = None
) -> tuple[FleetPreprocessing, Signals, SignalPreprocessing, AssetRows]:
    """Prepares a fleet's rows, with `Signals.peers` if the detector's intake asks for them.

    Args:
      preprocessing: The preprocessing before these rows.
      data: The result of `preprocessing.select`.
      asset_rows: The asset of each row. If None, it is worked out, and new assets join the fleet.

    Returns:
      The preprocessing for the rows that follow; the batch of all rows, in their order; the
      preprocessing whose `to_original_units` fits these rows; and the asset of each row.
    """
    if asset_rows is None:
        asset_index = AssetIndex(preprocessing.assets)
        asset_rows = asset_index.group_rows(data.assets)
        preprocessing = preprocessing.add_assets(list(asset_index))
    updated, batch, by_row = preprocessing.prepare(data, asset_rows)
    if not preprocessing.shared.intake.peers:
        return updated, batch, by_row, asset_rows
    # `Signals` is typed for the JAX arrays that a detector sees, but holds NumPy's on the host.
    peers: Any = np.full(data.values.shape, np.nan, np.float32)
    if data.times is not None:
        values = data.values.copy()
        if by_row.scaling is not None:  # Rates and unwrapped angles replace the raw readings.
            columns = by_row.scaling.columns
            values[:, columns] = np.asarray(batch.values)[:, columns] + by_row.centres[:, columns]
        if batch.kinds is not None:
            values[np.asarray(batch.kinds) == SignalKind.ANGLE] = np.nan
        times = data.times.as_unit("ns").asi8
        history, peers = _compute_peers(preprocessing, values, times, asset_rows.codes)
        updated = dataclasses.replace(updated, peers=history)
    return updated, batch._replace(peers=peers), by_row, asset_rows


def compute_leave_one_out_median(
    values: Float64[np.ndarray, "*batch assets"],
) -> Float64[np.ndarray, "*batch assets"]:
    """Returns, for each entry, the median of the other entries along the last axis.

    NaN is ignored, and the result is NaN where no other entry is known.

    Example:
      >>> compute_leave_one_out_median(np.array([1.0, 2.0, 6.0, np.nan])).tolist()
      [4.0, 3.5, 1.5, 2.0]
    """
    ordered, is_known = np.sort(values, axis=-1), ~np.isnan(values)
    count = is_known.sum(axis=-1, keepdims=True)

    def take(rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, rank.clip(0, values.shape[-1] - 1), axis=-1)

    def take_from_others(rank: np.ndarray) -> np.ndarray:
        # Leaving a value out moves those above it down by one rank.
        return np.where(values <= take(rank), take(rank + 1), take(rank))

    of_others = take_from_others((count - 2) // 2) / 2 + take_from_others((count - 1) // 2) / 2
    of_all = take((count - 1) // 2) / 2 + take(count // 2) / 2
    return np.where(count > is_known, np.where(is_known, of_others, of_all), np.nan)


class _Readings(NamedTuple):
    """The last earlier row of each asset, followed by the new rows in time order.

    Attributes:
      values: The rows' values, not centred.
      times: The rows' times in nanoseconds, or `NO_TIME` for an asset with no earlier row.
      intervals: The nanoseconds since the asset's previous row, or NaN if that is unknown.
    """

    values: _Values
    times: _RowIntegers
    intervals: Float64[np.ndarray, " rows"]


def _compute_peers(
    preprocessing: FleetPreprocessing, values: _Values, times: _RowIntegers, codes: _RowIntegers
) -> tuple[PeerHistory, Float32[np.ndarray, "rows signals"]]:
    """Returns the history after these rows, and the centred median of each row's peers."""
    assets, last_times = len(preprocessing.assets), preprocessing.last_times
    history = preprocessing.peers or PeerHistory.start(values.shape[1])
    latest, intervals, centres = (pad_to_assets(part, assets, np.nan) for part in history[:3])
    order = np.argsort(times, kind="stable")
    values, times, codes = values[order], times[order], codes[order]
    new_intervals = _compute_intervals(last_times, times, AssetRows.from_codes(codes, assets))
    readings = _Readings(
        np.concatenate([latest, values]),
        np.concatenate([last_times, times]),
        np.concatenate([intervals, new_intervals]),
    )
    starts = find_time_steps(times, codes)[0]
    sizes = np.diff(starts, append=len(times))
    medians, last = _compute_medians(readings, codes, np.repeat(np.arange(len(sizes)), sizes))

    # A signal that mostly equals its peers' median comes from one shared sensor, so it gets no
    # peers. Equal zeros are no evidence of that, because all assets read zero at a standstill.
    is_same = np.abs(values - medians) <= 1e-12 * np.abs(values)
    has_vote = ~np.isnan(values + medians) & ~(is_same & (values == 0))
    votes = np.add.reduceat(has_vote * np.where(is_same, -1, 1), starts).cumsum(0) + history.votes
    medians[np.repeat(votes <= 0, sizes, axis=0)] = np.nan

    # An asset's first median becomes the centre of its later ones, which then fit in float32.
    rows, signals = np.nonzero(np.isnan(centres)[codes] & ~np.isnan(medians))
    first = np.unique(codes[rows] * values.shape[1] + signals, return_index=True)[1]
    centres[codes[rows[first]], signals[first]] = medians[rows[first], signals[first]]
    peers = np.empty(medians.shape, np.float32)
    peers[order] = to_float32(medians - centres[codes])
    return PeerHistory(readings.values[last], readings.intervals[last], centres, votes[-1]), peers


def _compute_intervals(
    last_times: Int64[np.ndarray, " assets"], times: _RowIntegers, asset_rows: AssetRows
) -> Float64[np.ndarray, " rows"]:
    """Returns the nanoseconds since the previous row of the same asset, or NaN if unknown."""
    previous, first = np.empty_like(times), asset_rows.find_first_and_last()[0]
    previous[asset_rows.order[1:]] = times[asset_rows.order[:-1]]
    previous[first] = last_times[asset_rows.codes[first]]
    return np.where((previous != NO_TIME) & (times > previous), times - previous, np.nan)


def _compute_medians(
    readings: _Readings, codes: _RowIntegers, steps: _RowIntegers
) -> tuple[_Values, Int64[np.ndarray, " assets"]]:
    """Returns the peers' medians for each new row, and each asset's last index in `readings`.

    Args:
      readings: The earlier and the new rows.
      codes: The asset of each new row.
      steps: The time step of each new row, counted from 0.
    """
    assets, signals = len(readings.times) - len(codes), readings.values.shape[1]
    medians = np.empty((len(codes), signals))
    last, steps_per_grid = np.arange(assets), max(1, _MAX_GRID_CELLS // (assets * signals))
    for start in range(0, steps[-1] + 1, steps_per_grid):
        rows = np.arange(*np.searchsorted(steps, [start, start + steps_per_grid]))
        step, asset = steps[rows] - start, codes[rows]
        # Both arrays hold an index into `readings` for each step and asset: that of the asset's row
        # in the step, or -1, and that of its newest row up to the step.
        current = np.full((step[-1] + 1, assets), -1)
        np.maximum.at(current, (step, asset), assets + rows)
        newest = np.maximum(np.maximum.accumulate(current), last)
        ages = _compute_ages(readings, newest, readings.times[current.max(axis=1)])
        is_recent, last = (current >= 0) | (ages < _MAX_AGE), newest[-1]
        grid = np.where(is_recent[:, None], readings.values[newest].swapaxes(1, 2), np.nan)
        medians[rows] = compute_leave_one_out_median(grid)[step, :, asset]
    return medians, last


def _compute_ages(
    readings: _Readings, rows: Int64[np.ndarray, "steps assets"], now: Int64[np.ndarray, " steps"]
) -> Float64[np.ndarray, "steps assets"]:
    """Returns the age of `rows` at each step, in units of the assets' median sampling interval."""
    intervals, times = np.sort(readings.intervals[rows], axis=1), readings.times[rows]
    middle = (np.count_nonzero(~np.isnan(intervals), axis=1, keepdims=True) - 1) // 2
    usual = np.nan_to_num(np.take_along_axis(intervals, middle, axis=1), nan=1.0)
    return np.where(times == NO_TIME, np.inf, np.abs(now[:, None] - times) / usual)
