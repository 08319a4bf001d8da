"""Intervals of time in which one signal of one asset had one kind of fault.

An interval differs from an alarm episode: it ends only after rows that show recovery, so it lasts
through nights, calms and missing readings, in which the fault could not have shown.
"""

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from zoo.data.assets import pad_to_assets
from zoo.data.nanoseconds import HOUR
from zoo.detector import Decision
from zoo.episodes import DEFAULT_DELAYS, IntColumn, Mask, argmax_per_run
from zoo.findings import classification
from zoo.findings.classification import DEVIATIONS, Kind
from zoo.findings.profile import Profile
from zoo.findings.rows import NO_SIGNAL, FloatColumn, ScoredRows

# A fault that shows again after this long without a sign of it is a new one.
_MAX_PAUSE = 72 * HOUR
# A row that follows a gap of more than this many time steps counts for one step only.
_MAX_GAP_STEPS = 5
_MAX_NAMED_SIGNALS = 8

_KEY_FIELDS = ("asset", "signal", "kind")
_MEDIAN_FIELDS = ("deviation", "exceedance", "value", "limit_ratio", "score")
INTERVAL_DTYPE = np.dtype(
    [
        ("asset", np.int64),
        ("signal", np.int64),
        ("kind", np.int64),
        ("first_row", np.int64),  # Counted within the asset from 1.
        ("last_row", np.int64),
        ("start", np.int64),  # In nanoseconds since 1970, or NO_TIME.
        ("end", np.int64),
        ("rows", np.int64),  # The number of rows in which the fault showed.
        ("duration", np.float64),  # The time that those rows cover, in nanoseconds.
        # The next five are medians over those rows.
        ("deviation", np.float64),  # The reading minus the expected value.
        ("exceedance", np.float64),  # The distance outside the limit.
        ("value", np.float64),  # The reading.
        ("limit_ratio", np.float64),  # The deviation divided by that of the limit.
        ("score", np.float64),
        ("correlated_count", np.int64),  # The number of correlated signals that failed too.
        ("correlated", np.int32, _MAX_NAMED_SIGNALS),  # The indices of the first of them.
        ("recovery_at_start", np.int64),  # The running count of rows that showed recovery.
        ("recovery_at_end", np.int64),
        # A group of intervals has the fields above from its worst member, and these from all.
        ("count", np.int64),
        ("group_first_row", np.int64),
        ("group_last_row", np.int64),
        ("group_start", np.int64),
        ("group_end", np.int64),
    ]
)
Intervals = Shaped[np.ndarray, " intervals"]
"""A structured array of `INTERVAL_DTYPE`."""

_Fault = tuple[int, Kind]  # The index of the signal, and what is wrong with it.


class IntervalFinder:
    """Finds the intervals in one block of rows after another."""

    def __init__(self) -> None:
        # For each fault, an array over the assets: the running count of rows that showed
        # recovery, and the value of that count when the fault last showed.
        self._recovery: dict[_Fault, np.ndarray] = {}
        self._recovery_at_last_alarm: dict[_Fault, np.ndarray] = {}

    def find(self, rows: ScoredRows, profile: Profile) -> Intervals:
        """Returns the intervals of the next block, as it comes from `RowHistory.complete`."""
        rows = profile.to_rates(rows)
        masks = {(s, kind): m for s, kind, m in classification.classify(rows, profile) if m.any()}
        idle, parts = classification.is_plant_idle(rows, profile), [np.zeros(0, INTERVAL_DTYPE)]
        for fault in dict.fromkeys([*self._recovery, *masks]):
            recovered = classification.find_recovery(rows, profile, idle, *fault)
            mask = masks.get(fault, np.zeros(rows.size, bool))
            recovery = self._count_recovery(fault, rows, recovered & ~mask)
            if fault[1] in DEVIATIONS:
                mask = self._extend_into_review(fault, rows, mask, recovery)
            if mask.any():
                parts.append(_build_intervals(fault, rows, mask, recovery, profile))
        return np.concatenate(parts)

    def _extend_into_review(
        self, fault: _Fault, rows: ScoredRows, mask: Mask, recovery: IntColumn
    ) -> Mask:
        """Adds to `mask` the rows for review in which its fault goes on without any recovery."""
        review = (rows.decision == Decision.REVIEW) & (rows.cause == fault[0])
        before = self._recovery_at_last_alarm.get(fault, np.zeros(0, np.int64))
        before = pad_to_assets(before, max(len(before), rows.asset[-1] + 1), -1)
        if review.any():
            at_alarm = pd.Series(np.where(mask, recovery, before[rows.asset]))
            review &= at_alarm.groupby(rows.asset).cummax().to_numpy() == recovery
            mask = mask | (review & (classification.measure_past_deadband(rows, *fault) > 0))
        np.maximum.at(before, rows.asset[mask], recovery[mask])
        self._recovery_at_last_alarm[fault] = before
        return mask

    def _count_recovery(self, fault: _Fault, rows: ScoredRows, recovered: Mask) -> IntColumn:
        """Returns, for each row, how many rows of its asset have shown recovery so far."""
        before = self._recovery.get(fault, np.zeros(0, np.int64))
        before = pad_to_assets(before, max(len(before), rows.asset[-1] + 1))
        added = np.bincount(rows.asset[recovered], minlength=len(before))
        self._recovery[fault] = before + added
        return np.cumsum(recovered) + (before - np.cumsum(added) + added)[rows.asset]


def _build_intervals(
    fault: _Fault, rows: ScoredRows, mask: Mask, recovery: IntColumn, profile: Profile
) -> Intervals:
    """Makes an interval of each row in `mask`, and merges those that continue each other."""
    single = np.zeros(mask.sum(), INTERVAL_DTYPE)
    single["signal"], single["kind"] = signal, kind = fault
    single["asset"], single["rows"], single["count"] = rows.asset[mask], 1, 1
    single["first_row"] = single["last_row"] = rows.row_number[mask]
    single["start"] = single["end"] = rows.time[mask]
    single["recovery_at_start"] = single["recovery_at_end"] = recovery[mask]
    step = rows.time_step[mask]
    is_regular = (step > 0) & (step <= _MAX_GAP_STEPS * profile.time_step)
    single["duration"] = np.where(is_regular, step, profile.time_step)

    single[list(_MEDIAN_FIELDS)] = np.nan
    single["score"] = rows.score[mask]
    if signal != NO_SIGNAL:
        value, expected = rows.values[mask, signal], rows.expected[mask, signal]
        limit = np.where(value < expected, rows.low[mask, signal], rows.high[mask, signal])
        tolerance = np.where(limit != expected, limit - expected, np.nan)
        single["value"], single["deviation"] = value, value - expected
        single["exceedance"] = (value - limit) * np.sign(value - expected)
        single["limit_ratio"] = np.abs((value - expected) / tolerance)
    intervals = merge_intervals(single)
    if kind in DEVIATIONS:
        # A correlated signal is named if it failed in at least half of the interval's rows.
        others, failed = classification.find_correlated_faults(rows, profile, signal, mask)
        first = np.cumsum(intervals["rows"]) - intervals["rows"]
        failed = 2 * np.add.reduceat(failed, first, dtype=int) >= intervals["rows"][:, None]
        named = others[np.argsort(~failed, axis=1, kind="stable")[:, :_MAX_NAMED_SIGNALS]]
        intervals["correlated_count"] = failed.sum(axis=1)
        intervals["correlated"][:, : len(others)] = named
    return intervals


def sort_intervals(*parts: Intervals) -> Intervals:
    """Concatenates intervals, and sorts them by asset, signal, kind and then time."""
    intervals = np.concatenate(parts)
    return intervals[np.lexsort([intervals[name] for name in ("first_row", *_KEY_FIELDS[::-1])])]


def has_same_key(intervals: Intervals) -> Mask:
    """Returns which intervals have the asset, signal and kind of the one before."""
    same = np.all([intervals[name] == np.roll(intervals[name], 1) for name in _KEY_FIELDS], axis=0)
    return same & (np.arange(len(intervals)) > 0)


def merge_intervals(
    intervals: Intervals, max_recovery: FloatColumn | int = DEFAULT_DELAYS.off.length - 1
) -> Intervals:
    """Merges each interval into the one before, if both show the same fault.

    Args:
      intervals: Sorted by `sort_intervals`.
      max_recovery: How many rows between the two may show recovery: one number, or one for each
        interval. The default is one row less than ends an alarm episode.
    """
    if not len(intervals):
        return intervals
    recovery = intervals["recovery_at_start"] - np.roll(intervals["recovery_at_end"], 1)
    pause = intervals["start"] - np.roll(intervals["end"], 1)
    step = intervals["duration"] / intervals["rows"]
    is_soon = pause <= np.maximum(_MAX_PAUSE, DEFAULT_DELAYS.off.length * step)
    begins = ~(has_same_key(intervals) & (recovery <= max_recovery) & is_soon)

    # The longest part supplies the correlated signals.
    merged = intervals[argmax_per_run(intervals["rows"], begins)]
    for name in ("first_row", "start", "recovery_at_start"):
        merged[name] = intervals[name][begins]
    for name in ("last_row", "end", "recovery_at_end"):
        merged[name] = intervals[name][np.roll(begins, -1)]
    for name in ("rows", "duration"):
        merged[name] = np.add.reduceat(intervals[name], np.flatnonzero(begins))
    for name in _MEDIAN_FIELDS:  # Medians, so that one absurd row does not set a finding's size.
        merged[name] = _compute_weighted_medians(intervals[name], intervals["rows"], begins)
    for name in ("first_row", "last_row", "start", "end"):
        merged[f"group_{name}"] = merged[name]
    return merged


def _compute_weighted_medians(values: FloatColumn, weights: IntColumn, begins: Mask) -> FloatColumn:
    """Returns the weighted median of each run of values. `begins` marks where runs start."""
    first = np.flatnonzero(begins)
    order = np.lexsort((values, np.cumsum(begins)))  # NaN sorts last, and gets no weight.
    weights = np.where(np.isnan(values), 0, weights)[order]
    cumulative = np.cumsum(weights)
    halfway = (cumulative - weights)[first] + np.add.reduceat(weights, first) / 2
    return values[order][np.maximum(np.searchsorted(cumulative, halfway), first)]
