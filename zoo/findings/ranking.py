"""From stretches to findings: how severe each is, and which of them belong together."""

import numpy as np
from jaxtyping import Bool, Float64

from zoo.episodes import find_last_true
from zoo.findings.classification import SENSOR_FAULTS, Kind
from zoo.findings.intervals import HOUR, Stretches, continues, in_order, join, same_key
from zoo.findings.profile import Profile
from zoo.findings.rows import NO_SIGNAL

# Stretches are one finding if the recovery between them is this short, or half the shorter one.
_NEARBY_ROWS = 12
# A stretch is minor if its size times its rows is less.
_MINOR_WEIGHT = 12
_FEWEST_HOST_ROWS = 4
_MOST_SEPARATE = 40
_MOST_SEPARATE_ALIKE = 25
# Sizes count in full up to about so many standard deviations, and by their logarithm beyond.
_LINEAR_SIZE = 3
_LARGEST_SIZE = 1e3
# A deviation counts in full from so many times the distance to its limit.
_CLEAR_EXCESS = 3
_FIXED_SIZES = {Kind.FROZEN: 1, Kind.FALL: 3, Kind.WILD: 3, Kind.BLACK: 1, Kind.REVIEW: 0.25}
_CHANGE_ROWS = 24


def measure_size(stretches: Stretches, profile: Profile) -> Float64[np.ndarray, " stretches"]:
    """Returns how far off each was, in its signal's standard deviations or else the score's."""
    spread = np.r_[profile.spread, np.nan][stretches["signal"]]
    by_score = np.abs(stretches["score"] - profile.score_centre) / profile.score_spread
    by_reading = np.abs(stretches["deviation"]) / spread
    # Where the limits are about as wide as the deviation, the signal is hard to predict, as the
    # wind's direction is, and a large deviation says little.
    clearness = np.nan_to_num(stretches["excess"] / _CLEAR_EXCESS, nan=1).clip(0.1, 1)
    size = np.where(np.isnan(by_reading), by_score / _CLEAR_EXCESS, by_reading) * clearness
    size = np.nan_to_num(size, nan=1).clip(0.01, _LARGEST_SIZE)
    size = _LINEAR_SIZE * np.arcsinh(size / _LINEAR_SIZE)
    for kind, fixed in _FIXED_SIZES.items():
        size[stretches["kind"] == kind] = fixed
    return size


def measure_severity(stretches: Stretches, profile: Profile) -> Float64[np.ndarray, " stretches"]:
    """Returns size times length, in hours or else in rows. A group has that of its worst."""
    rows, kind = stretches["rows"], stretches["kind"]
    # A change lasts beyond the rows that mark it. Rows for review are no fault, however many.
    counted = np.where(kind == Kind.CHANGE, np.maximum(rows, _CHANGE_ROWS), rows)
    counted = np.where(kind == Kind.REVIEW, np.sqrt(rows), counted)
    hours_a_row = stretches["time"] / rows / HOUR if profile.step else 1
    return measure_size(stretches, profile) * counted * hours_a_row


def group(stretches: Stretches, profile: Profile) -> Stretches:
    """Returns a group for each asset, signal and kind among these stretches or groups."""
    stretches = in_order(stretches)
    if not len(stretches):
        return stretches
    begins = ~same_key(stretches)
    first = np.flatnonzero(begins)
    order = np.lexsort((-measure_severity(stretches, profile), np.cumsum(begins)))
    groups = stretches[order[first]]
    groups["count"] = np.add.reduceat(stretches["count"], first)
    for name in ("group_first_row", "group_start"):
        groups[name] = np.minimum.reduceat(stretches[name], first)
    for name in ("group_last_row", "group_end"):
        groups[name] = np.maximum.reduceat(stretches[name], first)
    return groups


def rank_findings(stretches: Stretches, groups: Stretches, profile: Profile) -> Stretches:
    """Returns the findings, the most severe first.

    Args:
      stretches: `in_order`.
      groups: Of further stretches, too minor to have been kept one by one.
      profile: Of the signals.
    """
    stretches = _drop_side_effects(_join_nearby(stretches), profile)
    separate = _stays_separate(stretches, profile)
    groups = group(np.concatenate([groups, stretches[~separate]]), profile)
    findings = in_order(np.concatenate([stretches[separate], groups]))
    return findings[np.lexsort((-findings["count"], -measure_severity(findings, profile)))]


def _join_nearby(stretches: Stretches) -> Stretches:
    while True:
        shorter = np.minimum(stretches["rows"], np.roll(stretches["rows"], 1))
        begins = ~continues(stretches, np.maximum(shorter / 2, _NEARBY_ROWS))
        if begins.all():
            return stretches
        stretches = join(stretches, begins)


def _is_minor(stretches: Stretches, profile: Profile) -> Bool[np.ndarray, " stretches"]:
    is_light = measure_size(stretches, profile) * stretches["rows"] < _MINOR_WEIGHT
    return is_light & (stretches["kind"] != Kind.CHANGE)


def _drop_side_effects(stretches: Stretches, profile: Profile) -> Stretches:
    """Drops the rows of a lasting fault that were left for review, or briefly blamed elsewhere."""
    assets = np.ascontiguousarray(stretches["asset"])
    span = stretches["last_row"] - stretches["first_row"] + 1
    may_go = np.isin(stretches["kind"], [Kind.LOW, Kind.HIGH, Kind.ANOMALY, Kind.REVIEW])
    is_weak = _is_minor(stretches, profile) | (2 * stretches["rows"] < span)
    is_weak |= stretches["signal"] == NO_SIGNAL
    severity, kept = measure_severity(stretches, profile), np.ones(len(stretches), bool)
    is_fault = ~np.isin(stretches["kind"], [Kind.CHANGE, Kind.REVIEW])
    is_host = (stretches["rows"] >= _FEWEST_HOST_ROWS) | np.isin(stretches["kind"], SENSOR_FAULTS)
    hosts, stretches = np.flatnonzero(is_fault & is_host), stretches.copy()
    for place in hosts[np.argsort(-severity[hosts], kind="stable")]:
        if not kept[place]:
            continue
        host = stretches[place]
        own = slice(*np.searchsorted(assets, [host["asset"], host["asset"] + 1]))
        others = stretches[own]
        inside = kept[own] & (others["first_row"] >= host["first_row"] - _NEARBY_ROWS)
        inside &= others["last_row"] <= host["last_row"] + _NEARBY_ROWS
        # A signal that is far off is also outside what was learned, so these rows are the fault.
        same = inside & (others["kind"] == Kind.REVIEW) & (others["signal"] == host["signal"])
        same &= host["signal"] != NO_SIGNAL
        rows = min(host["rows"] + others["rows"][same].sum(), span[place])
        host["time"], host["rows"] = host["time"] * rows / host["rows"], rows
        weak = inside & may_go[own] & is_weak[own] & (severity[own] < severity[place])
        kept[own] &= ~(weak | same)
    return stretches[kept]


def _stays_separate(stretches: Stretches, profile: Profile) -> Bool[np.ndarray, " stretches"]:
    """Returns the worst stretches overall, and the worst of each key, but for minor ones."""
    less_severe, places = -measure_severity(stretches, profile), np.arange(len(stretches))
    begins = ~same_key(stretches)
    overall, among_alike = np.empty_like(places), np.empty_like(places)
    overall[np.argsort(less_severe, kind="stable")] = places
    among_alike[np.lexsort((less_severe, np.cumsum(begins)))] = places - find_last_true(begins)
    is_leading = (overall < _MOST_SEPARATE) & (among_alike < _MOST_SEPARATE_ALIKE)
    return (is_leading | (among_alike == 0)) & ~_is_minor(stretches, profile)
