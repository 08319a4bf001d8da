"""Converts downsampled series into the lines, bands and spans that `plots` draws."""

from typing import NamedTuple, Self

import numpy as np

from zoo.report.downsampling import Extremes
from zoo.report.summary import SignalSummary
from zoo.report.svg import Vector, find_runs

Range = tuple[float, float]
"""The values at the bottom and at the top of a plot."""

# A step between two rows is a gap in the data if it is longer than this many usual buckets.
_GAP_BUCKETS = 5
# A value this many usual spreads away would flatten all the others, so it is left off the scale.
_OFF_SCALE_SPREADS = 100


class Timeline(NamedTuple):
    """Where the buckets lie on the horizontal axis, and the gaps across which nothing is drawn.

    Attributes:
      first: The position of each bucket's first row.
      last: The position of each bucket's last row.
      gap_start: The position of the last row before each gap.
      gap_end: The position of the first row after each gap.
    """

    first: Vector
    last: Vector
    gap_start: Vector
    gap_end: Vector

    @classmethod
    def from_summary(cls, summary: SignalSummary) -> Self:
        """Returns the timeline of the rows that `summary` has had."""
        first, last = summary.series["position"].get_extremes().value
        (_, longest_step), (_, step_end) = summary.series["step"].get_extremes()
        strides = np.diff(first)
        usual = np.median(strides[strides > 0]) if (strides > 0).any() else np.inf
        is_gap = longest_step > _GAP_BUCKETS * usual
        return cls(first, last, (step_end - longest_step)[is_gap], step_end[is_gap])


def to_spans(row_numbers: Extremes) -> tuple[Vector, Vector]:
    """Returns the start and the end of each unbroken span of an event, given its rows' numbers."""
    (first, last), (start, end) = row_numbers
    present, continues = ~np.isnan(first), first[1:] == last[:-1] + 1
    return start[present & ~np.r_[False, continues]], end[present & ~np.r_[continues, False]]


def to_points(extremes: Extremes) -> tuple[Vector, Vector]:
    """Returns x and y of both extremes of each bucket in time order, or one NaN if it is empty."""
    y, x = extremes.value.T, extremes.position.T
    order = x.argsort(axis=1, kind="stable")
    distinct = np.c_[np.ones(len(x), bool), y[:, 0] < y[:, 1]]
    return np.take_along_axis(x, order, 1)[distinct], np.take_along_axis(y, order, 1)[distinct]


def to_line(extremes: Extremes, timeline: Timeline) -> tuple[Vector, Vector]:
    """Returns x and y of a series, with a NaN to break the line at missing values and at gaps."""
    x, y = to_points(extremes)
    # An empty bucket has no position of its own, so it takes that of the point before it.
    x = np.maximum.accumulate(np.where(np.isnan(y), timeline.first[0], x))
    breaks = np.searchsorted(x, (timeline.gap_start + timeline.gap_end) / 2)
    return np.insert(x, breaks, timeline.gap_start), np.insert(y, breaks, np.nan)


def to_band(limits: Extremes, timeline: Timeline, view: Range) -> tuple[Vector, Vector]:
    """Returns x and y of the polygons between the limits, separated by NaN and cut to `view`."""
    gaps = (timeline.gap_start + timeline.gap_end) / 2
    x = np.unique(np.concatenate([*timeline, gaps]))
    bucket = np.searchsorted(timeline.first, x, side="right").clip(1) - 1
    low, high = np.clip(limits.value[:, bucket], *view)
    runs = find_runs(~((np.isnan(low) & np.isnan(high)) | np.isin(x, gaps)))
    # With a limit on one side only, the band reaches the edge on the other.
    low, high = np.nan_to_num(low, nan=view[0]), np.nan_to_num(high, nan=view[1])
    xs = [np.r_[x[a:b], x[a:b][::-1], np.nan] for a, b in runs]
    ys = [np.r_[low[a:b], high[a:b][::-1], np.nan] for a, b in runs]
    return np.concatenate([[], *xs]), np.concatenate([[], *ys])


def choose_view(series: Extremes, limits: Extremes | None = None) -> Range:
    """Returns a range that shows the values but for extreme spikes, and the limits if near them."""
    values = series.value[np.isfinite(series.value)]
    if not len(values):
        return 0.0, 1.0
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    # For a nearly constant signal, like a valve that is mostly shut, the rare values matter most.
    reach = _OFF_SCALE_SPREADS * (high - low or max(abs(high), 1e3))
    values = values[(values >= low - reach) & (values <= high + reach)]
    low, high = values.min(), values.max()
    spread = high - low or abs(high) * 0.01 or 1.0
    if limits is not None and len(finite := limits.value[np.isfinite(limits.value)]):
        usual_low, usual_high = np.quantile(finite, [0.1, 0.9], method="nearest")
        low, high = np.clip(usual_low, low - spread, low), np.clip(usual_high, high, high + spread)
    margin = max(0.08 * max(high - low, spread), 1e-13 * abs(high))
    return float(low - margin), float(high + margin)
