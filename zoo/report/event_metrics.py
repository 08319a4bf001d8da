"""How well alarms agree with a log of events: events found, delay, and false alarms a week."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from zoo.data.assets import AssetIndex, pad_to_assets
from zoo.detector import Decision
from zoo.episodes import Delays, EpisodeTracker, one_asset, parse_decisions, to_nanoseconds
from zoo.errors import warn
from zoo.readers.events import ONGOING, Events
from zoo.utils.text import quote_names

_MINUTE = 60 * 10**9
_WEEK = 7 * 1440 * _MINUTE
_NO_ALARM = np.iinfo(np.int64).max
_ASSET = np.dtype([(name, np.int64) for name in ("first", "last", "rows", "watched")])


class EventMetrics:
    """Adds up tables of scores, in memory that grows only with the events and the assets."""

    def __init__(self, events: Events, delays: Delays) -> None:
        self._events, self._roster, self._episodes = events, AssetIndex(), EpisodeTracker(delays)
        self._judged = np.zeros(len(events), bool)
        self._first_alarms = np.full(len(events), _NO_ALARM)
        self._assets = np.zeros(0, _ASSET)
        self._false_alarms, self._zone = 0, ""

    def add(
        self,
        times: pd.DatetimeIndex | None,
        assets: Shaped[np.ndarray, " rows"] | None,
        table: pd.DataFrame,
    ) -> None:
        """Takes the next samples' times and assets, and their rows of scores.csv."""
        ticks, decisions = to_nanoseconds(times, len(table)), parse_decisions(table)
        judged, logged = decisions != Decision.LEARNING, np.zeros(len(table), bool)
        for event, rows in self._events.locate(times, assets):
            logged[rows] = True
            self._judged[event] |= judged[rows].any()
            alarms = ticks[rows[decisions[rows] == Decision.ANOMALOUS]]
            self._first_alarms[event] = alarms.min(initial=self._first_alarms[event])
        turns = one_asset(len(table)) if assets is None else self._roster.group_rows(assets)
        ended = self._episodes.add(turns, decisions, ticks, logged=logged)
        self._false_alarms += int((~ended["logged"]).sum())

        self._zone = "" if times is None or times.tz is None else "UTC"
        self._assets = known = pad_to_assets(self._assets, len(turns.counts))
        first, last = turns.find_first_and_last()
        first = first[known["rows"][turns.codes[first]] == 0]
        known["first"][turns.codes[first]] = ticks[first]
        known["last"][turns.codes[last]] = ticks[last]
        known["rows"] += turns.counts
        known["watched"] += np.bincount(turns.codes[judged & ~logged], minlength=len(known))

    def result(self) -> dict[str, Any]:
        """Returns the part of metrics.json on events. Only events with a judged row count."""
        self._warn_of_mismatch()
        listed = [self._describe(event) for event in np.flatnonzero(self._judged).tolist()]
        delays = [event["delay_minutes"] for event in listed if event["found"]]
        false_alarms = self._false_alarms + int((~self._episodes.get_latest()["logged"]).sum())
        assets = self._assets
        steps = (assets["last"] - assets["first"]) / np.maximum(assets["rows"] - 1, 1)
        weeks = float((steps * assets["watched"]).sum() / _WEEK)
        return {
            "events": len(listed),
            "events_found": len(delays),
            "median_delay_minutes": float(np.median(delays)) if delays else None,
            "false_alarms": false_alarms,
            "false_alarms_per_week": false_alarms / weeks if weeks > 0 else None,
            "by_event": listed,
        }

    def _describe(self, event: int) -> dict[str, Any]:
        events, alarm = self._events, int(self._first_alarms[event])
        start, end = int(events.starts[event]), int(events.ends[event])
        return {
            "start": self._iso(start),
            "end": None if end == ONGOING else self._iso(end),
            "asset": events.assets[event] or None,
            "what": events.descriptions[event] or None,
            "found": alarm != _NO_ALARM,
            "delay_minutes": None if alarm == _NO_ALARM else (alarm - start) / _MINUTE,
        }

    def _iso(self, tick: int) -> str:
        return pd.Timestamp(tick, tz=self._zone or None).isoformat(timespec="seconds")

    def _warn_of_mismatch(self) -> None:
        source, named = self._events.source, sorted(set(self._events.assets) - {""})
        if self._roster and (unknown := [name for name in named if name not in self._roster]):
            warn(f"{source} has events of {quote_names(unknown)}, and the data has no such asset")
        elif not self._roster and len(named) > 1:
            warn(f"{source} names {len(named)} assets and the data none, so all its events apply")
        elif len(self._events) and not self._judged.any():
            warn(f"no event of {source} falls among the samples that were judged")
