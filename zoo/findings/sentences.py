"""A sentence for each finding, in its signal's own units."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.findings.classification import Kind
from zoo.findings.profile import Profile
from zoo.findings.rows import NO_SIGNAL

# Each unit of time serves up to so many of it.
_TIME_UNITS = (
    ("second", 1, 60),
    ("minute", 60, 120),
    ("hour", 3600, 72),
    ("day", 86400, math.inf),
)
_UNBROKEN_SHARE = 0.8


class Subject(NamedTuple):
    """What the findings are about.

    Attributes:
      names: The signals. Images have none.
      units: The unit of each signal that has one.
      timed: The samples have times.
      zone: "UTC", or None for times without a zone.
      has_expected: The detector says what it expected, and not only its limits.
    """

    names: tuple[str, ...]
    units: Mapping[str, str]
    timed: bool
    zone: str | None
    has_expected: bool = True

    def label(self, signal: int) -> tuple[str, str]:
        """Returns a signal's name without its unit, and the unit."""
        name = self.names[signal]
        unit = self.units.get(name, "")
        bare = name.removesuffix(f"({unit})").removesuffix(f"[{unit}]").strip()
        return bare or name, unit

    def place(self, row: int, tick: int, step: float) -> str:
        """Returns a time, as finely as rows `step` nanoseconds apart need, or else a row."""
        if not self.timed:
            return f"{'row' if self.names else 'frame'} {row:,}"
        return pd.Timestamp(tick).isoformat(" ", "minutes" if step >= 60e9 else "seconds")


def describe(finding: np.void, subject: Subject, profile: Profile) -> str:
    """Returns the sentence on one finding, without its full stop."""
    what, amount, reason = _clauses(finding, subject, profile)
    reason += _name_twins(finding, subject)
    is_brief = finding["kind"] in (Kind.FALL, Kind.WILD) and finding["rows"] == 1
    length = "" if is_brief or finding["kind"] == Kind.CHANGE else _length(finding, subject)
    if finding["count"] == 1:
        return what.format(amount) + length + reason
    first = subject.place(finding["group_first_row"], finding["group_start"], profile.step)
    last = subject.place(finding["group_last_row"], finding["group_end"], profile.step)
    worst = f", at worst{' by' + amount if amount else ''}{length}" if amount or length else ""
    times = "twice" if finding["count"] == 2 else f"{finding['count']:,} times"
    return f"{what.format('')} {times} between {first} and {last}{worst}{reason}"


def _name_twins(finding: np.void, subject: Subject) -> str:
    """Returns the words on the signals that failed with the finding's own, if any did."""
    names = [subject.label(twin)[0] for twin in finding["twins"][: finding["twin_count"]]]
    if unnamed := finding["twin_count"] - len(names):
        names.append(f"{unnamed:,} more")
    if len(names) > 1:
        names = [", ".join(names[:-1]), names[-1]]
    return f", together with {' and '.join(names)}" if names else ""


class _Clause(NamedTuple):
    """Words on either side of an amount, which a group's sentence leaves out."""

    before: str
    after: str = ""

    def format(self, amount: str) -> str:
        return self.before + amount + self.after


def _clauses(finding: np.void, subject: Subject, profile: Profile) -> tuple[_Clause, str, str]:
    """Returns what happened, by how much, and a closing explanation."""
    kind, signal = Kind(finding["kind"]), int(finding["signal"])
    if signal == NO_SIGNAL:
        words = _WITHOUT_SIGNAL if subject.names else _WITHOUT_SIGNAL | _OF_A_CAMERA
        return _Clause(words[kind]), "", _REASONS.get(kind, "")
    name, unit = subject.label(signal)
    unit = f" {unit}" if unit else ""
    deviation = finding["deviation"]
    amount = f" {_round(abs(deviation), 2)}{unit}" if math.isfinite(deviation) else ""
    reference = "expected"
    if kind in (Kind.LOW, Kind.HIGH) and not subject.has_expected and finding["beyond"] > 0:
        # Limits may lean against a lasting fault, as AID's do, so their middle would overstate it.
        amount, reference = f" {_round(finding['beyond'], 2)}{unit}", "its limit"
    value = f"{_round(finding['value'], 6)}{unit}"
    by = " by" if finding["count"] == 1 else ""
    is_counter = profile.is_counter[signal]
    if kind in (Kind.LOW, Kind.HIGH) and is_counter:
        side = "less" if kind == Kind.LOW else "more"
        return _Clause(f"{name} rose {side} than {reference}{by}"), f"{amount} a row", ""
    if kind in (Kind.LOW, Kind.HIGH):
        side = "below" if kind == Kind.LOW else "above"
        return _Clause(f"{name} was", f" {side} {reference}"), amount, ""
    if kind == Kind.FALL:
        return _Clause(f"The counter {name} fell{by}"), f" {_round(-finding['value'], 3)}{unit}", ""
    if kind == Kind.CHANGE:
        side = (" rose" if deviation > 0 else " fell") if amount and not is_counter else " changed"
        return _Clause(name + side + (by if amount else "")), amount, _REASONS[kind]
    if kind == Kind.REVIEW:
        reason = f": {name} was outside the conditions that were learned"
        known = math.isfinite(finding["value"]) and not is_counter
        about = f", at about {_round(finding['value'], 3)}{unit}" if known else ""
        return _Clause(_WITHOUT_SIGNAL[kind]), "", reason + about
    if finding["count"] > 1:
        words = {Kind.FROZEN: "was frozen", Kind.WILD: "had a wild value"}
    elif is_counter:
        words = {Kind.WILD: f"jumped by {value}"}
    else:
        words = {Kind.FROZEN: f"was frozen at {value}", Kind.WILD: f"had the wild value {value}"}
    return _Clause(f"{name} {words.get(kind, 'was unusual')}"), "", ""


_WITHOUT_SIGNAL = {
    Kind.ANOMALY: "The readings were unusual",
    Kind.FROZEN: "All readings were frozen",
    Kind.CHANGE: "The readings changed",
    Kind.REVIEW: "Rows were left for review",
}
_OF_A_CAMERA = {
    Kind.ANOMALY: "The images were unusual",
    Kind.FROZEN: "The camera was frozen",
    Kind.BLACK: "The camera was black",
    Kind.REVIEW: "Images were left for review",
}
_REASONS = {
    Kind.CHANGE: ", which was learned as the new normal",
    Kind.REVIEW: ": they were neither clearly normal nor clearly anomalous, or could not be judged",
}


def _length(finding: np.void, subject: Subject) -> str:
    if finding["time"] > 0:
        shown = finding["time"]
        whole = finding["end"] - finding["start"] + shown / finding["rows"]
        words = _duration(shown), _duration(whole)
    else:
        shown, whole = finding["rows"], finding["last_row"] - finding["first_row"] + 1
        noun = "row" if subject.names else "frame"
        words = _counted(shown, noun), _counted(whole, noun)
    if finding["kind"] == Kind.FALL:
        return f" in each of {finding['rows']:,} rows within {words[1]}"
    if shown >= _UNBROKEN_SHARE * whole or words[0] == words[1]:
        return f" for {words[1]}"
    return f" for {words[0]} within {words[1]}"


def _duration(nanoseconds: float) -> str:
    seconds = nanoseconds / 1e9
    noun, size = next((noun, size) for noun, size, most in _TIME_UNITS if seconds < most * size)
    count = seconds / size
    return _counted(float(f"{count:.2g}") if count < 10 else round(count), noun)


def _counted(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def _round(value: float, digits: int) -> str:
    """Returns so many significant digits, with no exponent for an everyday size."""
    return f"{float(f'{value:.{digits}g}'):,.12g}"
