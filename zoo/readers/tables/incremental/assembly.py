"""Assembles samples of single tags into rows, as they arrive.

`scans` has the rule for what makes a row. This module adds the buffering that a whole file does
not need: it waits to see which tags there are, and for samples that arrive out of time order.
"""

import collections
import copy
import math
import time
from collections.abc import Iterable

import pandas as pd

from zoo.data.nanoseconds import SECOND
from zoo.data.table import SignalTable
from zoo.readers.tables.incremental.context import ParseContext, Row
from zoo.readers.tables.incremental.records import parse_reading
from zoo.readers.tables.incremental.scans import Sample, ScanRule, ScanState
from zoo.readers.tables.limits import MAX_SIGNALS
from zoo.utils.files import JsonDict
from zoo.utils.text import find_name, quote

SETTLING_SECONDS = 3.0  # The default wait for further tags before the signals are fixed.
_GRACE_SECONDS = 1.0  # A sample waits this long for earlier samples of other tags.
_MAX_OPEN_SECONDS = 5.0  # An incomplete scan waits this long at most.
_MAX_BUFFERED = 2 * MAX_SIGNALS
_BACKLOG_SCANS = 100


class RowAssembler:
    """Buffers the samples that `add` gives it, and hands out complete rows through `pop_rows`.

    Attributes:
      signals: The signals of a row. Unless they are given, this is empty until some tag has come
        twice and no new tag has come for `settle` seconds. It then holds the tags with a number.
      is_utc: Whether the samples' times are in UTC. The caller sets this and the next two.
      uses_arrival_times: Whether the samples' times are those of their arrival.
      has_labels: Whether the tables get labels.
    """

    def __init__(
        self,
        context: ParseContext,
        saved: JsonDict | None = None,
        settle: float = SETTLING_SECONDS,
        reports_changes: bool = False,
    ) -> None:
        """Makes an assembler.

        Args:
          context: The source's settings.
          saved: The result of `to_json`, to continue from.
          settle: Seconds to wait for further tags before the signals are fixed.
          reports_changes: Whether the source reports every change, so that a value holds for ever.
        """
        self._context, self._settle, self._reports_changes = context, settle, reports_changes
        saved = saved or {"signals": None, "kind": [True, False, False], "waiting": [], "scans": []}
        self.signals = context.given_signals or tuple(saved["signals"] or ())
        self.is_utc, self.uses_arrival_times, self.has_labels = saved["kind"]
        self._scans: dict[str | None, ScanState] = collections.defaultdict(ScanState)
        self._scans |= {asset: ScanState(**_copy_fields(scan)) for asset, scan in saved["scans"]}
        # Each sample is buffered with its arrival on the monotonic clock.
        self._buffer = [(Sample(*sample), 0.0) for sample in saved["waiting"]]
        self.reset_timeouts()

    def to_json(self) -> JsonDict:
        """Returns the state from which a new assembler continues, with the buffered samples."""
        return {
            "signals": list(self.signals) or None,
            "kind": [self.is_utc, self.uses_arrival_times, self.has_labels],
            "waiting": [list(sample) for sample, _ in self._buffer],
            "scans": [[asset, _copy_fields(vars(scan))] for asset, scan in self._scans.items()],
        }

    def reset_timeouts(self) -> None:
        """Restarts every wait. After an outage, the source's backlog may complete open scans."""
        now = time.monotonic()
        self._buffer = [(sample, now) for sample, _ in self._buffer]
        self._last_arrivals = {asset: now for asset, scan in self._scans.items() if scan.members}

    def hold(self, tag: str, value: float | None, asset: str | None = None) -> None:
        """Sets a value of unknown age, as on subscribing. It makes no row, but fills later ones."""
        values = self._scans[asset].values
        if (found := find_name(self.signals, tag)) is not None:
            values[self.signals[found]] = self._clean_value(value)
        elif not self.signals and len(values) < MAX_SIGNALS and self._context.may_be_signal(tag):
            values[tag] = self._clean_value(value)

    def add(self, samples: Iterable[Sample]) -> None:
        """Buffers samples that have just arrived, in any order of time."""
        now = time.monotonic()
        self._buffer += [
            (sample._replace(value=self._clean_value(sample.value)), now)
            for sample in samples
            if self._context.may_be_signal(sample.tag)
        ]

    def pop_rows(self, flush: bool = False) -> SignalTable | None:
        """Returns the complete rows, or None. Call it even if nothing came: a timeout ends a row.

        Args:
          flush: Whether to end all waiting, and return the incomplete rows too.
        """
        self.signals = self.signals or self._infer_signals(flush)
        if not self.signals:
            return None
        rule = ScanRule(self.signals, self.uses_arrival_times, self._reports_changes)
        rows, now = [], time.monotonic()
        for sample, arrival in self._pop_ready_samples(flush):
            rows += self._add_to_scan(rule, sample)
            self._last_arrivals[sample.asset] = arrival
        buffered_assets = {sample.asset for sample, _ in self._buffer}
        for asset, arrival in list(self._last_arrivals.items()):
            scan = self._scans[asset]
            # If scans are usually complete, the rest of this one is worth the longest wait.
            pause = math.inf if scan.whole > 1 or scan.first_tag else scan.pause / SECOND
            has_timed_out = now - arrival >= min(max(pause, _GRACE_SECONDS), _MAX_OPEN_SECONDS)
            if flush or not scan.members or (has_timed_out and asset not in buffered_assets):
                rows += scan.close(rule, asset)
                del self._last_arrivals[asset]
        if not rows:
            return None
        return self._context.make_table(self.signals, rows, self.is_utc, self.has_labels)

    def _clean_value(self, value: float | None) -> float | None:
        """Returns None for a missing value, since JSON has no NaN."""
        reading = parse_reading(value, self._context.options)
        return None if math.isnan(reading) else reading

    def _infer_signals(self, flush: bool) -> tuple[str, ...]:
        """Returns the tags that have had a number, or nothing if more tags may still come."""
        good = [(sample, arrival) for sample, arrival in self._buffer if sample.value is not None]
        if not good:
            del self._buffer[:-_MAX_BUFFERED]
            return ()
        firsts = {sample.tag: (sample.time, arrival) for sample, arrival in reversed(good)}
        first_times, first_arrivals = zip(*firsts.values(), strict=True)
        scans = max(collections.Counter((s.asset, s.tag) for s, _ in good).values())
        waited = time.monotonic() - max(first_arrivals)
        if scans >= _BACKLOG_SCANS:  # A backlog shows at once what waiting would show.
            waited = max(waited, (good[-1][0].time - max(first_times)) / SECOND)
        is_full = len(self._buffer) > _MAX_BUFFERED
        if not (flush or is_full or (scans > 1 and waited >= self._settle)):
            return ()
        held = (t for s in self._scans.values() for t, v in s.values.items() if v is not None)
        return tuple(dict.fromkeys([*(sample.tag for sample, _ in good), *held]))[:MAX_SIGNALS]

    def _pop_ready_samples(self, flush: bool) -> list[tuple[Sample, float]]:
        """Removes and returns, in time order, the samples that no other should still precede."""
        names, known, now = set(self.signals), [], time.monotonic()
        for sample, arrival in self._buffer:
            if sample.tag in names:
                known.append((sample, arrival))
            elif (found := find_name(self.signals, sample.tag)) is not None:
                known.append((sample._replace(tag=self.signals[found]), arrival))
            elif sample.value is not None and not self._context.options.signals:
                self._context.warn_of_unused([sample.tag])
        # An asset's samples are ready up to its watermark: the time that all of its signals have
        # reached, or the time of a sample that may wait no longer.
        latest: dict[str | None, dict[str, int]] = {}
        watermarks: dict[str | None, float] = collections.defaultdict(lambda: -math.inf)
        for i, (sample, arrival) in enumerate(known):
            if sample.asset not in latest:
                latest[sample.asset] = dict(self._scans[sample.asset].times)
            times = latest[sample.asset]
            times[sample.tag] = max(sample.time, times.get(sample.tag, sample.time))
            is_due = now - arrival >= _GRACE_SECONDS or len(known) - i > _MAX_BUFFERED
            if flush or is_due or self.uses_arrival_times:
                watermarks[sample.asset] = max(watermarks[sample.asset], sample.time)
        for asset, times in latest.items():
            if len(times) >= len(self.signals):
                watermarks[asset] = max(watermarks[asset], min(times.values()))
        self._buffer = [(s, arrival) for s, arrival in known if s.time > watermarks[s.asset]]
        ready = ((s, arrival) for s, arrival in known if s.time <= watermarks[s.asset])
        return sorted(ready, key=lambda entry: entry[0].time)

    def _add_to_scan(self, rule: ScanRule, sample: Sample) -> list[Row]:
        tag, scan = sample.tag, self._scans[sample.asset]
        previous_time = scan.times.get(tag)
        if previous_time == sample.time and scan.values[tag] == sample.value:
            kind, reason = "repeated", "came twice"
        elif previous_time is not None and sample.time < previous_time:
            kind, reason = "late", "is older than its last sample"
        elif scan.time is None or sample.time >= scan.time - bool(scan.members) * scan.pause:
            return scan.add(rule, sample)
        else:  # The value is kept, because it may be the only report of a change.
            scan.values[tag], scan.times[tag] = sample.value, sample.time
            scan.steps.pop(tag, None)
            kind, reason = "late", "missed its row, and counts from the next"
        timestamp = pd.Timestamp(sample.time, tz="UTC" if self.is_utc else None).isoformat()
        self._context.report(kind, f"{quote(tag)} at {timestamp} {reason}")
        return []


def _copy_fields(fields: JsonDict) -> JsonDict:
    # One level is deep enough: `ScanState` replaces the lists within its dicts.
    return {name: copy.copy(value) for name, value in fields.items()}
