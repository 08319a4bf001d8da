"""Parses cells as timestamps, in every date order that they allow."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zoo.data.nanoseconds import DAY, NO_TIME, SECOND
from zoo.readers.tables.arrays import Floats, Ints, Mask, strip_cells, to_mask, try_cast

DATE_ORDERS = ("dmy", "mdy", "ymd")

# These match the months in English, German, French and Spanish.
_MONTHS = (
    "jan.*|ene.*", "f[eé][bv].*", "m[aä]r.*|mrz", "a[pvb]r.*", "ma[iy]o?", "jun.*|juin",
    "jul.*|juil.*", "aug.*|ao[uû].*|ago.*", "sep.*", "o[ck]t.*", "nov.*", "d[eéi][cz].*",
)  # fmt: skip
_ZONE_HOURS = {
    "": 0, "z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_WORD = "[a-zäéû]{3,10}"
# The date order decides which of the fields a, b and c are the day, the month and the year.
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    rf"(?P<a>\d{{4}}|\d\d?|{_WORD})(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?"
    rf"(?P<b>\d\d?|{_WORD})(?:st|nd|rd|th)?[-/., ] ?(?P<c>\d{{4}}|\d\d?)\.?"
)
_TIME_OF_DAY = (
    r"(?P<hour>\d\d?)(?:[:.](?P<minute>\d\d?)(?:[:.](?P<second>\d\d?)"
    r"(?:[.,:](?P<fraction>\d+))?)?)? ?(?:(?P<half>[ap])\.? ?m\.?)?"
)
_ZONE = r"(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
_TIMESTAMP = rf"{_DATE}(?:(?:[t_:-]|,? +|,| at | - ){_TIME_OF_DAY} ?{_ZONE})?"
_COMPACT_DATE = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)"
_COMPACT_TIMESTAMP = _COMPACT_DATE + r"[t :_-]?(\d\d)(\d\d)"
# These rewrite rarer forms into those of _TIMESTAMP. They are valid for both `re` and Arrow's RE2.
_REWRITES = (
    ("[ \u00a0\u202f]{2,}|[\u00a0\u202f]", " "),
    (r"^l?dt#", ""),  # IEC 61131
    (r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?(\d)", r"\1-\2-\3 \4"),
    (r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]", r"\1-\2-\3"),
    (r"^(?:[a-z]{3} )?([a-z]{3} \d\d?) (\d\d:\d\d:\d\d(?: [a-z]{3,4})?) (\d{4})$", r"\1 \3 \2"),
    (r"^(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?),? (\d+[-/.]\w+[-/.]\d+)$", r"\2 \1"),
    (r"([+-]\d\d:?\d\d) ?(?:\[.*\]|\(.*\)|[a-z_/]+)$", r"\1"),  # A zone's name after its offset
    (r" uhr$", ""),
    (r"(:\d\d) (?:- |to )\d.*:\d\d.*$", r"\1"),  # An interval is represented by its start.
    (r"([ t_]\d\d)-(\d\d)-(\d\d(?:[.,]\d+)?z?)$", r"\1:\2:\3"),
    (r"^(\d{4}-\d\d-\d\d)-(\d\d)-(\d\d)-(\d\d)$", r"\1 \2:\3:\4"),
    (r"^((?:19|20)\d\d-(?:0[1-9]|1[0-2]))$", r"\1-01"),
    (_COMPACT_TIMESTAMP + r"(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (_COMPACT_TIMESTAMP, r"\1-\2-\3 \4:\5"),
    (_COMPACT_DATE, r"\1-\2-\3"),
)
_LIKE_TIMESTAMP = re.compile(_TIMESTAMP)
_LIKE_TIME_OF_DAY = re.compile(rf"(?=\d\d?(:|\.\d\d\.)\d){_TIME_OF_DAY} ?{_ZONE}", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"[+-]?\d*[.,]?\d*")
_EXCEL_EPOCH_DAYS = 25569
_UNKNOWN = -99  # A field with this value fails every check of range.


class ParsedTimes(NamedTuple):
    """A column's times in several date orders.

    Attributes:
      by_order: Nanoseconds since 1970 in each order, with `NO_TIME` where a cell does not fit it.
      zoned: Which cells had a zone or an offset, and so were converted to UTC.
    """

    by_order: dict[str, Ints]
    zoned: Mask


def to_datetime_index(times: Ints, zone: str | datetime.tzinfo | None = None) -> pd.DatetimeIndex:
    """Converts nanoseconds since 1970 to an index, whose `zone` is UTC or None."""
    return pd.DatetimeIndex(times.view("datetime64[ns]")).tz_localize(zone)


def replace_all(cells: pa.Array, rewrites: Iterable[tuple[str, str]]) -> pa.Array:
    """Applies pairs of a pattern and its replacement to text cells, one after another."""
    for pattern, replacement in rewrites:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def looks_like_timestamp(cell: str) -> bool:
    """Returns whether a cell is a written date, with or without a time. A plain number is not."""
    if not 6 <= len(cell) <= 80 or _PLAIN_NUMBER.fullmatch(cell):
        return False
    text = " ".join(cell.lower().split())
    for pattern, replacement in () if _LIKE_TIMESTAMP.fullmatch(text) else _REWRITES:
        text = re.sub(pattern, replacement, text)
    if (found := _LIKE_TIMESTAMP.fullmatch(text)) is None:
        return False
    has_year = max(len(found["a"]), len(found["c"])) > 1  # The version number 1.2.3 has none.
    return has_year and _UNKNOWN not in map(_parse_field, found.group("a", "b"))


def looks_like_time_of_day(cell: str) -> bool:
    """Returns whether a cell is a time of day without a date."""
    return _LIKE_TIME_OF_DAY.fullmatch(" ".join(cell.split())) is not None


def infer_time_unit(number: float) -> str | None:
    """Returns the unit in which a number is a time of recent decades.

    Returns:
      "digits" for a number like 20240314, "excel" for a serial day, "s", "ms", "us" or "ns" for a
      count since 1970, or None if no unit fits.
    """
    if number.is_integer() and re.fullmatch(_COMPACT_DATE + r"(\d{4}|\d{6})?", str(int(number))):
        return "digits"
    if 30_000 < number < 60_000:
        return "excel"
    scales = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
    return next((unit for unit, scale in scales.items() if 6e8 < number / scale < 4e9), None)


def parse_numeric_times(numbers: Floats, unit: str) -> ParsedTimes:
    """Parses numbers as times.

    Args:
      numbers: The numbers. NaN, or one out of range, becomes `NO_TIME`.
      unit: "excel" for serial days, which are local and are rounded to milliseconds. Or "s", "ms",
        "us" or "ns" for a count since 1970, which is in UTC and is rounded to microseconds.
    """
    if unit == "excel":
        ticks, tick = (numbers - _EXCEL_EPOCH_DAYS) * 86_400e3, 10**6
    else:
        ticks, tick = numbers * {"s": 1e6, "ms": 1e3, "us": 1, "ns": 1e-3}[unit], 10**3
    valid = np.abs(ticks) < 9e18 / tick
    times = np.where(valid, np.rint(np.where(valid, ticks, 0)).astype(np.int64) * tick, NO_TIME)
    return ParsedTimes(dict.fromkeys(DATE_ORDERS, times), np.full(len(times), unit != "excel"))


def parse_timestamps(cells: pa.Array, orders: Sequence[str] = DATE_ORDERS) -> ParsedTimes:
    """Parses text or Arrow timestamps.

    Args:
      cells: The cells, which need not share a format.
      orders: The date orders to try. They apply only to a cell that leaves its order open.

    Example:
      >>> times = parse_timestamps(pa.array(["01/02/2024 1:30 PM"])).by_order
      >>> [str(to_datetime_index(times[order])[0]) for order in DATE_ORDERS]
      ['2024-02-01 13:30:00', '2024-01-02 13:30:00', 'NaT']
    """
    for zone in [cells.type.tz] if pa.types.is_timestamp(cells.type) else [None, "UTC"]:
        if (stamps := try_cast(cells, pa.timestamp("ns", zone))) is not None:
            times = pc.fill_null(stamps.cast(pa.int64()), NO_TIME).to_numpy()
            return ParsedTimes(dict.fromkeys(orders, times), np.full(len(times), zone is not None))

    text = pc.utf8_lower(strip_cells(cells))
    found = pc.extract_regex(text, f"^{_TIMESTAMP}$")
    if found.null_count:
        found = pc.extract_regex(replace_all(text, _REWRITES), f"^{_TIMESTAMP}$")
    groups = zip(found.type, found.flatten(), strict=True)
    fields = {group.name: pc.fill_null(column, "") for group, column in groups}
    time_of_day, zoned, valid = _parse_time_of_day(fields)
    valid &= to_mask(found.is_valid())
    by_order = {}
    for order in orders:
        midnight, fits = _parse_date(fields, order)
        by_order[order] = np.where(valid & fits, midnight + time_of_day, NO_TIME)
    return ParsedTimes(by_order, zoned)


def _to_integers(cells: pa.Array, table: dict[str, int] | None = None) -> Ints:
    """Converts fields by `table`, or else as digits or month names."""
    encoded = cells.dictionary_encode()
    distinct = encoded.dictionary.to_pylist()
    values = [table.get(cell, _UNKNOWN) if table else _parse_field(cell) for cell in distinct]
    return np.array(values, np.int64)[encoded.indices.to_numpy()]


def _parse_field(cell: str) -> int:
    if not cell or cell.isdigit():
        return int(cell or 0)
    return next((i for i, name in enumerate(_MONTHS, 1) if re.fullmatch(name, cell)), _UNKNOWN)


def _parse_time_of_day(fields: dict[str, pa.Array]) -> tuple[Ints, Mask, Mask]:
    """Returns nanoseconds from midnight less any offset, which have one, and which are valid."""
    names = ("hour", "minute", "second", "zone_hour", "zone_minute")
    hour, minute, second, zone_hour, zone_minute = (_to_integers(fields[name]) for name in names)
    sign = _to_integers(fields["sign"], {"": 0, "+": 1, "-": -1})
    is_dashed = sign < 0  # In 10-30 the dash begins the minutes, not an offset.
    for name in ("minute", "zone_minute") if is_dashed.any() else ():
        is_dashed &= to_mask(pc.equal(fields[name], ""))
    minute, sign[is_dashed] = np.where(is_dashed, zone_hour, minute), 0
    half = _to_integers(fields["half"], {"": -1, "a": 0, "p": 12})
    valid = (minute < 60) & (second <= 60) & ((half < 0) | (hour <= 12))
    valid &= (hour < 24) | ((hour == 24) & (minute + second == 0))
    hour = np.where(half < 0, hour, hour % 12 + half)

    offset = _to_integers(fields["zone"], _ZONE_HOURS) * 60 + sign * (zone_hour * 60 + zone_minute)
    valid &= np.abs(offset) <= 14 * 60
    zoned = (sign != 0) | to_mask(pc.not_equal(fields["zone"], ""))

    digits = pc.utf8_rpad(pc.utf8_slice_codeunits(fields["fraction"], 0, 9), 9, "0")
    seconds = (hour * 60 + minute - offset) * 60 + second
    return seconds * SECOND + digits.cast(pa.int64()).to_numpy(), zoned, valid


def _parse_date(fields: dict[str, pa.Array], order: str) -> tuple[Ints, Mask]:
    """Returns each date's midnight, and which dates are valid in this order."""
    a, b, c = (_to_integers(fields[name]) for name in "abc")
    a_is_word, b_is_word = (to_mask(pc.utf8_is_alpha(fields[name])) for name in "ab")
    is_ambiguous = ~a_is_word & ~b_is_word & (a < 100)
    year_first = (a >= 100) | (is_ambiguous & (order == "ymd") & (c < 100))
    month_first = a_is_word | (is_ambiguous & (order == "mdy"))
    year, month = np.where(year_first, a, c), np.where(month_first, a, b)
    day = np.select([year_first, month_first], [c, b], a)
    year = np.select([year < 69, year < 100], [year + 2000, year + 1900], year)

    start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    date = start.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    valid = (month >= 1) & (month <= 12) & (date.astype("datetime64[M]") == start)
    valid &= (year > pd.Timestamp.min.year) & (year < pd.Timestamp.max.year)
    if order == "ymd":
        valid &= ~(is_ambiguous & (c >= 100))
    if order == "mdy":  # Nobody writes the month first with dots.
        valid &= ~(is_ambiguous & to_mask(pc.equal(fields["mark"], ".")))
    return date.astype(np.int64) * DAY, valid
