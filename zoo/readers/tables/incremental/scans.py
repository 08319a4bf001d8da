"""Groups one asset's samples, taken in time order, into rows.

This is the rule of `zoo.readers.tables.long.alignment`, applied one sample at a time. A row is one
scan. It ends when every signal is in it, before any signal comes again, or at a pause, and it has
the time of its last sample. A signal with no sample in the scan keeps its last value. A signal that
comes at a steady step keeps it only until its next sample is due.
"""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from zoo.data.nanoseconds import SECOND
from zoo.data.table import UNLABELLED
from zoo.readers.tables.incremental.context import Row

_JITTER = 0.1  # A share of the step.
_KEPT_STEPS = 15
_MIN_STEADY_STEPS = 4
_SHORT_PAUSE = SECOND // 20  # Sensors that are polled one by one lie this far apart.
_INITIAL_PAUSE = SECOND // 2  # This applies until a step is known.
_KEPT_SCANS = 5


class Sample(NamedTuple):
    """One value of one tag. It is saved as a JSON array, so the order of the fields is fixed.

    Attributes:
      tag: The signal's name.
      time: Nanoseconds since 1970.
      value: The reading; None or NaN if the sample is bad.
      asset: The asset's name in a fleet, else None.
      label: 0, 1 or `UNLABELLED`.
    """

    tag: str
    time: int
    value: float | None
    asset: str | None = None
    label: int = UNLABELLED


class ScanRule(NamedTuple):
    """What the grouping depends on, besides the samples.

    Attributes:
      signals: The signals of a row, in order.
      uses_arrival_times: Whether samples have the time of their arrival, which jitters more.
      reports_changes: Whether the source reports every change, so that no value is ever overdue.
    """

    signals: Sequence[str]
    uses_arrival_times: bool
    reports_changes: bool


@dataclasses.dataclass
class ScanState:
    """One asset's open scan and recent history. The fields are saved as JSON keys.

    Times and durations are in nanoseconds.

    Attributes:
      values: Each signal's last value, or None if that was missing.
      times: The time of each signal's last sample.
      steps: The recent intervals between each signal's samples.
      members: The signals in the open scan, in order of time, and whether each sample was good.
      time: The time of the open scan, or else of the last one.
      label: The label of the open scan.
      pause: The gap that ends the open scan.
      whole: How many consecutive scans had every signal, counted up to a few.
      leaders: For each recent scan, its first signal if it had all signals, each at a time of its
        own; else None.
    """

    values: dict[str, float | None] = dataclasses.field(default_factory=dict)
    times: dict[str, int] = dataclasses.field(default_factory=dict)
    steps: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    members: dict[str, bool] = dataclasses.field(default_factory=dict)
    time: int | None = None
    label: int = UNLABELLED
    pause: float = _INITIAL_PAUSE
    whole: int = 0
    leaders: list[str | None] = dataclasses.field(default_factory=list)

    @property
    def first_tag(self) -> str | None:
        """The signal that begins each scan, if the signals are polled one after another."""
        return next((t for t in self.leaders if 2 * self.leaders.count(t) > _KEPT_SCANS), None)

    def add(self, rule: ScanRule, sample: Sample) -> list[Row]:
        """Adds a sample, and returns the rows that it ends: none, one or two."""
        tag, time, value, asset, label = sample
        rows = self.close(rule, asset) if self._starts_new_scan(rule, tag, time) else []
        if tag in self.times and time > self.times[tag]:
            self.steps[tag] = [*self.steps.get(tag, []), time - self.times[tag]][-_KEPT_STEPS:]
        if not self.members:
            self.pause = self._compute_pause(rule)
        self.values[tag], self.times[tag] = value, time
        self.members[tag] = value is not None
        self.time = time if self.time is None else max(time, self.time)
        self.label = max(self.label, label)
        return rows + self.close(rule, asset) if len(self.members) == len(rule.signals) else rows

    def close(self, rule: ScanRule, asset: str | None) -> list[Row]:
        """Ends the open scan and returns its row. A scan of only bad samples gives no row."""
        if not self.members or self.time is None:
            return []
        values = [self._get_value(rule, tag, self.time) for tag in rule.signals]
        rows = [Row(self.time, values, self.label, asset)] if any(self.members.values()) else []
        is_sequential = len({self.times[tag] for tag in self.members}) == len(rule.signals)
        first_tag = next(iter(self.members)) if is_sequential else None
        self.leaders = [*self.leaders, first_tag][-_KEPT_SCANS:]
        is_complete = len(self.members) == len(rule.signals)
        self.whole = min(self.whole + 1, _KEPT_SCANS) if is_complete else 0
        self.members, self.label = {}, UNLABELLED
        return rows

    def _starts_new_scan(self, rule: ScanRule, tag: str, time: int) -> bool:
        if tag in self.members or self.time is None:
            return True
        gap = time - self.time
        # The sender and the network cause pauses too, so a known order is the better evidence.
        if first_tag := self.first_tag:
            is_long_gap = not rule.uses_arrival_times and gap > max(self.pause, _SHORT_PAUSE)
            return tag == first_tag or is_long_gap
        return gap > self.pause

    def _compute_pause(self, rule: ScanRule) -> float:
        if not self.steps:
            return _INITIAL_PAUSE
        step = min(map(statistics.median_low, self.steps.values()))
        min_pause = _SHORT_PAUSE if rule.uses_arrival_times else min(_SHORT_PAUSE, step / 2)
        return max(_JITTER * step, min_pause)

    def _get_value(self, rule: ScanRule, tag: str, time: int) -> float:
        """Returns a signal's last value, or NaN if that is missing or overdue at `time`."""
        value, steps = self.values.get(tag), self.steps.get(tag, [])
        if value is None:
            return math.nan
        if rule.reports_changes or tag in self.members or len(steps) < _MIN_STEADY_STEPS:
            return value
        median = statistics.median_low(steps)
        is_steady = 2 * sum(abs(step - median) <= _JITTER * median for step in steps) > len(steps)
        max_age = 1.5 * median + SECOND if rule.uses_arrival_times else (1 - _JITTER) * median
        return math.nan if is_steady and time - self.times[tag] >= max_age else value
