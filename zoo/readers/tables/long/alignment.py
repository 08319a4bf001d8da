"""Aligns samples that were logged at different times into rows.

A row is one scan of the signals. It ends before any signal repeats, or at a pause of more than a
tenth of the fastest signal's median step. Its time is that of its last sample, so that no value
appears before it was logged. A signal with no sample in a row holds its last value. If it is logged
at a regular step, it holds the value only until its next sample is due.
"""

import dataclasses
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from zoo.data.table import UNLABELLED, SignalTable
from zoo.readers.tables.arrays import Floats, Ints, Labels, Mask, Matrix
from zoo.readers.tables.columns.assets import group_rows_by_asset
from zoo.readers.tables.limits import check_sparsity
from zoo.readers.tables.time.timestamps import to_datetime_index

_JITTER = 0.1  # The share of a step by which a sample may be early or late.


class Samples(NamedTuple):
    """Single readings, in any order.

    Attributes:
      times: Nanoseconds since 1970.
      signals: The index of each reading's signal.
      values: The readings.
      good: Whether each has good quality. A bad one ends a held value, but makes no row by itself.
      labels: 0 normal, 1 anomalous, -1 not given.
    """

    times: Ints
    signals: Ints
    values: Floats
    good: Mask
    labels: Labels


class AlignedRows(NamedTuple):
    """Samples that were aligned into rows.

    Attributes:
      times: Each row's time, in nanoseconds since 1970.
      values: The readings, or NaN.
      labels: The highest label among each row's samples.
      held_count: How many values were held from earlier rows.
    """

    times: Ints
    values: Matrix
    labels: Labels
    held_count: int


def align_to_table(
    keys: SignalTable, signals: Ints, values: Floats, good: Mask
) -> tuple[SignalTable, int]:
    """Aligns samples into a table, separately for each asset.

    Args:
      keys: A table with a row for each sample, which has its time and any label and asset. Its
        `names` are those of the signals, and its `values` are not read.
      signals: The index of each sample's signal in `keys.names`.
      values: The readings.
      good: Whether each reading has good quality.

    Returns:
      `keys` with the aligned rows, one asset after another, and how many values were held.
    """
    assert keys.times is not None
    width, source = len(keys.names), keys.source
    labels = np.full(len(keys), UNLABELLED, np.int8) if keys.labels is None else keys.labels
    samples, assets = Samples(keys.times.asi8, signals, values, good, labels), None
    if keys.assets is None:
        times, aligned, labels, held_count = align(samples, width, source)
    else:
        parts, cells = {}, 0
        for asset, rows in group_rows_by_asset(keys.assets).items():
            parts[asset] = align(Samples(*(field[rows] for field in samples)), width, source)
            cells += parts[asset].values.size
            check_sparsity(source, cells, len(keys), "give every asset's tags the same names")
        *fields, counts = zip(*parts.values(), strict=True)
        (times, aligned, labels), held_count = map(np.concatenate, fields), sum(counts)
        assets = np.repeat(np.array([*parts], object), [len(p.times) for p in parts.values()])
    index = to_datetime_index(times, keys.times.tz)
    row_labels = None if keys.labels is None else labels
    table = dataclasses.replace(keys, values=aligned, times=index, labels=row_labels, assets=assets)
    return table, held_count


def align(samples: Samples, width: int, source: str) -> AlignedRows:
    """Aligns the samples of one asset into rows. Every sample is in exactly one row.

    Args:
      samples: The samples.
      width: The number of signals.
      source: The table's name in messages.

    Raises:
      InputError: The rows would be far larger than the samples.
    """
    order = np.lexsort((samples.times, samples.signals))
    times, signals, readings, good, labels = (field[order] for field in samples)
    runs = [slice(*bounds) for bounds in pairwise(np.searchsorted(signals, np.arange(width + 1)))]
    steps = [estimate_step(times[run]) for run in runs]
    pause = _JITTER * min((step for step, _ in steps if step), default=0)
    rows, row_times = _assign_rows(times, signals, pause)
    check_sparsity(source, len(row_times) * width, len(times), "choose some with --signals")

    values = np.full((len(row_times), width), np.nan)
    for j, (run, (step, is_regular)) in enumerate(zip(runs, steps, strict=True)):
        if run.start == run.stop:
            continue
        start = rows[run.start]
        latest = np.repeat(np.arange(run.start, run.stop), np.diff(rows[run], append=len(values)))
        column = readings[latest]
        if is_regular:
            before_gap = np.append(np.diff(times[run]) > 1.5 * step, True)[latest - run.start]
            is_due = row_times[start:] - times[latest] >= step - pause
            is_held = rows[latest] != np.arange(start, len(values))
            column[before_gap & is_due & is_held] = np.nan
        values[start:, j] = column
    row_labels = np.full(len(values), UNLABELLED, np.int8)
    np.maximum.at(row_labels, rows, labels)
    kept = np.bincount(rows[good], minlength=len(values)) > 0
    values = values if kept.all() else values[kept]
    held_count = np.count_nonzero(~np.isnan(values)) - np.count_nonzero(~np.isnan(readings))
    return AlignedRows(row_times[kept], values, row_labels[kept], int(held_count))


def estimate_step(times: Ints) -> tuple[float, bool]:
    """Returns the median step of sorted times (0 if none), and whether most steps are near it."""
    steps = np.diff(times)
    if not len(steps := steps[steps > 0]):
        return 0.0, False
    median = float(np.quantile(steps, 0.5, method="lower"))
    regular_share = np.mean(np.abs(steps - median) <= _JITTER * median)
    return median, len(steps) > 1 and bool(regular_share > 0.5)


def _assign_rows(times: Ints, signals: Ints, pause: float) -> tuple[Ints, Ints]:
    """Returns each sample's row and each row's time, for samples sorted by signal, then time."""
    instants, instant_times = _rank_times(times, signals)
    # For each instant, `ends` is the first instant that cannot share a row with it.
    ends = np.full(len(instant_times), len(instant_times))
    repeats = signals[1:] == signals[:-1]
    np.minimum.at(ends, instants[:-1][repeats], instants[1:][repeats])
    before_pause = np.flatnonzero(np.diff(instant_times) > pause)
    ends[before_pause] = before_pause + 1
    ends = np.minimum.accumulate(ends[::-1])[::-1]
    is_last, instant = np.zeros(len(ends), bool), 0
    while instant < len(ends):
        instant = ends.item(instant)
        is_last[instant - 1] = True
    return (np.cumsum(is_last) - is_last)[instants], instant_times[is_last]


def _rank_times(times: Ints, signals: Ints) -> tuple[Ints, Ints]:
    """Returns the dense rank of each sample's time, and the time of each rank.

    A signal's second sample at one time gets the next rank, so that it does not replace the first.
    """
    index = np.arange(len(times))
    is_new = np.append(True, (times[1:] != times[:-1]) | (signals[1:] != signals[:-1]))
    repeat = index - np.maximum.accumulate(np.where(is_new, index, 0))
    order = np.lexsort((repeat, times))
    begins = np.append(True, (np.diff(times[order]) != 0) | (np.diff(repeat[order]) != 0))
    ranks = np.empty(len(times), np.int64)
    ranks[order] = np.cumsum(begins) - 1
    return ranks, times[order][begins]
