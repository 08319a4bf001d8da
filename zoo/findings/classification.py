"""Says what was wrong in each row, and which rows show that it is no longer so."""

import enum
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float64, Int

from zoo.detector import Camera, Decision
from zoo.episodes import DEFAULT_DELAYS
from zoo.findings.profile import Profile
from zoo.findings.rows import NO_SIGNAL, Rows

Mask = Bool[np.ndarray, " rows"]

_FEWEST_FROZEN_ROWS = 4
# A reading is frozen if it repeats for longer than chance would let it this often.
_FROZEN_CHANCE = 1e-4
# A wild value lies so many times the signal's whole range outside it.
_WILD_RANGES = 10
_MOST_WILD_ROWS = 2
_TWIN_CORRELATION = 0.9


class Kind(enum.IntEnum):
    """What a finding is. The names, in lower case, are those of findings.csv."""

    LOW = 0
    HIGH = 1
    ANOMALY = 2
    CHANGE = 3
    REVIEW = 4
    FROZEN = 5
    FALL = 6
    WILD = 7
    BLACK = 8


SENSOR_FAULTS = (Kind.FROZEN, Kind.FALL, Kind.WILD, Kind.BLACK)


def classify(rows: Rows, profile: Profile) -> Iterator[tuple[int, Kind, Mask]]:
    """Yields each signal and kind of finding that may be in `rows`, with the rows that have it.

    Args:
      rows: Asset by asset, with counters as rates.
      profile: Of their signals.
    """
    alarm, review = rows.decision == Decision.ANOMALOUS, rows.decision == Decision.REVIEW
    black, frozen = rows.camera == Camera.BLACK, rows.camera == Camera.FROZEN
    frozen = frozen | _all_frozen(rows, profile, alarm | review)
    yield NO_SIGNAL, Kind.BLACK, black
    yield NO_SIGNAL, Kind.FROZEN, frozen
    alarm, review = alarm & ~(black | frozen), review & ~(black | frozen)
    causes = _keep_blame(rows, profile, alarm, _find_causes(rows, alarm))
    changes = _find_changed_signals(rows, causes)
    for signal in np.unique(changes[rows.changed]).tolist():
        yield signal, Kind.CHANGE, rows.changed & (changes == signal)
    for signal in np.unique(causes[alarm | review]).tolist():
        blamed = causes == signal
        yield signal, Kind.REVIEW, blamed & review
        if signal == NO_SIGNAL:
            yield signal, Kind.ANOMALY, blamed & alarm
            continue
        left = blamed & alarm
        values, expected = rows.values[:, signal], rows.expected[:, signal]
        for kind, mask in (
            (Kind.FALL, left & (values < 0) & profile.is_counter[signal]),
            (Kind.WILD, left & (wild := _is_wild(rows, profile, signal))),
            (Kind.FROZEN, _frozen(rows, profile, signal, left & ~wild) & ~frozen),
            (Kind.LOW, left & (values < expected)),
            (Kind.HIGH, left & (values > expected)),
            (Kind.ANOMALY, left),
        ):
            yield signal, kind, mask if kind == Kind.FROZEN else mask & left
            left = left & ~mask


def find_recovery(rows: Rows, profile: Profile, idle: Mask, signal: int, kind: Kind) -> Mask:
    """Returns the rows in which a fault of this signal and kind would have shown, and did not.

    Args:
      rows: With counters as rates.
      profile: Of their signals.
      idle: From `find_idle`.
      signal: Or NO_SIGNAL.
      kind: Of the fault.
    """
    normal = rows.decision == Decision.NORMAL
    if kind == Kind.CHANGE:
        return ~rows.changed
    if kind not in (Kind.LOW, Kind.HIGH):
        return normal & ~idle if kind in (Kind.ANOMALY, Kind.REVIEW) else normal
    values, limit = rows.values[:, signal], (rows.low if kind == Kind.LOW else rows.high)[:, signal]
    is_near = measure_remainder(rows, signal, kind) <= 0
    is_judged = normal | (rows.decision == Decision.ANOMALOUS)
    is_back = np.where(np.isnan(limit), normal & ~np.isnan(values), is_judged & is_near)
    return is_back & ~idle & ~profile.at_rest(rows.values[:, signal, None])[:, signal]


def measure_remainder(rows: Rows, signal: int, kind: Kind) -> Float64[np.ndarray, " rows"]:
    """Returns how far readings are beyond half way to their limit, and so have not recovered."""
    limit, sign = (rows.low, -1) if kind == Kind.LOW else (rows.high, 1)
    return sign * (rows.values[:, signal] - (rows.expected[:, signal] + limit[:, signal]) / 2)


def find_failed_twins(
    rows: Rows, profile: Profile, signal: int, mask: Mask
) -> tuple[Int[np.ndarray, " twins"], Bool[np.ndarray, "masked twins"]]:
    """Returns a signal's twins, and in which rows of `mask` each is beyond the same limit too."""
    twins = np.flatnonzero(profile.correlation[signal] > _TWIN_CORRELATION)
    twins = twins[twins != signal]
    at = np.ix_(mask, twins)
    own = (rows.values[mask, signal] - rows.expected[mask, signal])[:, None]
    twin = (rows.values[at] - rows.expected[at]) / profile.spread[twins]
    is_outside = (rows.values[at] < rows.low[at]) | (rows.values[at] > rows.high[at])
    return twins, is_outside & _is_as_far_off(twin, own / profile.spread[signal])


def _is_as_far_off(twin: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Returns where a twin deviates the same way, and about half as far or more."""
    return (twin * own > 0) & (np.abs(twin) >= np.abs(own) / 2 - 0.25)


def find_idle(rows: Rows, profile: Profile) -> Mask:
    """Returns the rows of nights and calms: most signals that have a resting level are at it."""
    resting = (~np.isnan(profile.rest)).sum()
    # One such signal, like rain, may have nothing to do with the plant.
    return (2 * profile.at_rest(rows.values).sum(axis=1) > resting) & (resting > 1)


def _find_causes(rows: Rows, alarm: Mask) -> Int[np.ndarray, " rows"]:
    """Blames an alarm without a root cause on the signal furthest outside its limits, if any."""
    causes = rows.cause.copy()
    if rows.values.shape[1] and len(unknown := np.flatnonzero(alarm & (causes == NO_SIGNAL))):
        values, low, high = rows.values[unknown], rows.low[unknown], rows.high[unknown]
        excess = np.fmax(low - values, values - high) / np.where(high > low, high - low, 1)
        excess = np.nan_to_num(excess)
        causes[unknown] = np.where(excess.max(axis=1) > 0, excess.argmax(axis=1), NO_SIGNAL)
    return causes


def _keep_blame(
    rows: Rows, profile: Profile, alarm: Mask, causes: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """Keeps the blame on the first of twin signals that fail together in a run of alarms.

    When an inverter stops, its DC power, its AC power and its yield all do. That is one fault,
    whichever of them the detector names in each row.
    """
    at = np.flatnonzero(alarm & (causes != NO_SIGNAL))
    if not len(at):
        return causes
    cause = causes[at]
    begins = np.diff(rows.asset[at], prepend=-1) != 0
    begins |= np.diff(at, prepend=0) > DEFAULT_DELAYS.off.length
    runs = np.cumsum(begins) - 1
    # A reading says more to a user than a counter's rise does.
    first = cause[np.lexsort((profile.is_counter[cause], runs))[begins]][runs]
    own, twin = (
        (rows.values[at, j] - rows.expected[at, j]) / profile.spread[j] for j in (cause, first)
    )
    has_fallen = profile.is_counter[cause] & (rows.values[at, cause] < 0)
    is_twin = (profile.correlation[cause, first] > _TWIN_CORRELATION) & ~has_fallen
    causes = causes.copy()
    causes[at] = np.where(is_twin & _is_as_far_off(twin, own), first, cause)
    return causes


def _find_changed_signals(rows: Rows, causes: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Gives each run of change points the signal most often blamed in it, as it is one change."""
    runs = np.cumsum(~np.roll(rows.changed, 1) | (np.diff(rows.asset, prepend=-1) != 0))
    blamed = rows.changed & (causes != NO_SIGNAL)
    pairs, counts = np.unique(np.c_[runs[blamed], causes[blamed]], axis=0, return_counts=True)
    pairs = pairs[np.argsort(counts, kind="stable")]
    commonest = np.full(runs[-1] + 1, NO_SIGNAL)
    commonest[pairs[:, 0]] = pairs[:, 1]  # NumPy assigns the last, which has the highest count
    return commonest[runs]


def _is_wild(rows: Rows, profile: Profile, signal: int) -> Mask:
    """Returns the impossible readings: far off, and either brief or constant, as 65535 is."""
    values, lowest, highest = (
        rows.values[:, signal],
        profile.lowest[signal],
        profile.highest[signal],
    )
    # However steady a signal is, to drop to nothing or to double is not impossible.
    reach = max(_WILD_RANGES * (highest - lowest), abs(lowest), abs(highest))
    far = ((values < lowest - reach) | (values > highest + reach)) & (highest > lowest)
    runs = np.cumsum(~(far & np.roll(far, 1)) | (np.diff(rows.asset, prepend=-1) != 0))
    is_brief = np.bincount(runs)[runs] <= _MOST_WILD_ROWS
    return far & (is_brief | (_whole_runs(rows, rows.repeats[:, signal], far)[0] > 1))


def _frozen(rows: Rows, profile: Profile, signal: int, suspect: Mask) -> Mask:
    """Returns all rows of each long run of one ordinary reading that has a suspect row."""
    length, is_suspect = _whole_runs(rows, rows.repeats[:, signal], suspect)
    is_long = length >= _fewest_frozen_rows(profile.repeat_chance[signal])
    values = rows.values[:, signal]
    stands_still = profile.at_rest(values[:, None])[:, signal] | profile.is_counter[signal]
    is_ordinary = ~stands_still & (values != 0) & (values != profile.ceiling[signal])
    return is_suspect & is_long & is_ordinary


def _all_frozen(rows: Rows, profile: Profile, suspect: Mask) -> Mask:
    """Returns all rows of each long run in which no reading changed, though several should."""
    present = ~np.isnan(rows.values)
    repeats = np.where(present, rows.repeats, np.iinfo(np.int32).max).min(axis=1, initial=2**30)
    repeats[~present.any(axis=1)] = 1
    length, is_suspect = _whole_runs(rows, repeats, suspect)
    found = is_suspect & (length >= _FEWEST_FROZEN_ROWS)
    values = rows.values[found]
    varies = present[found] & (values != 0) & ~profile.at_rest(values) & (profile.spread > 0)
    chance = np.where(varies, profile.repeat_chance, 1).prod(axis=1)
    found[found] = (varies.sum(axis=1) > 1) & (length[found] >= _fewest_frozen_rows(chance))
    # A run's first row proves nothing: the readings that varied in it may be missing from the rest.
    return found & _whole_runs(rows, repeats, found & (repeats > 1))[1]


def _fewest_frozen_rows(repeat_chance: np.ndarray) -> np.ndarray:
    by_chance = np.log(_FROZEN_CHANCE) / np.log(np.clip(repeat_chance, 1e-9, 1 - 1e-9))
    return np.maximum(1 + by_chance, _FEWEST_FROZEN_ROWS)


def _whole_runs(
    rows: Rows, repeats: Int[np.ndarray, " rows"], marked: Mask
) -> tuple[Int[np.ndarray, " rows"], Mask]:
    """Returns for each row the full length of its run of repeats, and whether any is marked."""
    begins = (repeats == 1) | (np.diff(rows.asset, prepend=-1) != 0)
    first, runs = np.flatnonzero(begins), np.cumsum(begins) - 1
    return np.maximum.reduceat(repeats, first)[runs], np.logical_or.reduceat(marked, first)[runs]
