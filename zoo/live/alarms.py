"""The rows of alarms.csv: one event when an episode begins, and one when it ends."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoo.data.assets import AssetIndex
from zoo.episodes import NO_TIME, AlarmStates, Delays, parse_decisions, to_nanoseconds

Event = dict[str, Any]
"""A row of alarms.csv."""

COLUMNS = ("time", "row", "kind", "state", "since", "asset", "root_cause", "score")
_NO_ONSET = {"since": None, "root_cause": None}


def event(kind: str, is_on: bool, **known: Any) -> Event:
    return dict.fromkeys(COLUMNS) | {"kind": kind, "state": "on" if is_on else "off"} | known


class AlarmTracker:
    """Turns tables of scores into events, and keeps what a watch's ledger needs to go on."""

    def __init__(self, delays: Delays, saved: Mapping[str, Any] | None = None) -> None:
        alarms = saved["assets"] if saved else {}
        self.rows = saved["rows"] if saved else 0
        self._roster, self._states = AssetIndex(list(alarms)), AlarmStates(delays, len(alarms))
        for code, alarm in enumerate(alarms.values()):
            since = NO_TIME if alarm["against_since"] is None else alarm["against_since"]
            self._states.assets[code] = alarm["is_on"], alarm["against"], since
        # When and why each alarm that is on began, which its `off` event repeats.
        self._onsets = {
            asset: {key: alarm[key] for key in _NO_ONSET}
            for asset, alarm in alarms.items()
            if alarm["is_on"]
        }

    def to_json(self) -> dict[str, Any]:
        names, alarms = list(self._roster), {}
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
        return list(self._onsets)

    def add(self, table: pd.DataFrame) -> list[Event]:
        """Returns the events in the next rows of scores.csv, however those are split up."""
        rows_before, self.rows = self.rows, self.rows + len(table)
        if not ((table["decision"] == "anomalous").any() or self._states.is_active().any()):
            return []
        assets = table["asset"].array if "asset" in table else np.full(len(table), "", object)
        times = pd.DatetimeIndex(table["time"]) if "time" in table else None
        ticks, scores = to_nanoseconds(times, len(table)), table["score"].to_numpy()
        causes = table["root_cause"].array if "root_cause" in table else None
        steps = self._states.advance(self._roster.group_rows(assets), parse_decisions(table), ticks)
        events = []
        for step in sorted(np.flatnonzero(steps.switched), key=lambda step: steps.rows[step]):
            row, is_on = int(steps.rows[step]), bool(steps.is_on[step])
            asset = assets[row]
            if is_on:
                self._onsets[asset] = {
                    "since": _iso(steps.since[step], times),
                    "root_cause": None if causes is None else causes[row] or None,
                }
            known = {
                "time": _iso(ticks[row], times),
                "row": rows_before + row + 1,
                "asset": asset or None,
                "score": float(scores[row]) if np.isfinite(scores[row]) else None,
            }
            onset = self._onsets[asset] if is_on else self._onsets.pop(asset)
            events.append(event("fault", is_on, **known, **onset))
        return events


def _iso(nanoseconds: int, like: pd.DatetimeIndex | None) -> str | None:
    if like is None:
        return None
    return pd.Timestamp(int(nanoseconds), tz=like.tz and "UTC").isoformat()
