"""Compares alarms with a log of events: events found, their delay, and false alarms a week."""

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from zoo import episodes
from zoo.data.assets import AssetIndex, pad_to_assets
from zoo.data.nanoseconds import DAY, MINUTE
from zoo.detector import Decision
from zoo.errors import warn
from zoo.readers.events import ONGOING, Events
from zoo.utils.files import JsonDict
from zoo.utils.text import quote_names

_WEEK = 7 * DAY
_NO_ALARM = np.iinfo(np.int64).max
# Per asset: its first and last time, its rows, and how many were scored outside any event.
_ASSET_DTYPE = np.dtype([(name, np.int64) for name in ("first", "last", "rows", "monitored")])


class EventMetrics:
    """Accumulates tables of scores, in memory that grows only with the events and the assets.

    Args:
      events: The log of maintenance or stops.
      delays: The on and off delays of alarm episodes. One that touches no event is a false alarm.
    """

    def __init__(self, events: Events, delays: episodes.Delays) -> None:
        self._events, self._tracker = events, episodes.EpisodeTracker(delays)
        self._is_scored = np.zeros(len(events), bool)
        self._first_alarms = np.full(len(events), _NO_ALARM)
        self._assets, self._totals = AssetIndex(), np.zeros(0, _ASSET_DTYPE)
        self._false_alarms, self._timezone = 0, ""

    def add(
        self,
        times: pd.DatetimeIndex | None,
        assets: Shaped[np.ndarray, " rows"] | None,
        table: pd.DataFrame,
    ) -> None:
        """Adds the next samples.

        Args:
          times: The time of each sample.
          assets: The name of each sample's asset, or None if the data is not a fleet.
          table: The samples' rows of scores.csv. Only `decision` is read.
        """
        nanoseconds = episodes.to_nanoseconds(times, len(table))
        decisions = episodes.parse_decisions(table)
        scored, logged = decisions != Decision.LEARNING, np.zeros(len(table), bool)
        for event, during in self._events.locate(times, assets):
            logged[during] = True
            self._is_scored[event] |= scored[during].any()
            alarms = nanoseconds[during[decisions[during] == Decision.ANOMALOUS]]
            self._first_alarms[event] = alarms.min(initial=self._first_alarms[event])
        if assets is None:
            rows = episodes.group_as_one_asset(len(table))
        else:
            rows = self._assets.group_rows(assets)
        ended = self._tracker.add(rows, decisions, nanoseconds, logged=logged)
        self._false_alarms += int((~ended["logged"]).sum())

        self._timezone = "" if times is None or times.tz is None else "UTC"
        self._totals = totals = pad_to_assets(self._totals, len(rows.counts))
        first, last = rows.find_first_and_last()
        first = first[totals["rows"][rows.codes[first]] == 0]
        totals["first"][rows.codes[first]] = nanoseconds[first]
        totals["last"][rows.codes[last]] = nanoseconds[last]
        totals["rows"] += rows.counts
        totals["monitored"] += np.bincount(rows.codes[scored & ~logged], minlength=len(totals))

    def result(self) -> JsonDict:
        """Returns the keys of metrics.json on events. Only events with a scored sample count."""
        self._warn_of_mismatch()
        by_event = [self._describe_event(i) for i in np.flatnonzero(self._is_scored).tolist()]
        delays = [event["delay_minutes"] for event in by_event if event["found"]]
        false_alarms = self._false_alarms + int((~self._tracker.get_latest()["logged"]).sum())
        totals = self._totals
        steps = (totals["last"] - totals["first"]) / np.maximum(totals["rows"] - 1, 1)
        weeks = float((steps * totals["monitored"]).sum() / _WEEK)
        return {
            "events": len(by_event),
            "events_found": len(delays),
            "median_delay_minutes": float(np.median(delays)) if delays else None,
            "false_alarms": false_alarms,
            "false_alarms_per_week": false_alarms / weeks if weeks > 0 else None,
            "by_event": by_event,
        }

    def _describe_event(self, event: int) -> JsonDict:
        events, alarm = self._events, int(self._first_alarms[event])
        start, end = int(events.starts[event]), int(events.ends[event])
        return {
            "start": self._format_time(start),
            "end": None if end == ONGOING else self._format_time(end),
            "asset": events.assets[event] or None,
            "what": events.descriptions[event] or None,
            "found": alarm != _NO_ALARM,
            "delay_minutes": None if alarm == _NO_ALARM else (alarm - start) / MINUTE,
        }

    def _format_time(self, nanoseconds: int) -> str:
        return pd.Timestamp(nanoseconds, tz=self._timezone or None).isoformat(timespec="seconds")

    def _warn_of_mismatch(self) -> None:
        source, named = self._events.source, sorted(set(self._events.assets) - {""})
        if self._assets and (unknown := [name for name in named if name not in self._assets]):
            warn(f"{source} has events of {quote_names(unknown)}, and the data has no such asset")
        elif not self._assets and len(named) > 1:
            warn(f"{source} names {len(named)} assets and the data none, so all its events apply")
        elif len(self._events) and not self._is_scored.any():
            warn(f"no event of {source} falls among the samples that were judged")
