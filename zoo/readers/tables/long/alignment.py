"""Puts samples that were logged at different moments into rows.

A row is one scan. It ends before any signal comes again, or at a pause of more than a tenth of the
fastest signal's usual step, and has the time of its last sample: nothing is known before it was
logged. A signal with no sample in a row keeps its last value. One that is logged at a steady step
keeps it only until its next sample is due.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int8, Int64

from zoo.data.table import UNLABELLED
from zoo.readers.tables.columns.assets import Assets, group_rows_by_asset
from zoo.readers.tables.limits import check_filling

_JITTER = 0.1


class Samples(NamedTuple):
    """Readings in any order. One that is not `good` ends a hold, but makes no row."""

    times: Int64[np.ndarray, " samples"]
    signals: Int64[np.ndarray, " samples"]
    values: Float64[np.ndarray, " samples"]
    good: Bool[np.ndarray, " samples"]
    labels: Int8[np.ndarray, " samples"]


class Rows(NamedTuple):
    times: Int64[np.ndarray, " rows"]
    values: Float64[np.ndarray, "rows signals"]
    labels: Int8[np.ndarray, " rows"]
    held: int
    assets: Assets | None = None


def align_assets(samples: Samples, assets: Assets | None, width: int, source: str) -> Rows:
    """`align` for each asset by itself. The rows of one asset follow those of another."""
    if assets is None:
        return align(samples, width, source)
    parts, cells = {}, 0
    for asset, own in group_rows_by_asset(assets).items():
        parts[asset] = align(Samples(*(field[own] for field in samples)), width, source)
        cells += parts[asset].values.size
        check_filling(source, cells, len(assets), "give every asset's tags the same names")
    times, values, labels, held, _ = zip(*parts.values(), strict=True)
    names = np.repeat(np.array([*parts], object), [*map(len, times)])
    return Rows(
        np.concatenate(times), np.concatenate(values), np.concatenate(labels), sum(held), names
    )


def align(samples: Samples, width: int, source: str) -> Rows:
    """Every sample stands in exactly one row. A row is anomalous if any of its samples is."""
    order = np.lexsort((samples.times, samples.signals))
    times, signals, readings, good, labels = (field[order] for field in samples)
    bounds = np.searchsorted(signals, np.arange(width + 1))
    runs = [slice(start, end) for start, end in pairwise(bounds)]
    steps = [usual_step(times[run]) for run in runs]
    pause = _JITTER * min((step for step, _ in steps if step), default=0)
    rows, row_times = _scans(times, signals, pause)
    check_filling(source, len(row_times) * width, len(times), "choose some with --signals")

    values = np.full((len(row_times), width), np.nan)
    for j, (run, (step, is_steady)) in enumerate(zip(runs, steps, strict=True)):
        if run.start == run.stop:
            continue
        start = rows[run.start]
        latest = np.repeat(np.arange(run.start, run.stop), np.diff(rows[run], append=len(values)))
        column = readings[latest]
        if is_steady:
            before_gap = np.append(np.diff(times[run]) > 1.5 * step, True)[latest - run.start]
            is_due = row_times[start:] - times[latest] >= step - pause
            is_own = rows[latest] == np.arange(start, len(values))
            column[before_gap & is_due & ~is_own] = np.nan
        values[start:, j] = column
    row_labels = np.full(len(values), UNLABELLED, np.int8)
    np.maximum.at(row_labels, rows, labels)
    kept = np.bincount(rows[good], minlength=len(values)) > 0
    values = values if kept.all() else values[kept]
    held = np.count_nonzero(~np.isnan(values)) - np.count_nonzero(~np.isnan(readings))
    return Rows(row_times[kept], values, row_labels[kept], int(held))


def usual_step(times: Int64[np.ndarray, " samples"]) -> tuple[float, bool]:
    """The median step, or 0, and whether most steps are like it."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0, False
    usual = float(np.quantile(steps, 0.5, method="lower"))
    return usual, len(steps) > 1 and bool(np.mean(np.abs(steps - usual) <= _JITTER * usual) > 0.5)


def _scans(
    times: Int64[np.ndarray, " samples"], signals: Int64[np.ndarray, " samples"], pause: float
) -> tuple[Int64[np.ndarray, " samples"], Int64[np.ndarray, " rows"]]:
    """Each sample's row and each row's time, for samples sorted by signal and then by time."""
    moments, moment_times = _moments(times, signals)
    # Where a row must end at the latest, if it holds this moment.
    ends = np.full(len(moment_times), len(moment_times))
    comes_again = signals[1:] == signals[:-1]
    np.minimum.at(ends, moments[:-1][comes_again], moments[1:][comes_again])
    before_pause = np.flatnonzero(np.diff(moment_times) > pause)
    ends[before_pause] = before_pause + 1
    ends = np.minimum.accumulate(ends[::-1])[::-1]
    is_last, moment = np.zeros(len(ends), bool), 0
    while moment < len(ends):
        moment = ends.item(moment)
        is_last[moment - 1] = True
    return (np.cumsum(is_last) - is_last)[moments], moment_times[is_last]


def _moments(
    times: Int64[np.ndarray, " samples"], signals: Int64[np.ndarray, " samples"]
) -> tuple[Int64[np.ndarray, " samples"], Int64[np.ndarray, " moments"]]:
    """Numbers the times. A signal's second sample at one time belongs to a moment of its own."""
    index = np.arange(len(times))
    is_new = np.append(True, (times[1:] != times[:-1]) | (signals[1:] != signals[:-1]))
    repeat = index - np.maximum.accumulate(np.where(is_new, index, 0))
    order = np.lexsort((repeat, times))
    begins = np.append(True, (np.diff(times[order]) != 0) | (np.diff(repeat[order]) != 0))
    moments = np.empty(len(times), np.int64)
    moments[order] = np.cumsum(begins) - 1
    return moments, times[order][begins]
