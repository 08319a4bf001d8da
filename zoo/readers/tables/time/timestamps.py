"""Reads cells as moments, in each order of day, month and year that they allow."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float64, Int64

from zoo.readers.tables.raw import fullmatch_cells, strip_cells, to_mask, try_cast

NAT = np.iinfo(np.int64).min  # What NaT is as a number.
SECOND = 10**9
DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (
    "jan.*|ene.*", "f[eé][bv].*", "m[aä]r.*|mrz", "a[pvb]r.*", "ma[iy]o?", "jun.*|juin",
    "jul.*|juil.*", "aug.*|ao[uû].*|ago.*", "sep.*", "o[ck]t.*", "nov.*", "d[eéi][cz].*",
)  # fmt: skip
_ZONE_HOURS = {
    "": 0, "z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_WORD = "[a-zäéû]{3,10}"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    rf"(?P<a>\d{{4}}|\d\d?|{_WORD})(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?"
    rf"(?P<b>\d\d?|{_WORD})(?:st|nd|rd|th)?[-/., ] ?(?P<c>\d{{4}}|\d\d?)\.?"
)
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.](?P<minute>\d\d?)(?:[:.](?P<second>\d\d?)"
    r"(?:[.,:](?P<fraction>\d+))?)?)? ?(?:(?P<half>[ap])\.? ?m\.?)?"
)
_ZONE = r"(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
_MOMENT = rf"{_DATE}(?:(?:[t_:-]|,? +|,| at | - ){_CLOCK} ?{_ZONE})?"
_COMPACT_DATE = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)"
_COMPACT_MOMENT = _COMPACT_DATE + r"[t :_-]?(\d\d)(\d\d)"
_RESPELLINGS = (  # Rarer forms, into those of _MOMENT. Python and Arrow both read these patterns.
    ("[ \u00a0\u202f]{2,}|[\u00a0\u202f]", " "),
    (r"^l?dt#", ""),  # IEC 61131
    (r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?(\d)", r"\1-\2-\3 \4"),
    (r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]", r"\1-\2-\3"),
    (r"^(?:[a-z]{3} )?([a-z]{3} \d\d?) (\d\d:\d\d:\d\d(?: [a-z]{3,4})?) (\d{4})$", r"\1 \3 \2"),
    (r"^(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?),? (\d+[-/.]\w+[-/.]\d+)$", r"\2 \1"),
    (r"([+-]\d\d:?\d\d) ?(?:\[.*\]|\(.*\)|[a-z_/]+)$", r"\1"),  # A zone's name after its offset
    (r" uhr$", ""),
    (r"(:\d\d) (?:- |to )\d.*:\d\d.*$", r"\1"),  # An interval is known by its start.
    (r"([ t_]\d\d)-(\d\d)-(\d\d(?:[.,]\d+)?z?)$", r"\1:\2:\3"),
    (r"^(\d{4}-\d\d-\d\d)-(\d\d)-(\d\d)-(\d\d)$", r"\1 \2:\3:\4"),
    (r"^((?:19|20)\d\d-(?:0[1-9]|1[0-2]))$", r"\1-01"),
    (_COMPACT_MOMENT + r"(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (_COMPACT_MOMENT, r"\1-\2-\3 \4:\5"),
    (_COMPACT_DATE, r"\1-\2-\3"),
)
_LIKE_MOMENT = re.compile(_MOMENT)
_LIKE_CLOCK = re.compile(rf"(?=\d\d?(:|\.\d\d\.)\d){_CLOCK} ?{_ZONE}", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"[+-]?\d*[.,]?\d*")
_EXCEL_EPOCH_DAYS = 25569


class ParsedTimes(NamedTuple):
    """Nanoseconds since 1970 by order of the date's fields, and which of them are in UTC."""

    by_order: dict[str, Int64[np.ndarray, " rows"]]
    zoned: Bool[np.ndarray, " rows"]


def looks_like_timestamp(cell: str) -> bool:
    if not 6 <= len(cell) <= 80 or _PLAIN_NUMBER.fullmatch(cell):
        return False
    text = " ".join(cell.lower().split())
    for spelling, usual in () if _LIKE_MOMENT.fullmatch(text) else _RESPELLINGS:
        text = re.sub(spelling, usual, text)
    if (found := _LIKE_MOMENT.fullmatch(text)) is None:
        return False
    words = [field.lower() for field in found.group("a", "b") if not field.isdigit()]
    has_year = max(len(found["a"]), len(found["c"])) > 1  # Unlike the version 1.2.3.
    return has_year and all(re.fullmatch("|".join(_MONTHS), word) for word in words)


def looks_like_time_of_day(cell: str) -> bool:
    """Whether the cell is a time of day with no date."""
    return _LIKE_CLOCK.fullmatch(" ".join(cell.split())) is not None


def infer_time_unit(number: float) -> str | None:
    """How a number would spell a moment of recent decades, if it could."""
    if number.is_integer() and re.fullmatch(_COMPACT_DATE + r"(\d{4}|\d{6})?", str(int(number))):
        return "digits"
    if 30_000 < number < 60_000:
        return "excel"
    scales = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
    return next((unit for unit, scale in scales.items() if 6e8 < number / scale < 4e9), None)


def parse_numeric_times(numbers: Float64[np.ndarray, " rows"], unit: str) -> ParsedTimes:
    """Reads Excel serials, which are local, or counts since 1970, which are in UTC."""
    if unit == "excel":
        ticks, tick = (numbers - _EXCEL_EPOCH_DAYS) * 86_400e3, 10**6
    else:
        ticks, tick = numbers * {"s": 1e6, "ms": 1e3, "us": 1, "ns": 1e-3}[unit], 10**3
    valid = np.abs(ticks) < 9e18 / tick
    times = np.where(valid, np.rint(np.where(valid, ticks, 0)).astype(np.int64) * tick, NAT)
    return ParsedTimes(dict.fromkeys(DATE_ORDERS, times), np.full(len(times), unit != "excel"))


def parse_timestamps(cells: pa.Array, orders: Sequence[str] = DATE_ORDERS) -> ParsedTimes:
    """Reads text or timestamps. A cell that is no moment in some order is INVALID there."""
    is_typed = pa.types.is_timestamp(cells.type)
    for zone in [cells.type.tz] if is_typed else [None, "UTC"]:
        stamps = try_cast(cells, pa.timestamp("ns", zone))
        if stamps is not None:
            times = pc.fill_null(stamps.cast(pa.int64()), NAT).to_numpy()
            return ParsedTimes(dict.fromkeys(orders, times), np.full(len(times), zone is not None))

    text = pc.utf8_lower(strip_cells(cells))
    found = pc.extract_regex(text, f"^{_MOMENT}$")
    if found.null_count:
        for spelling, usual in _RESPELLINGS:
            text = pc.replace_substring_regex(text, spelling, usual)
        found = pc.extract_regex(text, f"^{_MOMENT}$")
    fields = {
        field.name: pc.fill_null(column, "")
        for field, column in zip(found.type, found.flatten(), strict=True)
    }
    clock, zoned, valid = _clock(fields)
    valid &= to_mask(found.is_valid())
    by_order = {}
    for order in orders:
        midnight, is_date = _date(fields, order)
        by_order[order] = np.where(valid & is_date, midnight + clock, NAT)
    return ParsedTimes(by_order, zoned)


def _lookup(cells: pa.Array, meaning: dict[str, int] | None = None) -> Int64[np.ndarray, " rows"]:
    """Fields as integers: by `meaning`, or else as digits or a month's name. Unknown is -99."""
    encoded = cells.dictionary_encode()
    distinct = encoded.dictionary.to_pylist()
    values = [meaning.get(cell, -99) if meaning else _field_value(cell) for cell in distinct]
    return np.array(values, np.int64)[encoded.indices.to_numpy()]


def _field_value(cell: str) -> int:
    if not cell or cell.isdigit():
        return int(cell or 0)
    return next((i for i, name in enumerate(_MONTHS, 1) if re.fullmatch(name, cell)), -99)


def _clock(
    fields: dict[str, pa.Array],
) -> tuple[Int64[np.ndarray, " rows"], Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """Nanoseconds from midnight less the offset, whether there is an offset, and validity."""
    hour, minute, second = (_lookup(fields[name]) for name in ("hour", "minute", "second"))
    sign = _lookup(fields["sign"], {"": 0, "+": 1, "-": -1})
    is_dashed = sign < 0  # In 10-30 the dash begins minutes, not an offset.
    for name in ("minute", "zone_minute") if is_dashed.any() else ():
        is_dashed &= to_mask(pc.equal(fields[name], ""))
    minute = np.where(is_dashed, _lookup(fields["zone_hour"]), minute)
    sign[is_dashed] = 0
    half = _lookup(fields["half"], {"": -1, "a": 0, "p": 12})
    valid = (minute < 60) & (second <= 60) & ((half < 0) | (hour <= 12))
    valid &= (hour < 24) | ((hour == 24) & (minute + second == 0))
    hour = np.where(half < 0, hour, hour % 12 + half)

    zone_hours = _lookup(fields["zone"], _ZONE_HOURS)
    offset = zone_hours * 60
    offset += sign * (_lookup(fields["zone_hour"]) * 60 + _lookup(fields["zone_minute"]))
    valid &= np.abs(offset) <= 14 * 60
    zoned = (sign != 0) | to_mask(pc.not_equal(fields["zone"], ""))

    digits = pc.utf8_rpad(pc.utf8_slice_codeunits(fields["fraction"], 0, 9), 9, "0")
    seconds = (hour * 60 + minute - offset) * 60 + second
    return seconds * SECOND + digits.cast(pa.int64()).to_numpy(), zoned, valid


def _date(
    fields: dict[str, pa.Array], order: str
) -> tuple[Int64[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """Midnight of each date, and validity. `order` counts only where the cell leaves it open."""
    a, b, c = (_lookup(fields[name]) for name in "abc")
    a_is_word, b_is_word = (to_mask(pc.utf8_is_alpha(fields[name])) for name in "ab")
    is_open = ~a_is_word & ~b_is_word & (a < 100)
    year_first = (a >= 100) | (is_open & (order == "ymd") & (c < 100))
    month_first = a_is_word | (is_open & (order == "mdy"))
    year = np.where(year_first, a, c)
    month = np.where(month_first, a, b)
    day = np.select([year_first, month_first], [c, b], a)
    year = np.select([year < 69, year < 100], [year + 2000, year + 1900], year)

    start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    date = start.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    valid = (month >= 1) & (month <= 12) & (date.astype("datetime64[M]") == start)
    valid &= (year > pd.Timestamp.min.year) & (year < pd.Timestamp.max.year)
    if order == "ymd":
        valid &= ~(is_open & (c >= 100))
    if order == "mdy":  # Nobody writes the month first with dots.
        valid &= ~(is_open & fullmatch_cells(fields["mark"], r"\."))
    return date.astype(np.int64) * 86_400 * SECOND, valid
