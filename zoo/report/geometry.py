"""From thinned series to the lines, bands and spans that are drawn."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from zoo.report.summary import Extremes, Summary, Trace

Vector = Float64[np.ndarray, " points"]

_OUTAGE_BUCKETS = 5
# In units of the usual spread: values further out than this would flatten all the others.
_OFF_SCALE_SPREADS = 100


class Spans(NamedTuple):
    start: Vector
    end: Vector


class Timeline(NamedTuple):
    """Where each bucket lies, and the stretches with no rows, across which nothing is drawn."""

    first: Vector
    last: Vector
    outages: Spans


def timeline(summary: Summary) -> Timeline:
    first, last = summary.edges()
    steps = summary.longest_steps()
    strides = np.diff(first)
    usual = np.median(strides[strides > 0]) if (strides > 0).any() else np.inf
    long = steps.value > _OUTAGE_BUCKETS * usual
    end = steps.position[long]
    return Timeline(first, last, Spans(end - steps.value[long], end))


def event_spans(rows: Extremes) -> Spans:
    """Joins the buckets through which an event runs without a break."""
    first, last = rows
    present = ~np.isnan(first.value)
    continues = first.value[1:] == last.value[:-1] + 1
    return Spans(
        first.position[present & ~np.r_[False, continues]],
        last.position[present & ~np.r_[continues, False]],
    )


def points(extremes: Extremes) -> tuple[Vector, Vector]:
    """Both extremes of each bucket in time order; one NaN for a bucket with no value."""
    low, high = extremes
    x, y = np.c_[low.position, high.position], np.c_[low.value, high.value]
    order = x.argsort(axis=1, kind="stable")
    distinct = np.c_[np.ones(len(x), bool), low.value < high.value]
    x, y = (np.take_along_axis(array, order, axis=1)[distinct] for array in (x, y))
    return x, y


def line(extremes: Extremes, time: Timeline) -> tuple[Vector, Vector]:
    """The points of a series, with NaN to lift the pen at missing values and outages."""
    x, y = points(extremes)
    # An empty bucket has no position of its own, so it takes that of the point before it.
    x = np.maximum.accumulate(np.where(np.isnan(y), time.first[0], x))
    breaks = np.searchsorted(x, (time.outages.start + time.outages.end) / 2)
    return np.insert(x, breaks, time.outages.start), np.insert(y, breaks, np.nan)


def band(limits: Extremes, time: Timeline, view: tuple[float, float]) -> tuple[Vector, Vector]:
    """Outlines of the stretches that have limits, separated by NaN and cut to the view."""
    middles = (time.outages.start + time.outages.end) / 2
    x = np.unique(np.concatenate([time.first, time.last, *time.outages, middles]))
    bucket = np.searchsorted(time.first, x, side="right").clip(1) - 1
    low, high = (np.clip(side.value[bucket], *view) for side in limits)
    drawn = ~((np.isnan(low) & np.isnan(high)) | np.isin(x, middles))
    # With a limit on one side only, the band reaches the edge on the other.
    low, high = np.nan_to_num(low, nan=view[0]), np.nan_to_num(high, nan=view[1])
    stretches = np.flatnonzero(np.diff(np.r_[False, drawn, False])).reshape(-1, 2)
    xs = [np.r_[x[a:b], x[a:b][::-1], np.nan] for a, b in stretches]
    ys = [np.r_[low[a:b], high[a:b][::-1], np.nan] for a, b in stretches]
    return np.concatenate([[], *xs]), np.concatenate([[], *ys])


def value_range(trace: Trace) -> tuple[float, float]:
    """What to show: the values short of wild spikes, and the limits as far as they stay near."""
    values = _finite(trace.values)
    if not len(values):
        return 0.0, 1.0
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    if low < high:
        reach = _OFF_SCALE_SPREADS * (high - low)
    else:  # A valve that is nearly always shut: its few other values are what there is to see.
        reach = _OFF_SCALE_SPREADS * max(abs(high), 1e3)
    values = values[(values >= low - reach) & (values <= high + reach)]
    low, high = values.min(), values.max()
    spread = high - low or abs(high) * 0.01 or 1.0
    limits = np.empty(0) if trace.limits is None else _finite(trace.limits)
    if len(limits):
        usual_low, usual_high = np.quantile(limits, [0.1, 0.9], method="nearest")
        low = np.clip(usual_low, low - spread, low)
        high = np.clip(usual_high, high, high + spread)
    margin = max(0.08 * max(high - low, spread), 1e-13 * abs(high))
    return float(low - margin), float(high + margin)


def _finite(extremes: Extremes) -> Vector:
    values = np.concatenate([side.value for side in extremes])
    return values[np.isfinite(values)]
