"""Numbers and times as a reader wants to see them."""

import dataclasses
import math

import pandas as pd

MISSING = "\N{EN DASH}"
_MILLISECONDS = {"d": 86_400_000, "h": 3_600_000, "min": 60_000, "s": 1000}


def thousands(count: int) -> str:
    return f"{count:,}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float | None) -> str:
    """Never rounds a few rows to none, or most rows to all."""
    if share is None or math.isnan(share):
        return MISSING
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def number(value: float | None, spread: float = 0.0) -> str:
    """Three digits, or as many as tell apart values that lie `spread` from each other."""
    if value is None or not math.isfinite(value):
        return MISSING
    digits = 3
    if 0 < spread < abs(value):
        digits += round(math.log10(abs(value) / spread))
    if 1 <= abs(value) < 1e9:
        digits = max(digits, len(str(round(abs(value)))))
    return f"{value:,.{min(digits, 15)}g}"


def duration(milliseconds: float) -> str:
    """The two largest units, as in `3 h 20 min`."""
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


def minutes(count: float | None) -> str:
    """Returns a number of minutes as a `duration`."""
    if count is None:
        return MISSING
    return duration(60_000 * count) if count else "0 min"


@dataclasses.dataclass(frozen=True)
class Axis:
    """What a position means: milliseconds since 1970 if `timed`, else a row number from 1."""

    timed: bool = False
    zone: str = ""

    def place(self, position: float) -> str:
        if not self.timed:
            return f"row {round(position):,}"
        time = pd.Timestamp(round(position), unit="ms")
        return time.isoformat(" ", "milliseconds" if time.microsecond else "seconds")

    def length(self, distance: float) -> str:
        return duration(distance) if self.timed else counted(round(distance), "row")
