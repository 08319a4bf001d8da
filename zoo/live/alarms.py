"""Alarms as episodes: one event when a fault begins, and one when it ends."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoo.detectors.aid.spans import Span

Event = dict[str, Any]
"""A row of alarms.csv."""

COLUMNS = ("time", "row", "kind", "state", "since", "asset", "root_cause", "score")


def event(kind: str, is_on: bool, **known: Any) -> Event:
    return dict.fromkeys(COLUMNS) | {"kind": kind, "state": "on" if is_on else "off"} | known


class Delays(NamedTuple):
    """How long samples must be anomalous for an alarm to begin, and normal for it to end."""

    on: Span
    off: Span


@dataclasses.dataclass
class _Alarm:
    """One asset's. `against` counts the samples in a row that speak for the other state."""

    is_on: bool = False
    against: int = 0
    against_since: int | None = None  # nanoseconds
    since: str | None = None
    root_cause: str | None = None


class Episodes:
    """Samples without a verdict, `learning` or `review`, neither begin an alarm nor end one."""

    def __init__(self, delays: Delays, saved: Mapping[str, Any] | None = None) -> None:
        self._delays, self.rows = delays, saved["rows"] if saved else 0
        self._alarms = {a: _Alarm(**s) for a, s in saved["assets"].items()} if saved else {}

    def to_json(self) -> dict[str, Any]:
        return {"rows": self.rows, "assets": {a: vars(s).copy() for a, s in self._alarms.items()}}

    def alarming(self) -> list[str]:
        return [asset for asset, alarm in self._alarms.items() if alarm.is_on]

    def add(self, table: pd.DataFrame) -> list[Event]:
        """The events in the next rows of scores.csv, however those are split into tables."""
        faulty = (table["decision"] == "anomalous").to_numpy(bool)
        events: list[Event] = []
        if faulty.any() or self._alarms:
            judged = np.flatnonzero(faulty | (table["decision"] == "normal").to_numpy(bool))
            times = pd.DatetimeIndex(table["time"]).as_unit("ns") if "time" in table else None
            groups = {"": np.arange(len(judged))}
            if "asset" in table:
                groups = pd.Series(judged).groupby(table["asset"].to_numpy()[judged]).indices
            for asset, places in groups.items():
                rows = judged[places]
                if len(rows) and (asset in self._alarms or faulty[rows].any()):
                    events += self._follow(asset, rows, faulty[rows], times, table)
        self.rows += len(table)
        return sorted(events, key=lambda found: found["row"])

    def _follow(
        self,
        asset: str,
        rows: np.ndarray,
        faulty: np.ndarray,
        times: pd.DatetimeIndex | None,
        table: pd.DataFrame,
    ) -> Iterator[Event]:
        alarm = self._alarms.pop(asset, _Alarm())
        ticks = None if times is None else times.asi8[rows]
        scores = table["score"].to_numpy()
        causes = table["root_cause"].array if "root_cause" in table else None
        edges = [0, *(np.flatnonzero(np.diff(faulty)) + 1).tolist(), len(rows)]
        for start, end in itertools.pairwise(edges):
            if faulty[start] == alarm.is_on:
                alarm.against = 0
                continue
            if not alarm.against:
                alarm.against_since = None if ticks is None else int(ticks[start])
            delay = self._delays.off if alarm.is_on else self._delays.on
            if delay.ticks_per_second and ticks is not None and alarm.against_since is not None:
                due = alarm.against_since + round(delay.length / delay.ticks_per_second * 1e9)
                place = start + int(np.searchsorted(ticks[start:end], due))
            else:
                place = start + max(0, delay.length - alarm.against - 1)
            if place >= end:
                alarm.against += end - start
                continue
            row = int(rows[place])
            alarm.is_on, alarm.against = not alarm.is_on, 0
            if alarm.is_on:
                alarm.since = _iso(alarm.against_since, times)
                alarm.root_cause = None if causes is None else causes[row] or None
            yield event(
                "fault",
                alarm.is_on,
                time=None if ticks is None else _iso(int(ticks[place]), times),
                row=self.rows + row + 1,
                since=alarm.since,
                asset=asset or None,
                root_cause=alarm.root_cause,
                score=float(scores[row]) if np.isfinite(scores[row]) else None,
            )
        if alarm.is_on or alarm.against:
            self._alarms[asset] = alarm


def _iso(nanoseconds: int | None, like: pd.DatetimeIndex | None) -> str | None:
    if nanoseconds is None or like is None:
        return None
    return pd.Timestamp(nanoseconds, tz=like.tz and "UTC").isoformat()
