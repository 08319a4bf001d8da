"""Writes the sentence that describes a finding, in its signal's own units."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.findings.classification import DEVIATIONS, Kind
from zoo.findings.profile import Profile
from zoo.findings.rows import NO_SIGNAL

# Each unit's length in seconds, and the count from which the next unit takes over.
_TIME_UNITS = {"second": (1, 60), "minute": (60, 120), "hour": (3600, 72), "day": (86400, math.inf)}
# A fault that showed for this share of its interval is described as continuous.
_CONTINUOUS_SHARE = 0.8

_TABLE_PHRASES = {
    Kind.ANOMALY: "The readings were unusual",
    Kind.FROZEN: "All readings were frozen",
    Kind.CHANGE: "The readings changed",
    Kind.REVIEW: "Rows were left for review",
}
_CAMERA_PHRASES = _TABLE_PHRASES | {
    Kind.ANOMALY: "The images were unusual",
    Kind.FROZEN: "The camera was frozen",
    Kind.BLACK: "The camera was black",
    Kind.REVIEW: "Images were left for review",
}
_EXPLANATIONS = {
    Kind.CHANGE: ", which was learned as the new normal",
    Kind.REVIEW: ": they were neither clearly normal nor clearly anomalous, or could not be judged",
}


class Schema(NamedTuple):
    """What a sentence or a chart needs to know about the columns of the data and of its scores.

    Attributes:
      names: The signals' names. Images have none.
      units: The unit of each signal that has one, by name.
      has_times: Whether the samples have times.
      timezone: "UTC", or None for times without a zone.
      has_expected: Whether the detector gives expected values, and not only limits.
    """

    names: tuple[str, ...]
    units: Mapping[str, str]
    has_times: bool
    timezone: str | None
    has_expected: bool = True

    def split_unit(self, signal: int) -> tuple[str, str]:
        """Returns a signal's name and its unit apart, as `("Power", "kW")` for `Power [kW]`."""
        name = self.names[signal]
        unit = self.units.get(name, "")
        return name.removesuffix(f"({unit})").removesuffix(f"[{unit}]").strip() or name, unit

    def format_position(self, row: int, time: int, time_step: float) -> str:
        """Formats a sample's time, or its row number if there are no times.

        Args:
          row: The sample's row number.
          time: Its time, in nanoseconds since 1970.
          time_step: The usual time between rows, in nanoseconds. Under a minute, seconds are shown.
        """
        if not self.has_times:
            return f"{'row' if self.names else 'frame'} {row:,}"
        return pd.Timestamp(time).isoformat(" ", "minutes" if time_step >= 60e9 else "seconds")


def describe_finding(finding: np.void, schema: Schema, profile: Profile) -> str:
    """Returns the sentence for one record of `INTERVAL_DTYPE`, without a full stop."""
    what, amount, ending = _describe_fault(finding, schema, profile)
    ending += _describe_correlated(finding, schema)
    is_instant = finding["kind"] in (Kind.FALL, Kind.WILD) and finding["rows"] == 1
    is_instant |= finding["kind"] == Kind.CHANGE
    length = "" if is_instant else _describe_length(finding, schema)
    if finding["count"] == 1:
        return what + length + ending
    step = profile.time_step
    first = schema.format_position(finding["group_first_row"], finding["group_start"], step)
    last = schema.format_position(finding["group_last_row"], finding["group_end"], step)
    worst = f", at worst{' by' + amount if amount else ''}{length}" if amount or length else ""
    times = "twice" if finding["count"] == 2 else f"{finding['count']:,} times"
    return f"{what} {times} between {first} and {last}{worst}{ending}"


def _describe_correlated(finding: np.void, schema: Schema) -> str:
    """Names the signals that failed together with the finding's signal, if any did."""
    count = finding["correlated_count"]
    names = [schema.split_unit(signal)[0] for signal in finding["correlated"][:count]]
    if count > len(names):
        names.append(f"{count - len(names):,} more")
    if len(names) > 1:
        names = [", ".join(names[:-1]), names[-1]]
    return f", together with {' and '.join(names)}" if names else ""


def _describe_fault(finding: np.void, schema: Schema, profile: Profile) -> tuple[str, str, str]:
    """Returns what happened, by how much, and a closing explanation.

    For a single interval the first part includes the amount. A group states it later.
    """
    kind, signal, is_single = Kind(finding["kind"]), int(finding["signal"]), finding["count"] == 1
    if signal == NO_SIGNAL:
        phrases = _TABLE_PHRASES if schema.names else _CAMERA_PHRASES
        return phrases[kind], "", _EXPLANATIONS.get(kind, "")
    name, unit = schema.split_unit(signal)
    deviation, value = finding["deviation"], finding["value"]
    is_counter = profile.is_counter[signal]

    def format_value(number: float, digits: int) -> str:
        # Formatting twice rounds to `digits` and still writes an everyday size without an exponent.
        return f" {float(f'{number:.{digits}g}'):,.12g}{f' {unit}' if unit else ''}"

    def add_amount(what: str, amount: str, ending: str = "") -> tuple[str, str, str]:
        return f"{what} by{amount}" if is_single and amount else what, amount, ending

    amount = format_value(abs(deviation), 2) if math.isfinite(deviation) else ""
    if kind in DEVIATIONS:
        reference = "expected"
        # Limits may shift away from a lasting fault, as AID's do, so their middle overstates it.
        if not schema.has_expected and finding["exceedance"] > 0:
            amount, reference = format_value(finding["exceedance"], 2), "its limit"
        if is_counter:
            side = "less" if kind == Kind.LOW else "more"
            return add_amount(f"{name} rose {side} than {reference}", f"{amount} per row")
        side = "below" if kind == Kind.LOW else "above"
        return f"{name} was{amount if is_single else ''} {side} {reference}", amount, ""
    if kind == Kind.FALL:
        return add_amount(f"The counter {name} fell", format_value(-value, 3))
    if kind == Kind.CHANGE:
        verb = ("rose" if deviation > 0 else "fell") if amount and not is_counter else "changed"
        return add_amount(f"{name} {verb}", amount, _EXPLANATIONS[kind])
    if kind == Kind.REVIEW:
        ending = f": {name} was outside the conditions that were learned"
        if math.isfinite(value) and not is_counter:
            ending += f", at about{format_value(value, 3)}"
        return _TABLE_PHRASES[kind], "", ending
    reading = format_value(value, 6)
    if not is_single:
        phrases = {Kind.FROZEN: "was frozen", Kind.WILD: "had a wild value"}
    elif is_counter:
        phrases = {Kind.WILD: f"jumped by{reading}"}
    else:
        phrases = {
            Kind.FROZEN: f"was frozen at{reading}",
            Kind.WILD: f"had the wild value{reading}",
        }
    return f"{name} {phrases.get(kind, 'was unusual')}", "", ""


def _describe_length(finding: np.void, schema: Schema) -> str:
    """Says for how long the fault showed and, if it came and went, within what span."""
    if finding["duration"] > 0:
        active = finding["duration"]
        span = finding["end"] - finding["start"] + active / finding["rows"]
        active_text, span_text = _format_duration(active), _format_duration(span)
    else:
        active, span = finding["rows"], finding["last_row"] - finding["first_row"] + 1
        noun = "row" if schema.names else "frame"
        active_text, span_text = _format_count(active, noun), _format_count(span, noun)
    if finding["kind"] == Kind.FALL:
        return f" in each of {finding['rows']:,} rows within {span_text}"
    if active >= _CONTINUOUS_SHARE * span or active_text == span_text:
        return f" for {span_text}"
    return f" for {active_text} within {span_text}"


def _format_duration(nanoseconds: float) -> str:
    seconds = nanoseconds / 1e9
    noun = next(noun for noun, (size, limit) in _TIME_UNITS.items() if seconds < limit * size)
    count = seconds / _TIME_UNITS[noun][0]
    return _format_count(float(f"{count:.2g}") if count < 10 else round(count), noun)


def _format_count(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"
