"""Assigns each alarm to a signal and a kind of fault, and finds the rows that show recovery.

Except for `fill_expected`, these functions take rows that are sorted by asset, with counters
converted by `Profile.to_rates`.
"""

import enum
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int

from zoo.detector import Camera, Decision
from zoo.episodes import DEFAULT_DELAYS, IntColumn, Mask
from zoo.findings.profile import Profile
from zoo.findings.rows import NO_SIGNAL, FloatColumn, ScoredRows

_MIN_FROZEN_ROWS = 4
# A reading is frozen if the probability of so many repeats by chance is below this.
_FROZEN_P_VALUE = 1e-4
# An implausible reading lies outside its signal's range by this many times that range.
_IMPLAUSIBLE_RANGES = 10
_MAX_SPIKE_ROWS = 2
# Signals whose correlation is above this measure much the same thing.
_MIN_CORRELATION = 0.9


class Kind(enum.IntEnum):
    """The kind of a finding. The names, in lower case, are those of findings.csv.

    Attributes:
      LOW: A reading was below what was expected.
      HIGH: A reading was above what was expected.
      ANOMALY: An alarm had no root cause, or the detector gave no expected value or limits.
      CHANGE: A lasting change was learned as the new normal.
      REVIEW: Samples were left for review.
      FROZEN: A reading, all readings or a camera stood still.
      FALL: A counter fell.
      WILD: A reading was physically implausible.
      BLACK: A camera was black.
    """

    LOW = 0
    HIGH = 1
    ANOMALY = 2
    CHANGE = 3
    REVIEW = 4
    FROZEN = 5
    FALL = 6
    WILD = 7
    BLACK = 8


DEVIATIONS = (Kind.LOW, Kind.HIGH)
SENSOR_FAULTS = (Kind.FROZEN, Kind.FALL, Kind.WILD, Kind.BLACK)


def fill_expected(rows: ScoredRows) -> ScoredRows:
    """Prepares rows for classification, whichever parts of a verdict the detector gave.

    Infinite limits become NaN. A missing expected value becomes the middle of the limits, or the
    only limit.
    """
    low, high, expected = (
        np.where(np.isinf(part), np.nan, part) for part in (rows.low, rows.high, rows.expected)
    )
    # A detector's own review names the signal that is outside the learned conditions. Calibrated
    # thresholds also leave weak alarms for review, whose root cause means no such thing.
    review = np.flatnonzero((rows.decision == Decision.REVIEW) & (rows.cause != NO_SIGNAL))
    at, cause = (review, rows.cause[review]), rows.cause.copy()
    is_outside = (rows.values[at] < low[at]) | (rows.values[at] > high[at])
    cause[review[is_outside & np.isnan(expected[at])]] = NO_SIGNAL
    expected = np.where(np.isnan(expected), (np.fmin(low, high) + np.fmax(low, high)) / 2, expected)
    return rows._replace(cause=cause, low=low, high=high, expected=expected)


def classify(rows: ScoredRows, profile: Profile) -> Iterator[tuple[int, Kind, Mask]]:
    """Yields `(signal, kind, mask)` for each fault that may be in `rows`. A mask may be empty."""
    alarm, review = rows.decision == Decision.ANOMALOUS, rows.decision == Decision.REVIEW
    black = rows.camera == Camera.BLACK
    frozen = (rows.camera == Camera.FROZEN) | _are_all_frozen(rows, profile, alarm | review)
    yield NO_SIGNAL, Kind.BLACK, black
    yield NO_SIGNAL, Kind.FROZEN, frozen
    alarm, review = alarm & ~(black | frozen), review & ~(black | frozen)
    causes = _merge_correlated_causes(rows, profile, alarm, _fill_causes(rows, alarm))
    changed = _find_changed_signals(rows, causes)
    for signal in np.unique(changed[rows.change_point]).tolist():
        yield signal, Kind.CHANGE, rows.change_point & (changed == signal)
    for signal in np.unique(causes[alarm | review]).tolist():
        yield signal, Kind.REVIEW, review & (causes == signal)
        remaining = alarm & (causes == signal)
        if signal != NO_SIGNAL:
            values, expected = rows.values[:, signal], rows.expected[:, signal]
            implausible = _is_implausible(rows, profile, signal)
            stuck = _is_frozen(rows, profile, signal, remaining & ~implausible) & ~frozen
            # Each alarm takes the first kind that fits it.
            for kind, mask in (
                (Kind.FALL, (values < 0) & profile.is_counter[signal]),
                (Kind.WILD, implausible),
                (Kind.FROZEN, stuck),
                (Kind.LOW, values < expected),
                (Kind.HIGH, values > expected),
            ):
                # A frozen run counts in full, also where it raised no alarm.
                yield signal, kind, mask if kind == Kind.FROZEN else mask & remaining
                remaining = remaining & ~mask
        yield signal, Kind.ANOMALY, remaining


def find_recovery(rows: ScoredRows, profile: Profile, idle: Mask, signal: int, kind: Kind) -> Mask:
    """Returns the rows in which a fault would have shown, and did not.

    Args:
      rows: A block of rows.
      profile: The statistics of their signals.
      idle: The rows in which the plant is idle, from `is_plant_idle`.
      signal: The index of the faulty signal, or NO_SIGNAL.
      kind: The kind of the fault.
    """
    normal = rows.decision == Decision.NORMAL
    if kind == Kind.CHANGE:
        return ~rows.change_point
    if kind not in DEVIATIONS:
        return normal & ~idle if kind in (Kind.ANOMALY, Kind.REVIEW) else normal
    values, limit = rows.values[:, signal], (rows.low if kind == Kind.LOW else rows.high)[:, signal]
    is_near = (rows.decision >= Decision.NORMAL) & (measure_past_deadband(rows, signal, kind) <= 0)
    is_back = np.where(np.isnan(limit), normal & ~np.isnan(values), is_near)
    return is_back & ~idle & ~profile.is_idle(values, signal)


def measure_past_deadband(rows: ScoredRows, signal: int, kind: Kind) -> FloatColumn:
    """Returns how far a signal is past the midpoint between its expected value and its limit.

    A LOW or HIGH fault has recovered only where this is not positive.
    """
    limit, sign = (rows.low, -1) if kind == Kind.LOW else (rows.high, 1)
    return sign * (rows.values[:, signal] - (rows.expected[:, signal] + limit[:, signal]) / 2)


def find_correlated_faults(
    rows: ScoredRows, profile: Profile, signal: int, mask: Mask
) -> tuple[Int[np.ndarray, " correlated"], Bool[np.ndarray, "masked correlated"]]:
    """Finds the signals that normally move with `signal`, and checks whether they failed with it.

    Returns:
      Their indices, and for each row of `mask` whether each is outside its limits on the same side.
    """
    others = np.flatnonzero(profile.correlation[signal] > _MIN_CORRELATION)
    others = others[others != signal]
    at = np.ix_(mask, others)
    is_outside = (rows.values[at] < rows.low[at]) | (rows.values[at] > rows.high[at])
    return others, is_outside & _deviates_alike(rows, profile, at[0], at[1], signal)


def is_plant_idle(rows: ScoredRows, profile: Profile) -> Mask:
    """Returns the rows of nights and calms: most signals that have an idle level are at it."""
    count = (~np.isnan(profile.idle_level)).sum()
    # A single such signal, like rain, may have nothing to do with the plant.
    return (2 * profile.is_idle(rows.values).sum(axis=1) > count) & (count > 1)


def _deviates_alike(
    rows: ScoredRows, profile: Profile, at: np.ndarray, other: np.ndarray, signal: np.ndarray | int
) -> np.ndarray:
    """Returns where `other` deviates the same way as `signal`, by about half as much or more."""
    z_other, z_signal = (
        (rows.values[at, j] - rows.expected[at, j]) / profile.std[j] for j in (other, signal)
    )
    return (z_other * z_signal > 0) & (np.abs(z_other) >= np.abs(z_signal) / 2 - 0.25)


def _fill_causes(rows: ScoredRows, alarm: Mask) -> IntColumn:
    """Gives each alarm without a root cause the signal furthest outside its limits, if any."""
    causes = rows.cause.copy()
    if rows.values.shape[1] and len(unknown := np.flatnonzero(alarm & (causes == NO_SIGNAL))):
        values, low, high = rows.values[unknown], rows.low[unknown], rows.high[unknown]
        excess = np.fmax(low - values, values - high) / np.where(high > low, high - low, 1)
        excess = np.nan_to_num(excess)
        causes[unknown] = np.where(excess.max(axis=1) > 0, excess.argmax(axis=1), NO_SIGNAL)
    return causes


def _merge_correlated_causes(
    rows: ScoredRows, profile: Profile, alarm: Mask, causes: IntColumn
) -> IntColumn:
    """Within a run of alarms, replaces a root cause by the run's first, if both failed together.

    When an inverter stops, its DC power, its AC power and its yield all drop. That is one fault,
    whichever of them the detector names in each row.
    """
    at = np.flatnonzero(alarm & (causes != NO_SIGNAL))
    cause = causes[at]
    begins = np.diff(rows.asset[at], prepend=-1) != 0
    begins |= np.diff(at, prepend=0) > DEFAULT_DELAYS.off.length
    runs = np.cumsum(begins) - 1
    # Counters sort last, because a reading says more to a user than a counter's rise does.
    first = cause[np.lexsort((profile.is_counter[cause], runs))[begins]][runs]
    has_fallen = profile.is_counter[cause] & (rows.values[at, cause] < 0)
    is_correlated = (profile.correlation[cause, first] > _MIN_CORRELATION) & ~has_fallen
    is_same_fault = is_correlated & _deviates_alike(rows, profile, at, first, cause)
    merged = causes.copy()
    merged[at[is_same_fault]] = first[is_same_fault]
    return merged


def _find_changed_signals(rows: ScoredRows, causes: IntColumn) -> IntColumn:
    """Gives all rows of a run of change points its commonest root cause, as it is one change."""
    runs = np.cumsum(~np.roll(rows.change_point, 1) | rows.begins_asset)
    known = rows.change_point & (causes != NO_SIGNAL)
    pairs, counts = np.unique(np.c_[runs[known], causes[known]], axis=0, return_counts=True)
    pairs = pairs[np.argsort(counts, kind="stable")]
    commonest = np.full(runs[-1] + 1, NO_SIGNAL)
    commonest[pairs[:, 0]] = pairs[:, 1]  # NumPy assigns the last, which has the highest count.
    return commonest[runs]


def _is_implausible(rows: ScoredRows, profile: Profile, signal: int) -> Mask:
    """Returns the readings that are far out of range, and either brief or constant, like 65535."""
    values = rows.values[:, signal]
    lowest, highest = profile.lowest[signal], profile.highest[signal]
    # However steady a signal is, it can plausibly drop to zero or double.
    margin = max(_IMPLAUSIBLE_RANGES * (highest - lowest), abs(lowest), abs(highest))
    far = ((values < lowest - margin) | (values > highest + margin)) & (highest > lowest)
    runs = np.cumsum(~(far & np.roll(far, 1)) | rows.begins_asset)
    is_brief = np.bincount(runs)[runs] <= _MAX_SPIKE_ROWS
    return far & (is_brief | (_measure_runs(rows, rows.repeats[:, signal], far)[0] > 1))


def _is_frozen(rows: ScoredRows, profile: Profile, signal: int, suspect: Mask) -> Mask:
    """Returns all rows of each long run of one reading that should vary and has a suspect row."""
    length, is_suspect = _measure_runs(rows, rows.repeats[:, signal], suspect)
    is_long = length >= _compute_min_frozen_rows(profile.repeat_probability[signal])
    values = rows.values[:, signal]
    may_stand_still = profile.is_idle(values, signal) | profile.is_counter[signal]
    may_stand_still |= (values == 0) | (values == profile.saturation_level[signal])
    return is_suspect & is_long & ~may_stand_still


def _are_all_frozen(rows: ScoredRows, profile: Profile, suspect: Mask) -> Mask:
    """Returns all rows of each long run in which no reading changed, though several should."""
    present = ~np.isnan(rows.values)
    repeats = np.where(present, rows.repeats, np.iinfo(np.int32).max).min(axis=1, initial=2**30)
    repeats[~present.any(axis=1)] = 1
    length, is_suspect = _measure_runs(rows, repeats, suspect)
    frozen = is_suspect & (length >= _MIN_FROZEN_ROWS)
    values = rows.values[frozen]
    should_vary = present[frozen] & (values != 0) & ~profile.is_idle(values) & (profile.std > 0)
    probability = np.where(should_vary, profile.repeat_probability, 1).prod(axis=1)
    min_rows = _compute_min_frozen_rows(probability)
    frozen[frozen] = (should_vary.sum(axis=1) > 1) & (length[frozen] >= min_rows)
    # A run's first row proves nothing: the readings that varied in it may be missing from the rest.
    return frozen & _measure_runs(rows, repeats, frozen & (repeats > 1))[1]


def _compute_min_frozen_rows(repeat_probability: np.ndarray) -> np.ndarray:
    repeats = np.log(_FROZEN_P_VALUE) / np.log(np.clip(repeat_probability, 1e-9, 1 - 1e-9))
    return np.maximum(1 + repeats, _MIN_FROZEN_ROWS)


def _measure_runs(rows: ScoredRows, repeats: IntColumn, mask: Mask) -> tuple[IntColumn, Mask]:
    """Returns for each row the length of its whole run of repeats, and whether `mask` meets it."""
    begins = (repeats == 1) | rows.begins_asset
    first, runs = np.flatnonzero(begins), np.cumsum(begins) - 1
    return np.maximum.reduceat(repeats, first)[runs], np.logical_or.reduceat(mask, first)[runs]
