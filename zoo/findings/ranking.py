"""Turns intervals into findings: rates their severity, and merges, drops or groups the lesser."""

import numpy as np

from zoo.data.nanoseconds import HOUR
from zoo.episodes import Mask, argmax_per_run, find_last_true
from zoo.findings.classification import DEVIATIONS, SENSOR_FAULTS, Kind
from zoo.findings.intervals import Intervals, has_same_key, merge_intervals, sort_intervals
from zoo.findings.profile import Profile
from zoo.findings.rows import NO_SIGNAL, FloatColumn

# Two intervals are one finding if at most this many rows between them show recovery, or half as
# many as the shorter one has.
_NEARBY_ROWS = 12
# An interval is minor if its size times its rows is below this.
_MIN_MAJOR_AREA = 12
# A fault needs this many rows to absorb the weak intervals that lie within it.
_MIN_PRIMARY_ROWS = 4
# Intervals are listed one by one up to these ranks, overall and within an asset, signal and kind.
_MAX_SEPARATE = 40
_MAX_SEPARATE_PER_KEY = 25
# Size grows linearly up to about this many standard deviations, and logarithmically beyond.
_LINEAR_SIZE = 3
_MAX_SIZE = 1e3
# A deviation counts in full once it is this many times the distance to its limit.
_FULL_LIMIT_RATIO = 3
_FIXED_SIZES = {Kind.FROZEN: 1, Kind.FALL: 3, Kind.WILD: 3, Kind.BLACK: 1, Kind.REVIEW: 0.25}
_MIN_CHANGE_ROWS = 24


def measure_size(intervals: Intervals, profile: Profile) -> FloatColumn:
    """Returns each interval's deviation, in standard deviations of its signal or else the score."""
    by_score = np.abs(intervals["score"] - profile.score_median) / profile.score_std
    by_reading = np.abs(intervals["deviation"]) / np.r_[profile.std, np.nan][intervals["signal"]]
    # Where the limits are about as wide as the deviation, the signal is hard to predict, as the
    # wind's direction is, and a large deviation says little.
    weight = np.nan_to_num(intervals["limit_ratio"] / _FULL_LIMIT_RATIO, nan=1).clip(0.1, 1)
    size = np.where(np.isnan(by_reading), by_score / _FULL_LIMIT_RATIO, by_reading) * weight
    size = np.nan_to_num(size, nan=1).clip(0.01, _MAX_SIZE)
    size = _LINEAR_SIZE * np.arcsinh(size / _LINEAR_SIZE)
    for kind, fixed in _FIXED_SIZES.items():
        size[intervals["kind"] == kind] = fixed
    return size


def measure_severity(intervals: Intervals, profile: Profile) -> FloatColumn:
    """Returns size times length, in hours or else in rows. A group has that of its worst member."""
    rows, kind = intervals["rows"], intervals["kind"]
    # A change lasts beyond the rows that mark it. Rows for review are no fault, however many.
    length = np.where(kind == Kind.CHANGE, np.maximum(rows, _MIN_CHANGE_ROWS), rows)
    length = np.where(kind == Kind.REVIEW, np.sqrt(rows), length)
    hours_per_row = intervals["duration"] / rows / HOUR if profile.time_step else 1
    return measure_size(intervals, profile) * length * hours_per_row


def add_to_groups(groups: Intervals, intervals: Intervals, profile: Profile) -> Intervals:
    """Folds `intervals` into `groups`, and returns one group per asset, signal and kind."""
    members = sort_intervals(groups, intervals)
    begins = ~has_same_key(members)
    first = np.flatnonzero(begins)
    groups = members[argmax_per_run(measure_severity(members, profile), begins)]
    groups["count"] = np.add.reduceat(members["count"], first)
    for name in ("group_first_row", "group_start"):
        groups[name] = np.minimum.reduceat(members[name], first)
    for name in ("group_last_row", "group_end"):
        groups[name] = np.maximum.reduceat(members[name], first)
    return groups


def rank_findings(intervals: Intervals, groups: Intervals, profile: Profile) -> Intervals:
    """Returns the findings, the most severe first.

    Args:
      intervals: Sorted by `sort_intervals`.
      groups: Groups of further intervals, which were too minor to be stored one by one.
      profile: The statistics of the signals.
    """
    intervals = _drop_side_effects(_merge_nearby(intervals), profile)
    separate = _is_listed_separately(intervals, profile)
    groups = add_to_groups(groups, intervals[~separate], profile)
    findings = sort_intervals(intervals[separate], groups)
    return findings[np.lexsort((-findings["count"], -measure_severity(findings, profile)))]


def _merge_nearby(intervals: Intervals) -> Intervals:
    """Merges until nothing changes, since a merged interval is longer and so reaches further."""
    count = None
    while len(intervals) != count:
        count, rows = len(intervals), intervals["rows"]
        shorter = np.minimum(rows, np.roll(rows, 1))
        intervals = merge_intervals(intervals, np.maximum(shorter / 2, _NEARBY_ROWS))
    return intervals


def _is_minor(intervals: Intervals, profile: Profile) -> Mask:
    is_small = measure_size(intervals, profile) * intervals["rows"] < _MIN_MAJOR_AREA
    return is_small & (intervals["kind"] != Kind.CHANGE)


def _drop_side_effects(intervals: Intervals, profile: Profile) -> Intervals:
    """Drops what lies within a worse fault: its rows for review, and weak alarms on any signal."""
    assets, kind = np.ascontiguousarray(intervals["asset"]), intervals["kind"]
    span = intervals["last_row"] - intervals["first_row"] + 1
    is_weak = _is_minor(intervals, profile) | (2 * intervals["rows"] < span)
    is_weak |= intervals["signal"] == NO_SIGNAL
    is_weak &= np.isin(kind, [*DEVIATIONS, Kind.ANOMALY, Kind.REVIEW])
    severity, kept = measure_severity(intervals, profile), np.ones(len(intervals), bool)
    is_primary = (intervals["rows"] >= _MIN_PRIMARY_ROWS) | np.isin(kind, SENSOR_FAULTS)
    primaries = np.flatnonzero(is_primary & ~np.isin(kind, [Kind.CHANGE, Kind.REVIEW]))
    intervals = intervals.copy()
    for index in primaries[np.argsort(-severity[primaries], kind="stable")]:
        if not kept[index]:
            continue
        primary = intervals[index]
        same_asset = slice(*np.searchsorted(assets, [primary["asset"], primary["asset"] + 1]))
        others = intervals[same_asset]
        inside = kept[same_asset] & (others["first_row"] >= primary["first_row"] - _NEARBY_ROWS)
        inside &= others["last_row"] <= primary["last_row"] + _NEARBY_ROWS
        # A signal that is far off is also outside what was learned, so these rows are the fault.
        review = inside & (others["kind"] == Kind.REVIEW) & (others["signal"] == primary["signal"])
        review &= primary["signal"] != NO_SIGNAL
        rows = min(primary["rows"] + others["rows"][review].sum(), span[index])
        primary["duration"], primary["rows"] = primary["duration"] * rows / primary["rows"], rows
        weak = inside & is_weak[same_asset] & (severity[same_asset] < severity[index])
        kept[same_asset] &= ~(weak | review)
    return intervals[kept]


def _is_listed_separately(intervals: Intervals, profile: Profile) -> Mask:
    """Selects the worst intervals overall and the worst of each key, unless they are minor."""
    severity, begins = measure_severity(intervals, profile), ~has_same_key(intervals)
    rank = np.argsort(np.argsort(-severity, kind="stable"))
    rank_in_key = np.argsort(np.lexsort((-severity, np.cumsum(begins)))) - find_last_true(begins)
    is_leading = (rank < _MAX_SEPARATE) & (rank_in_key < _MAX_SEPARATE_PER_KEY)
    return (is_leading | (rank_in_key == 0)) & ~_is_minor(intervals, profile)
