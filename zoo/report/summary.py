"""All that a report remembers of a stream of scored rows, in fixed memory."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64

from zoo.data.table import SignalTable
from zoo.episodes import (
    EPISODE_DTYPE,
    Delays,
    Episodes,
    EpisodeTracker,
    one_asset,
    select_longest_and_highest,
)
from zoo.report.downsampling import PeakBuckets, Peaks
from zoo.report.formats import Axis
from zoo.report.rows import EVENTS, NO_CAUSE, Rows

MAX_PLOTS = 16
# Shared by the plotted signals, which bounds the size of the page.
_TOTAL_BUCKETS = 16_384


class Extremes(NamedTuple):
    """The lowest and the highest value of each bucket, NaN where it has none."""

    lowest: Peaks
    highest: Peaks


class Trace(NamedTuple):
    """A thinned series: its values, its widest limits, its flagged values, what was expected."""

    values: Extremes
    limits: Extremes | None
    flagged: Extremes
    expected: Extremes | None = None

    @property
    def has_limits(self) -> bool:
        return self.limits is not None and not np.isnan([side.value for side in self.limits]).all()

    @property
    def has_expected(self) -> bool:
        return self.expected is not None and not np.isnan(self.expected.highest.value).all()


class Summary:
    """Counts, episodes and thinned series. Nothing here depends on how rows were chunked."""

    def __init__(self, data: SignalTable, delays: Delays) -> None:
        self.names, self.units = data.names, data.units
        zone = None if data.times is None else data.times.tz
        self.axis = Axis(timed=data.times is not None, zone="" if zone is None else "UTC")
        signals = len(self.names)
        self.rows = 0
        self._tracker, self._ended, self._leaders = (
            EpisodeTracker(delays),
            0,
            np.zeros(0, EPISODE_DTYPE),
        )
        self.event_rows = dict.fromkeys(EVENTS, 0)
        self.change_points = 0
        self.blamed_rows = np.zeros(signals, np.int64)
        self.flagged_rows = np.zeros(signals, np.int64)
        self.missing_rows = np.zeros(signals, np.int64)
        self.last_position = np.nan
        self._changing = False
        capacity = 2 * (_TOTAL_BUCKETS // min(max(signals, 2), MAX_PLOTS) // 2)
        self._signals = PeakBuckets((4, 2, signals), capacity)
        self._score = PeakBuckets((2, 2), capacity)
        self._events = PeakBuckets((len(EVENTS), 2), capacity)
        self._clock = PeakBuckets((2, 2), capacity)

    @property
    def bucket_rows(self) -> int:
        return self._clock.width

    def add(self, rows: Rows) -> None:
        flagged = (rows.values < rows.low) | (rows.values > rows.high)
        self._thin(rows, flagged)
        self._follow_episodes(rows)
        for event, happened in rows.events.items():
            self.event_rows[event] += int(happened.sum())
        changing = np.r_[self._changing, rows.events["change_point"]]
        self.change_points += int((changing[1:] & ~changing[:-1]).sum())
        causes = rows.cause[rows.events["anomalous"] & (rows.cause != NO_CAUSE)]
        self.blamed_rows += np.bincount(causes, minlength=len(self.names))
        self.flagged_rows += flagged.sum(axis=1)
        self.missing_rows += np.isnan(rows.values).sum(axis=1)
        self.rows += len(rows.number)
        self.last_position, self._changing = rows.position[-1], changing[-1]

    def episode_count(self) -> int:
        """Returns how many episodes there have been."""
        return self._ended + len(self._tracker.get_latest())

    def leading_episodes(self) -> Episodes:
        """Returns the longest episode, and then the highest if that is another."""
        return _leading(np.concatenate([self._leaders, self._tracker.get_latest()]))

    def signals(self) -> list[Trace]:
        peaks = self._signals.peaks()
        return [
            Trace(*(_extremes(peaks, np.s_[part, :, signal]) for part in range(4)))
            for signal in range(len(self.names))
        ]

    def score(self) -> Trace:
        peaks = self._score.peaks()
        return Trace(_extremes(peaks, 0), None, _extremes(peaks, 1))

    def event(self, name: str) -> Extremes:
        """The numbers of the first and the last row of each bucket on which it happened."""
        return _extremes(self._events.peaks(), EVENTS.index(name))

    def edges(self) -> tuple[Float64[np.ndarray, " buckets"], Float64[np.ndarray, " buckets"]]:
        """The first and the last position of each bucket."""
        first, last = _extremes(self._clock.peaks(), 0)
        return first.value, last.value

    def longest_steps(self) -> Peaks:
        """The longest wait for a row in each bucket, and the position at which it ended."""
        return _extremes(self._clock.peaks(), 1).highest

    def _follow_episodes(self, rows: Rows) -> None:
        blamed = rows.cause, np.arange(len(rows.cause))
        value = rows.values[blamed]
        side = (value > rows.high[blamed]).astype(int) - (value < rows.low[blamed])
        ended = self._tracker.add(
            one_asset(len(side)),
            rows.decision,
            rows.ticks,
            peak=rows.score,
            cause=rows.cause,
            side=np.where(rows.cause == NO_CAUSE, 0, side),
        )
        self._ended += len(ended)
        self._leaders = _leading(np.concatenate([self._leaders, ended]))

    def _thin(self, rows: Rows, flagged: Bool[np.ndarray, "signals rows"]) -> None:
        outside = np.where(flagged, rows.values, np.nan)
        alarms = np.where(rows.events["anomalous"], rows.score, np.nan)
        step = np.diff(rows.position, prepend=self.last_position)
        event_rows = [np.where(rows.events[name], rows.number, np.nan) for name in EVENTS]
        for buckets, lows, highs in (
            (
                self._signals,
                [rows.values, rows.low, outside, rows.expected],
                [rows.values, rows.high, outside, rows.expected],
            ),
            (self._score, [rows.score, alarms], [rows.score, alarms]),
            (self._events, event_rows, event_rows),
            (self._clock, [rows.position, step], [rows.position, step]),
        ):
            pairs = [(-low, high) for low, high in zip(lows, highs, strict=True)]
            buckets.add(np.array(pairs), rows.position)


def _leading(episodes: Episodes) -> Episodes:
    episodes = np.sort(episodes, order="first_row")
    return episodes[select_longest_and_highest(episodes["alarms"], episodes["peak"], 1)]


def _extremes(peaks: Peaks, pair: int | tuple[int | slice, ...]) -> Extremes:
    negated_low, high = np.where(peaks.value[pair] == -np.inf, np.nan, peaks.value[pair])
    low_position, high_position = peaks.position[pair]
    return Extremes(Peaks(-negated_low, low_position), Peaks(high, high_position))
