"""All that the report on signals keeps of a stream of scored rows, in fixed memory."""

import numpy as np
import pandas as pd

from zoo import episodes
from zoo.data.table import SignalTable
from zoo.detector import Decision
from zoo.episodes import Mask
from zoo.findings.rows import NO_SIGNAL, ScoredRows, read_flag
from zoo.report.downsampling import MinMaxDownsampler
from zoo.report.formats import Axis

MAX_PLOTS = 16
"""The report plots at most this many signals."""

# The plotted signals share this many buckets, which bounds the size of the page.
_TOTAL_BUCKETS = 16_384
_DECISION_EVENTS = ("anomalous", "review", "learning")
_FLAG_EVENTS = ("change_point", "sampling_anomaly")
_EVENTS = (*_DECISION_EVENTS, *_FLAG_EVENTS, "labelled", "logged")


class SignalSummary:
    """Counts, episodes and downsampled series. None depends on how the rows were chunked.

    Args:
      first: The first chunk. Only its columns are read; pass it to `add` too.
      delays: The on and off delays of alarm episodes.
      skipped_rows: The number of earlier rows that are left out, but count in row numbers.

    Attributes:
      names: The signals' names.
      units: The unit of each signal that has one, by name.
      axis: What the positions in `series` mean.
      rows: The number of rows so far.
      event_rows: The number of rows with each event, such as `anomalous` or `labelled`.
      change_points: The number of runs of rows that are marked as change points.
      cause_rows: Per signal, the number of alarms that have it as their root cause.
      flagged_rows: Per signal, the number of readings outside its limits.
      missing_rows: Per signal, the number of missing readings.
      series: The downsampled series by name. `values`, `limits`, `expected` and `flagged` (the
        readings outside the limits) have one entry per signal. `score`, `alarm_score`, `position`
        and `step` (from the previous position) are single series, and so is each event, which
        holds the numbers of the rows that have it.
    """

    def __init__(self, first: SignalTable, delays: episodes.Delays, skipped_rows: int = 0) -> None:
        self.names, self.units, self.axis = first.names, first.units, Axis.from_times(first.times)
        self.rows, self.change_points, self.skipped_rows = 0, 0, skipped_rows
        self.event_rows, signals = dict.fromkeys(_EVENTS, 0), len(self.names)
        self.cause_rows, self.flagged_rows, self.missing_rows = np.zeros((3, signals), np.int64)
        self._tracker, self._ended_count = episodes.EpisodeTracker(delays), 0
        self._worst_ended = np.zeros(0, episodes.EPISODE_DTYPE)
        self._last_position, self._was_changing = np.nan, False
        capacity = 2 * (_TOTAL_BUCKETS // min(max(signals, 2), MAX_PLOTS) // 2)
        shapes = dict.fromkeys(("values", "limits", "expected", "flagged"), (signals,))
        names = (*shapes, "score", "alarm_score", "position", "step", *_EVENTS)
        self.series = {name: MinMaxDownsampler(shapes.get(name, ()), capacity) for name in names}

    @property
    def episode_count(self) -> int:
        """The number of alarm episodes so far."""
        return self._ended_count + len(self._tracker.get_latest())

    @property
    def worst_episodes(self) -> episodes.Episodes:
        """The longest episode, and then the highest if that is another."""
        return _select_worst(self._worst_ended, self._tracker.get_latest())

    def add(self, data: SignalTable, table: pd.DataFrame) -> None:
        """Adds the next rows, at least one, and their rows of scores.csv."""
        rows, events = ScoredRows.from_table(data, table), _find_events(data, table)
        flagged = (rows.values < rows.low) | (rows.values > rows.high)
        self._downsample(data, rows, events, flagged)
        self._track_episodes(rows)
        for name, mask in events.items():
            self.event_rows[name] += int(mask.sum())
        changing = np.r_[self._was_changing, rows.change_point]
        self.change_points += int((changing[1:] & ~changing[:-1]).sum())
        causes = rows.cause[events["anomalous"] & (rows.cause != NO_SIGNAL)]
        self.cause_rows += np.bincount(causes, minlength=len(self.names))
        self.flagged_rows += flagged.sum(axis=0)
        self.missing_rows += np.isnan(rows.values).sum(axis=0)
        self.rows, self._was_changing = self.rows + rows.size, changing[-1]

    def _track_episodes(self, rows: ScoredRows) -> None:
        at = np.arange(rows.size), rows.cause
        side = (rows.values[at] > rows.high[at]).astype(int) - (rows.values[at] < rows.low[at])
        side[rows.cause == NO_SIGNAL] = 0
        asset_rows = episodes.group_as_one_asset(rows.size)
        ended = self._tracker.add(
            asset_rows, rows.decision, rows.time, peak=rows.score, cause=rows.cause, side=side
        )
        self._ended_count += len(ended)
        self._worst_ended = _select_worst(self._worst_ended, ended)

    def _downsample(
        self, data: SignalTable, rows: ScoredRows, events: dict[str, Mask], flagged: np.ndarray
    ) -> None:
        numbers = self.rows + 1.0 + np.arange(rows.size)
        positions = numbers + self.skipped_rows
        if data.times is not None:
            positions = data.times.to_numpy("datetime64[us]").astype(np.int64) / 1000
        series = {
            "values": rows.values,
            "expected": rows.expected,
            "flagged": np.where(flagged, rows.values, np.nan),
            "score": rows.score,
            "alarm_score": np.where(rows.decision == Decision.ANOMALOUS, rows.score, np.nan),
            "position": positions,
            "step": np.diff(positions, prepend=self._last_position),
        } | {name: np.where(mask, numbers, np.nan) for name, mask in events.items()}
        for name, values in series.items():
            self.series[name].add(values.T, positions)
        self.series["limits"].add(rows.low.T, positions, highs=rows.high.T)
        self._last_position = positions[-1]


def _find_events(data: SignalTable, table: pd.DataFrame) -> dict[str, Mask]:
    """Returns a mask over the rows for each of `_EVENTS`."""
    events = {name: np.asarray(table["decision"].array == name) for name in _DECISION_EVENTS}
    events |= {name: read_flag(table, name) for name in _FLAG_EVENTS}
    events["labelled"] = read_flag(table, "label") if data.labels is None else data.labels == 1
    events["logged"] = np.zeros(len(data), bool) if data.excluded is None else data.excluded
    return events


def _select_worst(*parts: episodes.Episodes) -> episodes.Episodes:
    found = np.sort(np.concatenate(parts), order="first_row")
    return found[episodes.select_longest_and_highest(found["alarms"], found["peak"], 1)]
