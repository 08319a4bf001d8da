"""Counters: recognising one, and turning its readings into rates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from zoo.data.signals.hints import Hints
from zoo.data.signals.series import Cells, PerAsset, Readings, Series

DAY = 86_400.0
RESET_SHARE = 0.05
"""A fall to within this share of the last reading is a fall to zero."""
RESET_SECONDS = 1800.0
"""Loggers that average smear a reset over the rows this close to its time."""
NOISE = 1e-12
"""A relative change this small is the rounding of a sum."""

_STRAY_FALLS = 0.03  # of the rises
_CEILINGS = np.sort([*(2.0 ** np.array([15, 16, 24, 31, 32])), *(10.0 ** np.arange(3, 16))])


class Counter(NamedTuple):
    """How a counter counts. In `to_rates`, each field is an array with an entry a counter.

    Attributes:
      column: Its place among the signals.
      timed: Whether `interval` is in seconds. Otherwise it is in rows.
      interval: The usual time between two readings. A rate is the rise in that time.
      longest: The most intervals over which a rise still tells the present rate.
      top_rate: A rate that it seldom exceeds.
      resets: Whether it starts again from zero as a matter of course.
      reset_time: The second of the day at which it does so, or NaN if it keeps no time.
      ceiling: The reading at which it would roll over.
    """

    column: int
    timed: bool
    interval: float
    longest: float
    top_rate: float
    resets: bool
    reset_time: float
    ceiling: float


class CounterState(NamedTuple):
    """What each counter carries from row to row. NaN is nothing.

    Attributes:
      reading: The last reading.
      clock: Its time, in seconds since 1970 or in rows.
      fall: The size of the last fall, until the counter springs back.
    """

    reading: PerAsset
    clock: PerAsset
    fall: PerAsset


def is_counter(assets: Sequence[Readings], hints: Hints) -> bool:
    """Returns whether the signal counts in most of the assets in which it moves."""
    moving = [one for one in assets if len(one.values) and np.ptp(one.values) > 0]
    if not moving:
        return hints.counter and any(len(one.values) and one.values[0] > 1 for one in assets)
    return 2 * sum(_counts(one, hints) for one in moving) > len(moving)


def _counts(readings: Readings, hints: Hints) -> bool:
    values = readings.values
    changes = np.diff(values)
    rises, falls = int(np.sum(changes > 0)), int(np.sum(changes < 0))
    if falls > rises / 2 + 1 or np.mean(values < 0) > 0.02 or np.isin(values, (0, 1)).all():
        return False
    resets, strays = _find_falls(values)
    if len(strays) > _STRAY_FALLS * rises + (rises >= 8 and hints.counter):
        return False
    if len(resets) >= 2 or (len(resets) and hints.counter):
        return rises >= (2 if hints.counter else 20 if hints.measurement else 5) * len(resets)
    # A tank that fills slowly and is drained at once also has few falls, but gets nowhere.
    levels = [np.median(part) for part in np.array_split(values, min(len(values), 24))]
    if np.count_nonzero(np.diff(levels) < 0) > 1:
        return False
    return hints.counter or _outlasts_a_trend(readings, changes, rises, hints)


def _outlasts_a_trend(
    readings: Readings, changes: Float64[np.ndarray, " changes"], rises: int, hints: Hints
) -> bool:
    """Returns whether a signal that only rises is more than a warm-up or a clear morning."""
    values = readings.values
    lasting = np.ptp(readings.clock) > DAY if readings.timed else len(values) >= 1000
    if rises < 8:  # only a tally of rare events, such as starts, shows this early
        return bool(lasting and rises >= 4 and not hints.measurement and set(changes) <= {0, 1})
    usual = np.median(changes[changes > 0])
    # Noise on a level makes successive changes alternate. A counter adds its noise up.
    deviations = np.clip(changes, 0, 3 * usual)
    deviations -= deviations.mean()
    correlation = deviations[1:] @ deviations[:-1] / max(deviations @ deviations, 1e-300)
    jitter = np.median(np.abs(np.diff(changes[changes > 0])))
    erratic = rises >= 30 and correlation > -0.25 and jitter > 0.01 * usual
    if hints.measurement:
        return bool(lasting and erratic and rises >= 500)
    large = np.median(values) > 1000 and np.median(values) > 200 * usual
    if lasting:
        return bool(erratic or large or rises >= 500 or usual == round(usual))
    # Within a day, a morning's changes are alike from row to row, or it starts from nothing.
    steady = np.quantile(changes, 0.25) > 0 or rises >= 300
    if erratic and steady and correlation < 0.3 and jitter > 0.05 * usual:
        return True
    return bool(large and rises >= 30 and not np.any(changes < 0))


def _find_falls(values: Float64[np.ndarray, " readings"]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rows at which a reset ends, and those of all other falls."""
    falling = np.concatenate([[False], np.diff(values) < 0, [False]])
    edges = np.flatnonzero(np.diff(falling))
    tops, ends = edges[::2], edges[1::2]
    after = values[np.minimum(ends + 1, len(values) - 1)]
    # A reset takes a row or two, and the counter does not spring back from it.
    reset = (ends - tops <= 3) & (np.maximum(values[ends], after) < 0.5 * values[tops])
    reset &= values[ends] <= 0.25 * values[tops]
    # Neither is the return from one wild reading a reset.
    reset &= values[np.maximum(tops - 1, 0)] > 0.5 * values[tops]
    stray = np.repeat(~reset, ends - tops)
    return ends[reset], np.flatnonzero(falling)[stray]


def describe_counter(column: int, assets: Sequence[Readings]) -> Counter:
    """Returns how a counter counts, from the readings of some assets."""
    gaps = np.concatenate([np.diff(one.clock) for one in assets])
    changes = np.concatenate([np.diff(one.values) for one in assets])
    timed = assets[0].timed and len(gaps) > 0 and bool(np.median(gaps) > 0)
    interval, longest = 1.0, 1.5
    if len(gaps) and np.median(gaps) > 0:
        interval = float(np.median(gaps))
        longest *= float(np.quantile(gaps, 0.8)) / interval
    rates = (changes / np.maximum(gaps / interval, 1))[changes > 0]
    top_rate = float(np.quantile(rates, 0.95, method="lower")) if len(rates) else 0.0
    values = np.concatenate([one.values for one in assets])
    highest = float(np.quantile(values, 0.99, method="lower")) if len(values) else 0.0
    times = np.concatenate([one.clock[_find_falls(one.values)[0]] for one in assets]) % DAY
    resets = len(times) > len(assets) / 2
    if timed and all(np.ptp(one.clock) < DAY for one in assets if len(one.clock)):
        # The data may end before the first reset of a counter that holds a day's worth.
        resets |= highest <= top_rate * DAY / interval
    reset_time = np.nan if len(times) else 0.0
    if timed and len(times):
        counts = np.bincount((times // 900).astype(int))
        reset_time = float(counts.argmax() * 900) if 3 * counts.max() > len(times) else np.nan
    ceiling = _CEILINGS[min(int(np.searchsorted(_CEILINGS, highest)), len(_CEILINGS) - 1)]
    return Counter(column, timed, interval, longest, top_rate, resets, reset_time, float(ceiling))


def to_rates(
    counters: Counter,
    state: CounterState,
    series: Series,
    readings: Cells,
    seconds: Float64[np.ndarray, " rows"] | None,
    row_numbers: Float64[np.ndarray, " rows"],
) -> tuple[CounterState, Cells, Cells, Cells]:
    """Turns readings into rates: (reading - last reading) / intervals between them.

    A rate is negative exactly at a fall. It is missing at a first reading, at a reset, after a
    gap, and where the counter springs back from a fall.

    Args:
      counters: Their descriptions, stacked.
      state: What the rows before left.
      series: Whose each row is.
      readings: A column a counter.
      seconds: The rows' times since 1970, if they have any.
      row_numbers: How many rows of the same asset came before.

    Returns:
      The next state, the rates, the last readings, and the intervals since those.
    """
    present, timed = ~np.isnan(readings), counters.timed & (seconds is not None)
    clock = np.where(timed, 0.0 if seconds is None else seconds[:, None], row_numbers[:, None])
    last, reading = series.look_back(readings, present, state.reading)
    then, time = series.look_back(clock, present, state.clock)
    elapsed = clock - then
    intervals = elapsed / np.where(timed == counters.timed, counters.interval, 1.0)
    rise = np.where(elapsed >= 0, readings - last, np.nan)
    rise[np.abs(rise) <= NOISE * np.abs(last)] = 0.0
    unknown = ~((intervals > 0) & (intervals <= counters.longest))
    fall, fell = state.fall, rise < 0
    if np.count_nonzero(fell) or np.count_nonzero(fall > 0):
        reach = 2 * counters.top_rate * np.maximum(intervals, 1)
        to_zero = readings <= np.maximum(np.minimum(reach, last / 2), RESET_SHARE * last)
        since_reset_time = (clock + RESET_SECONDS - counters.reset_time) % DAY
        on_time = timed & (since_reset_time <= elapsed + 2 * RESET_SECONDS)
        rolls_over = (readings <= reach) & (np.abs(counters.ceiling - last) <= reach)
        reset = fell & (rolls_over | (counters.resets & (to_zero | on_time)))
        sizes = np.where(reset, np.nan, -rise)
        owed = series.fill_forward(sizes, fell, fall[series.assets])
        regains = rise >= owed
        regained = series.count_since(regains, fell, np.zeros_like(fall))
        fall = series.carry(np.where(regained > 0, np.nan, owed), fall)
        unknown = np.where(fell, reset, unknown | (regains & (regained == 1)))
    scales = np.where(intervals > 0, intervals, 1.0)
    rates = np.where(unknown, np.nan, rise / scales)
    # A fall by the whole reading would otherwise ring on in a detector's averages.
    rates = np.maximum(rates, np.where(counters.top_rate > 0, -counters.top_rate, -np.inf))
    return CounterState(reading, time, fall), rates, last, scales
