"""Decides when alarms turn on and off: for a fault, and for a feed that has fallen silent.

Each switch is an event, which is a row of alarms.csv. `Publisher.send_event` describes its keys.
"""

import collections

import numpy as np
import pandas as pd

from zoo.data.assets import AssetIndex
from zoo.data.modality import Data
from zoo.data.nanoseconds import NO_TIME
from zoo.episodes import AlarmStates, Delays, parse_decisions, to_nanoseconds
from zoo.utils.files import JsonDict

COLUMNS = ("time", "row", "kind", "state", "since", "asset", "root_cause", "score")
_NO_ONSET = {"since": None, "root_cause": None}
_MIN_SILENCE_SECONDS = 10.0
_INITIAL_SILENCE_SECONDS = 600.0  # This applies until the feed's rate is known.
_RECENT_INTERVALS = 32


def make_event(kind: str, is_on: bool, **values: object) -> JsonDict:
    """Returns a row of alarms.csv, with None in every column that is not given."""
    return dict.fromkeys(COLUMNS) | {"kind": kind, "state": "on" if is_on else "off"} | values


class AlarmTracker:
    """Turns rows of scores.csv into fault events, by the rule in `zoo.episodes`.

    Attributes:
      rows: How many rows it has been given, over all runs.
    """

    def __init__(self, delays: Delays, saved: JsonDict | None = None) -> None:
        """Makes a tracker, which continues from `saved` if that is a result of `to_json`."""
        alarms = saved["assets"] if saved else {}
        self.rows: int = saved["rows"] if saved else 0
        self._assets, self._states = AssetIndex(list(alarms)), AlarmStates(delays, len(alarms))
        # This holds when and why each active alarm began, because its "off" event repeats both.
        self._onsets: dict[str, JsonDict] = {}
        for code, (asset, alarm) in enumerate(alarms.items()):
            since = NO_TIME if alarm["against_since"] is None else alarm["against_since"]
            self._states.assets[code] = alarm["is_on"], alarm["against"], since
            if alarm["is_on"]:
                self._onsets[asset] = {key: alarm[key] for key in _NO_ONSET}

    def to_json(self) -> JsonDict:
        """Returns the state for the ledger. It leaves out assets with no alarm on or pending."""
        names, alarms = list(self._assets), {}
        for code in np.flatnonzero(self._states.is_active()):
            is_on, against, since = self._states.assets[code].item()
            alarms[names[code]] = {
                "is_on": is_on,
                "against": against,
                "against_since": None if since == NO_TIME else since,
                **self._onsets.get(names[code], _NO_ONSET),
            }
        return {"rows": self.rows, "assets": alarms}

    @property
    def alarming_assets(self) -> list[str]:
        """The assets whose alarm is on. Outside a fleet the name is empty."""
        return list(self._onsets)

    def add(self, table: pd.DataFrame) -> list[JsonDict]:
        """Returns the events in the next rows of scores.csv, however those are split up."""
        rows_before, self.rows = self.rows, self.rows + len(table)
        if not ((table["decision"] == "anomalous").any() or self._states.is_active().any()):
            return []
        assets = table["asset"].array if "asset" in table else np.full(len(table), "", object)
        times = pd.DatetimeIndex(table["time"]) if "time" in table else None
        ticks, scores = to_nanoseconds(times, len(table)), table["score"].to_numpy()
        causes = table["root_cause"].array if "root_cause" in table else None
        steps = self._states.advance(self._assets.group_rows(assets), parse_decisions(table), ticks)
        events = []
        for step in sorted(np.flatnonzero(steps.switched), key=lambda step: steps.rows[step]):
            row, is_on = int(steps.rows[step]), bool(steps.is_on[step])
            asset = assets[row]
            if is_on:
                since = _format_time(steps.since[step], times)
                cause = None if causes is None else causes[row] or None
                self._onsets[asset] = {"since": since, "root_cause": cause}
            values = {
                "time": _format_time(ticks[row], times),
                "row": rows_before + row + 1,
                "asset": asset or None,
                "score": float(scores[row]) if np.isfinite(scores[row]) else None,
            }
            onset = self._onsets[asset] if is_on else self._onsets.pop(asset)
            events.append(make_event("fault", is_on, **values, **onset))
        return events


def _format_time(nanoseconds: int, times: pd.DatetimeIndex | None) -> str | None:
    """Returns ISO 8601 text, in UTC if `times` have a zone, or None if there are no times."""
    if times is None:
        return None
    return pd.Timestamp(int(nanoseconds), tz=times.tz and "UTC").isoformat()


class SilenceDetector:
    """Tells when a feed has been quiet for too long. `now` is seconds on a monotonic clock.

    Attributes:
      last_arrival: When data last came, or else when the watch began.
    """

    def __init__(self, seconds: float | None, now: float) -> None:
        """Makes a detector with a timeout of `seconds`, or one that adapts if that is None."""
        self._seconds, self.last_arrival, self._has_had_data = seconds, now, False
        self._sample_steps = collections.deque[float](maxlen=_RECENT_INTERVALS)
        self._arrival_gaps = collections.deque[float](maxlen=_RECENT_INTERVALS)
        self._last_ticks = np.empty(0, np.int64)

    def add(self, data: Data, now: float) -> None:
        """Records that data has arrived."""
        if self._has_had_data:
            self._arrival_gaps.append(now - self.last_arrival)
        self.last_arrival, self._has_had_data = now, True
        if data.times is not None:
            ticks = np.unique(np.r_[self._last_ticks, data.times.as_unit("ns").asi8])
            self._sample_steps.extend(np.diff(ticks[-_RECENT_INTERVALS:]) / 1e9)
            self._last_ticks = ticks[-1:]

    @property
    def timeout(self) -> float:
        """The seconds without data after which the feed counts as silent."""
        if self._seconds is not None:
            return self._seconds
        if not self._sample_steps and len(self._arrival_gaps) < 3:
            return _INITIAL_SILENCE_SECONDS
        # Both rates count, because a logger may sample every second and write once a minute.
        step = np.median(self._sample_steps or [0])
        gap = np.quantile(self._arrival_gaps or [0], 0.75)
        return float(max(_MIN_SILENCE_SECONDS, 10 * step, 3 * gap))

    def is_silent(self, now: float) -> bool:
        """Returns whether the timeout has passed since data last came."""
        return now - self.last_arrival > self.timeout
