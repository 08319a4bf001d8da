"""Formats numbers and times for a reader."""

import math
from typing import NamedTuple, Self

import pandas as pd

MISSING = "\N{EN DASH}"
_MILLISECONDS = {"d": 86_400_000, "h": 3_600_000, "min": 60_000, "s": 1000}


def format_thousands(count: int) -> str:
    """Formats an integer with thousands separators."""
    return f"{count:,}"


def format_count(count: int, noun: str) -> str:
    """Formats a count with its noun in the singular or the plural, as in `1,200 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_percent(share: float | None) -> str:
    """Formats a share as a percentage that never rounds a few rows to none, or most to all."""
    if share is None or math.isnan(share):
        return MISSING
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def format_number(value: float | None, spread: float = 0.0) -> str:
    """Formats a number to three significant digits, or as a dash if it is missing or infinite.

    Args:
      value: The number.
      spread: How far apart the values lie that a reader will compare. Digits are added to tell
        them apart.

    Example:
      >>> format_number(1234.5678), format_number(4e7 + 0.125, spread=0.2)
      ('1,235', '40,000,000.125')
    """
    if value is None or not math.isfinite(value):
        return MISSING
    digits = 3
    if 0 < spread < abs(value):
        digits += round(math.log10(abs(value) / spread))
    if 1 <= abs(value) < 1e9:
        digits = max(digits, len(str(round(abs(value)))))
    return f"{value:,.{min(digits, 15)}g}"


def format_duration(milliseconds: float) -> str:
    """Formats a duration in its two largest units, as in `3 h 20 min`."""
    if milliseconds < 1000:
        return f"{milliseconds:.3g} ms"
    if milliseconds < 60_000:
        return f"{milliseconds / 1000:.3g} s"
    rest = round(milliseconds)
    parts: list[tuple[int, str]] = []
    for unit, size in _MILLISECONDS.items():
        count, rest = divmod(rest, size)
        if count or parts:
            parts.append((count, unit))
    return " ".join(f"{count:,} {unit}" for count, unit in parts[:2] if count)


def format_minutes(count: float | None) -> str:
    """Formats a number of minutes as a duration, or None as a dash."""
    if count is None:
        return MISSING
    return format_duration(60_000 * count) if count else "0 min"


class Axis(NamedTuple):
    """The horizontal axis of a report, which gives meaning to a sample's position.

    Attributes:
      has_times: If true, a position is milliseconds since 1970. Else it is a row number from 1.
      timezone: "UTC", or "" for times without a zone.
    """

    has_times: bool = False
    timezone: str = ""

    @classmethod
    def from_times(cls, times: pd.DatetimeIndex | None) -> Self:
        """Returns the axis for samples with these times, or with none."""
        return cls(times is not None, "" if times is None or times.tz is None else "UTC")

    def format_position(self, position: float) -> str:
        """Formats a position as a time or as a row number."""
        if not self.has_times:
            return f"row {round(position):,}"
        time = pd.Timestamp(round(position), unit="ms")
        return time.isoformat(" ", "milliseconds" if time.microsecond else "seconds")

    def format_length(self, length: float) -> str:
        """Formats the distance between two positions as a duration or as a number of rows."""
        return format_duration(length) if self.has_times else format_count(round(length), "row")
