"""Stretches of time in which one signal of one asset had one kind of fault."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int, Shaped

from zoo.data.assets import pad_to_assets
from zoo.detector import Decision
from zoo.episodes import DEFAULT_DELAYS
from zoo.findings.classification import (
    Kind,
    classify,
    find_failed_twins,
    find_idle,
    find_recovery,
    measure_remainder,
)
from zoo.findings.profile import Profile
from zoo.findings.rows import NO_SIGNAL, Rows

HOUR = 3600 * 10**9
# After so long without a sign of it, a fault that shows again is a new one.
_LONGEST_PAUSE = 72 * HOUR
_LONGEST_WAIT_STEPS = 5

MOST_NAMED_TWINS = 8

KEY = ["asset", "signal", "kind"]
_TYPICAL = ("deviation", "beyond", "value", "excess", "score")
STRETCH = np.dtype(
    [
        ("asset", np.int64),
        ("signal", np.int64),
        ("kind", np.int64),
        ("first_row", np.int64),  # counted within the asset from 1
        ("last_row", np.int64),
        ("start", np.int64),  # in nanoseconds, or NO_TIME
        ("end", np.int64),
        ("rows", np.int64),  # in which the fault showed
        ("time", np.float64),  # that those rows stand for, in nanoseconds
        ("deviation", np.float64),  # typical of the reading from what was expected
        ("beyond", np.float64),  # the typical distance outside the limit
        ("value", np.float64),  # a typical reading
        ("excess", np.float64),  # the typical deviation, in times the distance to the limit
        ("score", np.float64),  # a typical score
        ("twin_count", np.int64),  # of signals that move with this one, and failed with it
        ("twins", np.int32, MOST_NAMED_TWINS),  # the first of those
        ("recovery_at_start", np.int64),  # the count so far of rows from `find_recovery`
        ("recovery_at_end", np.int64),
        # A group of stretches has the fields above of its worst, and these of them all.
        ("count", np.int64),
        ("group_first_row", np.int64),
        ("group_last_row", np.int64),
        ("group_start", np.int64),
        ("group_end", np.int64),
    ]
)
Stretches = Shaped[np.ndarray, " stretches"]


class StretchFinder:
    """Finds the stretches in one block of rows after another."""

    def __init__(self) -> None:
        self._recovery: dict[tuple[int, Kind], Int[np.ndarray, " assets"]] = {}
        self._at_last_alarm: dict[tuple[int, Kind], Int[np.ndarray, " assets"]] = {}

    def find(self, rows: Rows, profile: Profile) -> Stretches:
        """Returns the stretches of the next rows, which are asset by asset."""
        rows = profile.to_rates(rows)
        masks = {(signal, kind): m for signal, kind, m in classify(rows, profile) if m.any()}
        idle, parts = find_idle(rows, profile), [np.zeros(0, STRETCH)]
        for key in dict.fromkeys([*self._recovery, *masks]):
            recovered = find_recovery(rows, profile, idle, *key)
            mask = masks.get(key, np.zeros(len(recovered), bool))
            recovery = self._count(key, rows, recovered & ~mask)
            if key[1] in (Kind.LOW, Kind.HIGH):
                mask = self._carry_into_review(key, rows, mask, recovery)
            if mask.any():
                parts.append(_find_stretches(rows, profile, key, mask, recovery))
        return np.concatenate(parts)

    def _carry_into_review(
        self,
        key: tuple[int, Kind],
        rows: Rows,
        mask: Bool[np.ndarray, " rows"],
        recovery: Int[np.ndarray, " rows"],
    ) -> Bool[np.ndarray, " rows"]:
        """Returns `mask` with the rows for review in which its fault goes on, never recovered."""
        review = (rows.decision == Decision.REVIEW) & (rows.cause == key[0])
        before = self._at_last_alarm.get(key, np.zeros(0, np.int64))
        before = pad_to_assets(before, max(len(before), rows.asset[-1] + 1), -1)
        if review.any():
            marks = pd.Series(np.where(mask, recovery, before[rows.asset]))
            is_open = marks.groupby(rows.asset).cummax().to_numpy() == recovery
            mask = mask | (review & is_open & (measure_remainder(rows, *key) > 0))
        np.maximum.at(before, rows.asset[mask], recovery[mask])
        self._at_last_alarm[key] = before
        return mask

    def _count(
        self, key: tuple[int, Kind], rows: Rows, recovered: Bool[np.ndarray, " rows"]
    ) -> Int[np.ndarray, " rows"]:
        """Returns how many rows of each row's asset have shown recovery so far."""
        before = self._recovery.get(key, np.zeros(0, np.int64))
        before = pad_to_assets(before, max(len(before), rows.asset[-1] + 1))
        added = np.bincount(rows.asset[recovered], minlength=len(before))
        self._recovery[key] = before + added
        return np.cumsum(recovered) + (before - np.cumsum(added) + added)[rows.asset]


def _find_stretches(
    rows: Rows,
    profile: Profile,
    key: tuple[int, Kind],
    mask: Bool[np.ndarray, " rows"],
    recovery: Int[np.ndarray, " rows"],
) -> Stretches:
    single = np.zeros(mask.sum(), STRETCH)
    single["signal"], single["kind"] = signal, kind = key
    single["asset"], single["rows"], single["count"] = rows.asset[mask], 1, 1
    single["first_row"] = single["last_row"] = rows.number[mask]
    single["start"] = single["end"] = rows.ticks[mask]
    single["recovery_at_start"] = single["recovery_at_end"] = recovery[mask]
    wait = rows.wait[mask]
    is_usual = (wait > 0) & (wait <= _LONGEST_WAIT_STEPS * profile.step)
    single["time"] = np.where(is_usual, wait, profile.step)

    single[list(_TYPICAL)] = np.nan
    single["score"] = rows.score[mask]
    if signal != NO_SIGNAL:
        value, expected = rows.values[mask, signal], rows.expected[mask, signal]
        limit = np.where(value < expected, rows.low[mask, signal], rows.high[mask, signal])
        reach = np.where(limit != expected, limit - expected, np.nan)
        single["value"], single["deviation"] = value, value - expected
        single["beyond"] = (value - limit) * np.sign(value - expected)
        single["excess"] = np.abs((value - expected) / reach)
    stretches = join_unbroken(single)
    if kind in (Kind.LOW, Kind.HIGH):
        twins, failed = find_failed_twins(rows, profile, signal, mask)
        first = np.cumsum(stretches["rows"]) - stretches["rows"]
        mostly = 2 * np.add.reduceat(failed, first, dtype=int) >= stretches["rows"][:, None]
        named = twins[np.argsort(~mostly, axis=1, kind="stable")[:, :MOST_NAMED_TWINS]]
        stretches["twin_count"], stretches["twins"][:, : len(twins)] = mostly.sum(axis=1), named
    return stretches


def in_order(stretches: Stretches) -> Stretches:
    """Returns them by asset, signal and kind, and then by time."""
    return stretches[np.lexsort([stretches[name] for name in ("first_row", *KEY[::-1])])]


def same_key(stretches: Stretches) -> Bool[np.ndarray, " stretches"]:
    """Returns which have the asset, signal and kind of the one before."""
    same = np.all([stretches[name] == np.roll(stretches[name], 1) for name in KEY], axis=0)
    return same & (np.arange(len(stretches)) > 0)


def continues(
    stretches: Stretches, most_recovery: Float64[np.ndarray, " stretches"] | int
) -> Bool[np.ndarray, " stretches"]:
    """Returns which stretches, `in_order`, follow on from the one before.

    They do if at most `most_recovery` rows between them showed that the fault was gone.
    """
    recovery = stretches["recovery_at_start"] - np.roll(stretches["recovery_at_end"], 1)
    pause = stretches["start"] - np.roll(stretches["end"], 1)
    step = stretches["time"] / stretches["rows"]
    is_soon = pause <= np.maximum(_LONGEST_PAUSE, DEFAULT_DELAYS.off.length * step)
    return same_key(stretches) & (recovery <= most_recovery) & is_soon


def join(stretches: Stretches, begins: Bool[np.ndarray, " stretches"]) -> Stretches:
    """Returns one stretch for each that `begins`, together with those that follow it."""
    if not len(stretches):
        return stretches
    first = np.flatnonzero(begins)
    last = np.r_[first[1:], len(stretches)] - 1
    joined = stretches[first]
    for name in ("last_row", "end", "recovery_at_end"):
        joined[name] = stretches[name][last]
    for name in ("rows", "time"):
        joined[name] = np.add.reduceat(stretches[name], first)
    for name in _TYPICAL:  # The median, so that one absurd row does not set a finding's size.
        joined[name] = _weighted_medians(stretches[name], stretches["rows"], begins)
    longest = np.lexsort((-stretches["rows"], np.cumsum(begins)))[first]
    for name in ("twin_count", "twins"):
        joined[name] = stretches[name][longest]
    for name in ("first_row", "last_row", "start", "end"):
        joined[f"group_{name}"] = joined[name]
    return joined


def join_unbroken(stretches: Stretches) -> Stretches:
    """Joins stretches, `in_order`, with less recovery between them than ends an episode."""
    return join(stretches, ~continues(stretches, DEFAULT_DELAYS.off.length - 1))


def _weighted_medians(
    values: Float64[np.ndarray, " parts"],
    weights: Int[np.ndarray, " parts"],
    begins: Bool[np.ndarray, " parts"],
) -> Float64[np.ndarray, " wholes"]:
    first = np.flatnonzero(begins)
    order = np.lexsort((values, np.cumsum(begins)))  # NaN comes last, and weighs nothing
    weights = np.where(np.isnan(values), 0, weights)[order]
    reached = np.cumsum(weights)
    halfway = (reached - weights)[first] + np.add.reduceat(weights, first) / 2
    return values[order][np.maximum(np.searchsorted(reached, halfway), first)]
