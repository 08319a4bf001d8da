"""Recognises cumulative counters, such as energy meters, and turns their readings into rates."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from zoo.data.signals.readings import Hints, Readings, pool_values
from zoo.data.signals.segments import Matrix, PerAsset, Segments, Vector

ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array)

DAY = 86_400.0
RESET_SECONDS = 1800.0  # Loggers that average smear a reset over the rows this close to its time.
ROUNDING_ERROR = 1e-12  # A relative change this small comes from rounding a sum.
_RESET_SHARE = 0.05  # A fall to within this share of the last reading is a fall to zero.
_MAX_FALLS_PER_RISE = 0.03  # Resets do not count as falls here.
_CEILINGS = np.sort([*(2.0 ** np.array([15, 16, 24, 31, 32])), *(10.0 ** np.arange(3, 16))])


class Counter(NamedTuple):
    """The parameters of one counter.

    The field names are keys of model.json. In stacked form, each field is an array over counters.

    Attributes:
      column: Its index among the signals.
      timed: Whether `interval` is in seconds. Otherwise it is in rows.
      interval: The median time between two readings. A rate is the rise in that time.
      longest: The longest gap, in intervals, over which a rise still gives the current rate.
      top_rate: The 95th percentile of its positive rates.
      resets: Whether it routinely restarts from zero.
      reset_time: The second of the day at which it resets, or NaN if that varies.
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
    """What each counter carries from row to row. NaN means that there is no such value.

    Attributes:
      reading: The last reading.
      clock: The time of that reading, in seconds since 1970 or in rows.
      fall: The size of the last fall, until the counter rebounds from it.
    """

    reading: PerAsset
    clock: PerAsset
    fall: PerAsset


def is_counter(assets: Sequence[Readings], hints: Hints) -> bool:
    """Returns whether the signal counts in most of the assets in which it changes at all."""
    varying = [asset for asset in assets if len(asset.values) and np.ptp(asset.values) > 0]
    if not varying:
        return hints.counter and any(len(asset.values) and asset.values[0] > 1 for asset in assets)
    return 2 * sum(_is_counting(asset, hints) for asset in varying) > len(varying)


def _is_counting(readings: Readings, hints: Hints) -> bool:
    values = readings.values
    changes = np.diff(values)
    rises, falls = int(np.sum(changes > 0)), int(np.sum(changes < 0))
    if falls > rises / 2 + 1 or np.mean(values < 0) > 0.02 or np.isin(values, (0, 1)).all():
        return False
    resets, other_falls = _find_falls(values)
    if other_falls > _MAX_FALLS_PER_RISE * rises + (rises >= 8 and hints.counter):
        return False
    if len(resets) >= 2 or (len(resets) and hints.counter):
        return rises >= (2 if hints.counter else 20 if hints.measurement else 5) * len(resets)
    # A tank that fills slowly and is drained at once also has few falls, but no lasting rise.
    medians = [np.median(part) for part in np.array_split(values, min(len(values), 24))]
    if np.count_nonzero(np.diff(medians) < 0) > 1:
        return False
    return hints.counter or _is_more_than_trend(readings, changes, rises, hints)


def _is_more_than_trend(readings: Readings, changes: Vector, rises: int, hints: Hints) -> bool:
    """Returns whether a signal that only rises is more than a warm-up or a clear morning."""
    values = readings.values
    is_long = np.ptp(readings.clock) > DAY if readings.timed else len(values) >= 1000
    if rises < 8:  # So few rises can only reveal a count of rare events, such as starts.
        return bool(is_long and rises >= 4 and not hints.measurement and set(changes) <= {0, 1})
    median_rise = np.median(changes[changes > 0])
    # Noise on a level makes successive changes anticorrelated. A counter accumulates its noise.
    deviations = np.clip(changes, 0, 3 * median_rise)
    deviations -= deviations.mean()
    correlation = deviations[1:] @ deviations[:-1] / max(deviations @ deviations, 1e-300)
    jitter = np.median(np.abs(np.diff(changes[changes > 0])))
    is_noisy = rises >= 30 and correlation > -0.25 and jitter > 0.01 * median_rise
    if hints.measurement:
        return bool(is_long and is_noisy and rises >= 500)
    is_large = np.median(values) > max(1000, 200 * median_rise)
    if is_long:
        return bool(is_noisy or is_large or rises >= 500 or median_rise == round(median_rise))
    # Less than a day could be a morning, which changes smoothly or starts from zero.
    is_steady = np.quantile(changes, 0.25) > 0 or rises >= 300
    if is_noisy and is_steady and correlation < 0.3 and jitter > 0.05 * median_rise:
        return True
    return bool(is_large and rises >= 30 and not np.any(changes < 0))


def _find_falls(values: Vector) -> tuple[np.ndarray, int]:
    """Returns the rows at which a reset ends, and the number of rows that fall otherwise."""
    edges = np.flatnonzero(np.diff(np.diff(values) < 0, prepend=False, append=False))
    peaks, ends = edges[::2], edges[1::2]
    after = values[np.minimum(ends + 1, len(values) - 1)]
    # A reset takes a row or two, and the counter does not rebound from it.
    is_reset = (ends - peaks <= 3) & (np.maximum(values[ends], after) < 0.5 * values[peaks])
    is_reset &= values[ends] <= 0.25 * values[peaks]
    # The return from a single spike is no reset either.
    is_reset &= values[np.maximum(peaks - 1, 0)] > 0.5 * values[peaks]
    return ends[is_reset], int((ends - peaks)[~is_reset].sum())


def fit_counter(column: int, assets: Sequence[Readings]) -> Counter:
    """Estimates the parameters of the counter in `column` from its readings in some assets."""
    gaps = np.concatenate([np.diff(asset.clock) for asset in assets])
    changes = np.concatenate([np.diff(asset.values) for asset in assets])
    timed, interval, longest = False, 1.0, 1.5
    if len(gaps) and np.median(gaps) > 0:
        timed, interval = assets[0].timed, float(np.median(gaps))
        longest *= float(np.quantile(gaps, 0.8)) / interval
    rates, values = (changes / np.maximum(gaps / interval, 1))[changes > 0], pool_values(assets)
    top_rate = float(np.quantile(rates, 0.95, method="lower")) if len(rates) else 0.0
    highest = float(np.quantile(values, 0.99, method="lower")) if len(values) else 0.0
    times = np.concatenate([asset.clock[_find_falls(asset.values)[0]] for asset in assets]) % DAY
    resets = len(times) > len(assets) / 2
    if timed and all(np.ptp(asset.clock) < DAY for asset in assets if len(asset.clock)):
        # The data may end before the first reset of a counter that holds at most a day's total.
        resets |= highest <= top_rate * DAY / interval
    reset_time = np.nan if len(times) else 0.0
    if timed and len(times):
        counts = np.bincount((times // 900).astype(int))
        reset_time = float(counts.argmax() * 900) if 3 * counts.max() > len(times) else np.nan
    ceiling = _CEILINGS[min(int(np.searchsorted(_CEILINGS, highest)), len(_CEILINGS) - 1)]
    return Counter(column, timed, interval, longest, top_rate, resets, reset_time, float(ceiling))


def is_reset(
    counters: Counter, new: ArrayT, last: ArrayT, headroom: ArrayT, intervals: ArrayT, due: ArrayT
) -> ArrayT:
    """Returns where a fall would be a reset or a rollover. The exported graph shares this rule.

    Args:
      counters: The counters, stacked.
      new: The readings after the fall.
      last: The readings before it.
      headroom: The ceilings minus `last`.
      intervals: The time between the two readings, in the counters' intervals.
      due: Whether the counters' time of reset lies between the two readings, or near them.
    """
    max_rise = 2 * counters.top_rate * intervals.clip(min=1)
    is_near_zero = new <= max_rise.clip(max=last / 2).clip(min=_RESET_SHARE * last)
    rolls_over = (new <= max_rise) & (abs(headroom) <= max_rise)
    return rolls_over | (counters.resets & (is_near_zero | due))


def to_rates(
    counters: Counter,
    state: CounterState,
    segments: Segments,
    readings: Matrix,
    seconds: Vector | None,
    row_numbers: Vector,
) -> tuple[CounterState, Matrix, Matrix, Matrix]:
    """Turns readings into rates: (reading - last reading) / intervals between them.

    A rate is negative exactly at a fall. It is NaN at a first reading, at a reset, after a long
    gap, and where the counter rebounds from a fall.

    Args:
      counters: The counters, stacked.
      state: The state after the previous rows.
      segments: The asset of each row.
      readings: The readings, with one column a counter.
      seconds: The rows' times since 1970, if they have any.
      row_numbers: For each row, the number of earlier rows of the same asset.

    Returns:
      The next state, the rates, the last readings, and the intervals since those.
    """
    present, timed = ~np.isnan(readings), counters.timed & (seconds is not None)
    clock = np.where(timed, 0.0 if seconds is None else seconds[:, None], row_numbers[:, None])
    last, next_reading = segments.shift(readings, present, state.reading)
    last_clock, next_clock = segments.shift(clock, present, state.clock)
    elapsed = clock - last_clock
    intervals = elapsed / np.where(timed == counters.timed, counters.interval, 1.0)
    rise = np.where(elapsed >= 0, readings - last, np.nan)
    rise[np.abs(rise) <= ROUNDING_ERROR * np.abs(last)] = 0.0
    unknown = ~((intervals > 0) & (intervals <= counters.longest))
    fall, fell = state.fall, rise < 0
    if np.count_nonzero(fell) or np.count_nonzero(fall > 0):
        since_reset_time = (clock + RESET_SECONDS - counters.reset_time) % DAY
        due = timed & (since_reset_time <= elapsed + 2 * RESET_SECONDS)
        reset = fell & is_reset(counters, readings, last, counters.ceiling - last, intervals, due)
        deficit = segments.fill_forward(np.where(reset, np.nan, -rise), fell, fall[segments.assets])
        is_rebound = rise >= deficit
        rebounds = segments.count_since(is_rebound, fell, np.zeros_like(fall))
        fall = segments.update_state(np.where(rebounds > 0, np.nan, deficit), fall)
        unknown = np.where(fell, reset, unknown | (is_rebound & (rebounds == 1)))
    scales = np.where(intervals > 0, intervals, 1.0)
    rates = np.where(unknown, np.nan, rise / scales)
    # Without this floor, a fall by the whole reading would linger in a detector's averages.
    rates = np.maximum(rates, np.where(counters.top_rate > 0, -counters.top_rate, -np.inf))
    return CounterState(next_reading, next_clock, fall), rates, last, scales
