"""Makes rows of one asset's samples, taken in time order, by the rule that long-format files use.

A row is one scan. It ends when every signal is in it, before any comes again, or at a pause. It
has the time of its last sample. A signal with no sample in it keeps its last value; one that comes
at a steady step keeps it only until its next sample is due.
"""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from zoo.data.table import UNLABELLED
from zoo.readers.tables.time.timestamps import SECOND

_JITTER = 0.1
_KEPT_STEPS = 15
_FEWEST_STEADY_STEPS = 4
_SHORT_PAUSE = SECOND // 20  # Sensors that are polled one by one lie this far apart.
_FIRST_PAUSE = SECOND // 2  # Before any step is known.
_KEPT_ROUNDS = 5


class Row(NamedTuple):
    time: int
    values: list[float]
    label: int


class Rule(NamedTuple):
    """`stamped`: times are those of arrival. `holds`: the source reports every change."""

    signals: Sequence[str]
    stamped: bool
    holds: bool


@dataclasses.dataclass
class Scans:
    """Its fields are JSON. Times are nanoseconds, and None is a missing value.

    Attributes:
      values, times, steps: By signal: the last value, its time, and the last steps.
      members: The signals in the open row, in order, and whether each sample was good.
      time: Of the open row, or else of the last one.
      label: Of the open row.
      pause: What ends the open row.
      whole: How many rows in a row had every signal, up to a few.
      leaders: For the last few rows, the signal that began it, if it was such a round.
    """

    values: dict[str, float | None] = dataclasses.field(default_factory=dict)
    times: dict[str, int] = dataclasses.field(default_factory=dict)
    steps: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    members: dict[str, bool] = dataclasses.field(default_factory=dict)
    time: int | None = None
    label: int = UNLABELLED
    pause: float = _FIRST_PAUSE
    whole: int = 0
    leaders: list[str | None] = dataclasses.field(default_factory=list)

    def add(self, rule: Rule, tag: str, time: int, value: float | None, label: int) -> list[Row]:
        """The rows that this sample ends."""
        rows = self.close(rule) if self._ends_before(rule, tag, time) else []
        if tag in self.times and time > self.times[tag]:
            self.steps[tag] = [*self.steps.get(tag, []), time - self.times[tag]][-_KEPT_STEPS:]
        if not self.members:
            self.pause = self._pause(rule)
        self.values[tag], self.times[tag] = value, time
        self.members[tag] = value is not None
        self.time = time if self.time is None else max(time, self.time)
        self.label = max(self.label, label)
        return rows + self.close(rule) if len(self.members) == len(rule.signals) else rows

    def close(self, rule: Rule) -> list[Row]:
        """Ends the open row. Bad samples alone end a hold, but make no row."""
        if not self.members or self.time is None:
            return []
        values = [self._value(rule, tag, self.time) for tag in rule.signals]
        rows = [Row(self.time, values, self.label)] if any(self.members.values()) else []
        is_round = len({self.times[tag] for tag in self.members}) == len(rule.signals)
        leader = next(iter(self.members)) if is_round else None
        self.leaders = [*self.leaders, leader][-_KEPT_ROUNDS:]
        is_whole = len(self.members) == len(rule.signals)
        self.whole = min(self.whole + 1, _KEPT_ROUNDS) if is_whole else 0
        self.members, self.label = {}, UNLABELLED
        return rows

    def leader(self) -> str | None:
        """The signal that begins each round, if all signals come in rounds, one after another."""
        return next((t for t in self.leaders if 2 * self.leaders.count(t) > _KEPT_ROUNDS), None)

    def _ends_before(self, rule: Rule, tag: str, time: int) -> bool:
        if tag in self.members or self.time is None:
            return True
        gap = time - self.time
        if leader := self.leader():  # The sender and the network make pauses, too.
            return tag == leader or (not rule.stamped and gap > max(self.pause, _SHORT_PAUSE))
        return gap > self.pause

    def _pause(self, rule: Rule) -> float:
        if not self.steps:
            return _FIRST_PAUSE
        step = min(map(statistics.median_low, self.steps.values()))
        return max(_JITTER * step, _SHORT_PAUSE if rule.stamped else min(_SHORT_PAUSE, step / 2))

    def _value(self, rule: Rule, tag: str, time: int) -> float:
        value, steps = self.values.get(tag), self.steps.get(tag, [])
        if value is None:
            return math.nan
        if rule.holds or tag in self.members or len(steps) < _FEWEST_STEADY_STEPS:
            return value
        usual = statistics.median_low(steps)
        is_steady = 2 * sum(abs(step - usual) <= _JITTER * usual for step in steps) > len(steps)
        due = 1.5 * usual + SECOND if rule.stamped else (1 - _JITTER) * usual
        return math.nan if is_steady and time - self.times[tag] >= due else value
