"""Turns live samples of single tags into rows: finds the signals, and puts samples in time order.

`zoo.readers.tables.incremental.scans` has the rule for a row. Here is the waiting, which a file does not need.
"""

import collections
import math
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoo.data.table import UNLABELLED, SignalTable
from zoo.readers.tables.columns.vocabulary import match_truth_name
from zoo.readers.tables.incremental.json_rows import UnknownFields
from zoo.readers.tables.incremental.message_clock import time_index
from zoo.readers.tables.incremental.records import Skip, reading_of
from zoo.readers.tables.incremental.scans import Row, Rule, Scans
from zoo.readers.tables.limits import MAX_SIGNALS
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.time.timestamps import SECOND
from zoo.utils.text import find_name, quote

SETTLING_SECONDS = 3.0
_GRACE_SECONDS = 1.0  # How long a sample waits for earlier ones of other tags.
_MOST_OPEN_SECONDS = 5.0
_MOST_WAITING = 2 * MAX_SIGNALS
_SETTLING_ROUNDS = 100


class Sample(NamedTuple):
    """`time` is in nanoseconds since 1970. A `value` of None or NaN is a bad sample."""

    tag: str
    time: int
    value: float | None
    asset: str | None = None
    label: int = UNLABELLED


class Assembler:
    """`add` samples, then `take` rows. Call `take` when nothing came, too: waiting ends rows.

    Unless the signals are given, they are the tags that had a number by the time that one has come
    twice and no new one has for `settle` seconds.

    Attributes:
      zoned: Whether times are in UTC.
      stamped: Whether times are those of arrival.
      labelled: Whether tables have labels.
    """

    def __init__(
        self,
        options: TableOptions,
        signals: tuple[str, ...] | None,
        skip: Skip,
        source: str,
        *,
        holds: bool = False,
        settle: float = SETTLING_SECONDS,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        """With `holds`, the source reports every change, so no value is ever overdue."""
        self.signals = signals or options.signals or None
        self.zoned, self.stamped, self.labelled = True, False, False
        self._options, self._skip, self._source = options, skip, source
        self._holds, self._settle, self._now = holds, settle, now
        self._strangers = UnknownFields(source)
        self._scans: dict[str | None, Scans] = collections.defaultdict(Scans)
        self._waiting: list[tuple[Sample, float]] = []
        self._touched: dict[str | None, float] = {}

    def state(self) -> dict[str, Any]:
        """JSON, for `restore`, with all that was added and not yet taken."""
        return {
            "signals": self.signals and list(self.signals),
            "kind": [self.zoned, self.stamped, self.labelled],
            "waiting": [list(sample) for sample, _ in self._waiting],
            "scans": [[asset, _copied(vars(scans))] for asset, scans in self._scans.items()],
        }

    def restore(self, state: dict[str, Any] | None) -> None:
        if state:
            self.signals = self.signals or tuple(state["signals"] or ()) or None
            self.zoned, self.stamped, self.labelled = state["kind"]
            self._waiting = [(Sample(*sample), 0.0) for sample in state["waiting"]]
            self._scans |= {asset: Scans(**_copied(scans)) for asset, scans in state["scans"]}
            self.wait_anew()

    def wait_anew(self) -> None:
        """For when the source was away: what it has kept may yet complete the open rows."""
        now = self._now()
        self._waiting = [(sample, now) for sample, _ in self._waiting]
        self._touched = {asset: now for asset, scans in self._scans.items() if scans.members}

    def hold(self, tag: str, value: float | None, asset: str | None = None) -> None:
        """A value of unknown age, as on subscribing. It makes no row, and stands in the next."""
        values, signals = self._scans[asset].values, self.signals
        if signals and (found := find_name(signals, tag)) is not None:
            values[signals[found]] = self._reading(value)
        elif not signals and len(values) < MAX_SIGNALS and self._is_wanted(tag):
            values[tag] = self._reading(value)

    def add(self, samples: Iterable[Sample]) -> None:
        now = self._now()
        self._waiting += [
            (sample._replace(value=self._reading(sample.value)), now)
            for sample in samples
            if self._is_wanted(sample.tag)
        ]

    def _is_wanted(self, tag: str) -> bool:
        is_truth = match_truth_name(tag) is not None or tag == self._options.label_column
        return not is_truth and find_name(self._options.ignore, tag) is None

    def _reading(self, value: float | None) -> float | None:
        reading = reading_of(value, self._options)
        return None if math.isnan(reading) else reading

    def take(self, flush: bool = False) -> SignalTable | None:
        """The rows that are finished, or with `flush` all of them."""
        if self.signals is None and not self._settled(flush):
            return None
        assert self.signals
        rule, now = Rule(self.signals, self.stamped, self._holds), self._now()
        rows: list[tuple[str | None, Row]] = []
        for sample, arrived in self._ripe(flush):
            rows += [(sample.asset, row) for row in self._place(rule, sample)]
            self._touched[sample.asset] = arrived
        busy = {sample.asset for sample, _ in self._waiting}
        for asset, touched in list(self._touched.items()):
            scans = self._scans[asset]
            pause = math.inf if scans.whole > 1 or scans.leader() else scans.pause / SECOND
            is_over = now - touched >= min(max(pause, _GRACE_SECONDS), _MOST_OPEN_SECONDS)
            if flush or not scans.members or (is_over and asset not in busy):
                rows += [(asset, row) for row in scans.close(rule)]
                del self._touched[asset]
        return self._table(self.signals, rows) if rows else None

    def _settled(self, flush: bool) -> bool:
        good = [(s, at) for s, at in self._waiting if s.value is not None]
        firsts = {sample.tag: (sample.time, at) for sample, at in reversed(good)}
        is_full = len(self._waiting) > _MOST_WAITING
        if not firsts:
            del self._waiting[:-_MOST_WAITING]
            return False
        rounds = max(collections.Counter((s.asset, s.tag) for s, _ in good).values())
        waited = self._now() - max(at for _, at in firsts.values())
        if rounds >= _SETTLING_ROUNDS:  # A backlog shows at once what waiting would.
            waited = max(waited, (good[-1][0].time - max(t for t, _ in firsts.values())) / SECOND)
        if not (flush or is_full or (rounds > 1 and waited >= self._settle)):
            return False
        held = (t for s in self._scans.values() for t, v in s.values.items() if v is not None)
        self.signals = tuple(dict.fromkeys([*(s.tag for s, _ in good), *held]))[:MAX_SIGNALS]
        return True

    def _ripe(self, flush: bool) -> list[tuple[Sample, float]]:
        """Takes the samples that no other should come before any more, in time order."""
        signals, now = self.signals or (), self._now()
        names, known = set(signals), []
        for sample, arrived in self._waiting:
            if sample.tag in names:
                known.append((sample, arrived))
            elif (found := find_name(signals, sample.tag)) is not None:
                known.append((sample._replace(tag=signals[found]), arrived))
            elif sample.value is not None and not self._options.signals:
                self._strangers.meet([sample.tag])
        latest: dict[str | None, dict[str, int]] = {}
        until: dict[str | None, float] = collections.defaultdict(lambda: -math.inf)
        for i, (sample, arrived) in enumerate(known):
            if sample.asset not in latest:
                latest[sample.asset] = dict(self._scans[sample.asset].times)
            times = latest[sample.asset]
            times[sample.tag] = max(sample.time, times.get(sample.tag, sample.time))
            is_due = now - arrived >= _GRACE_SECONDS or len(known) - i > _MOST_WAITING
            if flush or is_due or self.stamped:
                until[sample.asset] = max(until[sample.asset], sample.time)
        for asset, times in latest.items():
            if len(times) >= len(signals):
                until[asset] = max(until[asset], min(times.values()))
        self._waiting = [entry for entry in known if entry[0].time > until[entry[0].asset]]
        ripe = (entry for entry in known if entry[0].time <= until[entry[0].asset])
        return sorted(ripe, key=lambda entry: entry[0].time)

    def _place(self, rule: Rule, sample: Sample) -> list[Row]:
        tag, moment, value, asset, label = sample
        scans = self._scans[asset]
        own = scans.times.get(tag)
        if own == moment and scans.values[tag] == value:
            self._skip("repeated", self._describe(sample, "came twice"))
        elif own is not None and moment < own:
            self._skip("late", self._describe(sample, "is older than its last sample"))
        elif scans.time is None or moment >= scans.time - bool(scans.members) * scans.pause:
            return scans.add(rule, tag, moment, value, label)
        else:  # It may be the only word of a change.
            scans.values[tag], scans.times[tag] = value, moment
            scans.steps.pop(tag, None)
            self._skip("late", self._describe(sample, "missed its row, and counts from the next"))
        return []

    def _describe(self, sample: Sample, what: str) -> str:
        moment = pd.Timestamp(sample.time, tz="UTC" if self.zoned else None).isoformat()
        return f"{self._source}: {quote(sample.tag)} at {moment} {what}"

    def _table(self, signals: tuple[str, ...], rows: list[tuple[str | None, Row]]) -> SignalTable:
        assets = np.array([asset for asset, _ in rows], object)
        return SignalTable(
            signals,
            np.array([row.values for _, row in rows], np.float64),
            time_index([row.time for _, row in rows], self.zoned),
            np.array([row.label for _, row in rows], np.int8) if self.labelled else None,
            source=self._source,
            assets=None if assets[0] is None else assets,
            asset_column=self._options.asset_column,
        )


def _copied(fields: dict[str, Any]) -> dict[str, Any]:
    """`Scans` replaces its lists, and changes only its dicts in place."""
    return {name: dict(v) if isinstance(v, dict) else v for name, v in fields.items()}
