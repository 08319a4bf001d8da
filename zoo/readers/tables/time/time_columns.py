"""Finds the columns that make up a table's time, and combines them into timestamps."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zoo.data.nanoseconds import DAY, NO_TIME
from zoo.readers.tables.arrays import Floats, format_cells, is_mostly, to_mask
from zoo.readers.tables.columns.numbers import looks_like_number, parse_numbers
from zoo.readers.tables.columns.preview import Preview, sample_cells
from zoo.readers.tables.columns.vocabulary import is_time_name, match_date_part, mentions_time
from zoo.readers.tables.raw import RawBatch
from zoo.readers.tables.time import timestamps
from zoo.readers.tables.time.timestamps import DATE_ORDERS, ParsedTimes, replace_all

_MIDNIGHT = r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$"
_TWO_DIGIT_YEARS = ((r"^([0-6]\d)$", r"20\1"), (r"^(\d\d)$", r"19\1"))
_TIME_OF_DAY_REWRITES = (
    # An interval is represented by its start.
    (r"^(?:(\d\d?:\d\d)-\d\d?:\d\d|(\d\d?:\d\d:\d\d)-\d\d?:\d\d:\d\d)$", r"\1\2"),
    (r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3"),
    (r"^(\d\d)(\d\d)$", r"\1:\2"),
)


class TimeColumns(NamedTuple):
    """The columns that make up the time, by index.

    Attributes:
      column: The column of the whole time, the date or the year.
      time_of_day: The column of the time of day, if that is separate.
      unit: How to read `column`. It is None for text and timestamps, "year" for a year, and
        otherwise a result of `infer_time_unit`.
      date_parts: The columns of the parts that follow `column`: month and day after a year, and
        then as many of hour, minute and second as there are.
      millis: The column of milliseconds to add, if any.
      suffix: The column of AM and PM or of the UTC offset, if any.
      favoured_orders: The date orders that something else in the file speaks for.
    """

    column: int
    time_of_day: int | None = None
    unit: str | None = None
    date_parts: tuple[int, ...] = ()
    millis: int | None = None
    suffix: int | None = None
    favoured_orders: frozenset[str] = frozenset()

    @property
    def columns(self) -> tuple[int, ...]:
        """All the columns."""
        columns = (self.column, *self.date_parts, self.time_of_day, self.millis, self.suffix)
        return tuple(column for column in columns if column is not None)

    def parse(self, batch: RawBatch, orders: Sequence[str] = DATE_ORDERS) -> ParsedTimes:
        """Parses a batch's times in each of `orders`. An invalid cell becomes `NO_TIME`."""
        if self.millis is not None:
            by_order, zoned = self._replace(millis=None).parse(batch, orders)
            millis = np.nan_to_num(parse_numbers(batch.columns[self.millis])[0]).clip(0, 999)
            extra = millis.astype(np.int64) * 10**6
            by_order = {
                order: np.where(t == NO_TIME, t, t + extra) for order, t in by_order.items()
            }
            return ParsedTimes(by_order, zoned)
        cells = batch.columns[self.column]
        clock = None if self.time_of_day is None else format_cells(batch.columns[self.time_of_day])
        if self.unit and self.unit not in ("digits", "year"):
            numbers = parse_numbers(cells)[0] + (0 if clock is None else _parse_day_fraction(clock))
            return timestamps.parse_numeric_times(numbers, self.unit)
        if self.unit is None and len(self.columns) == 1:
            return timestamps.parse_timestamps(cells, orders)

        text, parts = format_cells(cells), [format_cells(batch.columns[j]) for j in self.date_parts]
        if self.unit == "year":
            years = replace_all(text, _TWO_DIGIT_YEARS)
            text, parts = pc.binary_join_element_wise(years, *parts[:2], "-"), parts[2:]
        if parts:
            clock = pc.binary_join_element_wise(*parts, ":")
        elif clock is not None:
            clock = replace_all(clock, _TIME_OF_DAY_REWRITES)
        if clock is not None:
            text = pc.binary_join_element_wise(replace_all(text, [(_MIDNIGHT, "")]), clock, " ")
        if self.suffix is not None:
            text = pc.binary_join_element_wise(text, format_cells(batch.columns[self.suffix]), " ")
        return timestamps.parse_timestamps(text, orders)


def _parse_day_fraction(cells: pa.Array) -> Floats:
    """Parses times of day like 12:00, or fractions like 0.5, as fractions of a day."""
    dated = pc.binary_join_element_wise("1970-01-01", cells, " ")
    times = timestamps.parse_timestamps(dated, ["dmy"]).by_order["dmy"]
    is_time_of_day = to_mask(pc.match_substring(cells, ":")) & (times != NO_TIME)
    return np.where(is_time_of_day, times / DAY, parse_numbers(cells)[0])


def use_as_time(batch: RawBatch, column: int) -> TimeColumns:
    """Takes one column as the time. Numbers that fit no recent date count seconds from 1970."""
    sample = sample_cells(batch.columns[column])
    is_numeric = is_mostly(looks_like_number, sample)
    return TimeColumns(column, unit=(_infer_unit(sample) or "s") if is_numeric else None)


def find_time(preview: Preview, columns: list[int], given: str | None) -> TimeColumns | None:
    """Finds the time among a table's columns.

    Args:
      preview: The table's first rows.
      columns: The columns that have no other role.
      given: The name in --time_column, if any.

    Returns:
      The time's columns, or None if the table has no dates.
    """
    time = _TimeFinder(preview, columns).find(given)
    if not time or (j := max(time.columns) + 1) not in columns:
        return time
    # The next column may continue the time.
    before, cells = preview.samples[j - 1 : j + 1]
    if match_date_part(preview.names[j]) == "millisecond" and _match_all(r"\d{1,3}", cells):
        has_fraction = any(re.search(r":\d\d[.,]\d", cell) for cell in before)
        return time if has_fraction else time._replace(millis=j)
    is_suffix = cells and _match_all(r"(?i)[ap]m|[+-]\d\d:\d\d", cells)
    if is_suffix and time.unit in (None, "year") and _match_all(r"[^+\n]*\d:\d\d", before):
        return time._replace(suffix=j)
    return time


class _TimeFinder:
    """Chooses the time among the columns that look like dates, like times of day or like parts."""

    def __init__(self, preview: Preview, columns: list[int]) -> None:
        self._preview, self._columns, self._samples = preview, columns, preview.samples
        names, is_clock = preview.names, timestamps.looks_like_time_of_day
        self._clocks = [j for j in columns if is_mostly(is_clock, self._samples[j])]
        self._named = [j for j in columns if is_time_name(names[j])]
        self._parts = {part: j for j in reversed(columns) if (part := match_date_part(names[j]))}
        for before, part in (("year", "month"), ("hour", "minute")):  # Both may be written mm.
            j = self._parts.get(before, -2) + 1
            if j in columns and names[j].lower().removesuffix(" (2)") == "mm":
                self._parts[part] = j

    def find(self, given: str | None) -> TimeColumns | None:
        """Tries the given column, dates, a time's name, separate parts, and epoch numbers."""
        preview, samples, clocks = self._preview, self._samples, self._clocks
        dates = [j for j in self._columns if j in preview.dated]
        if given:
            j = preview.raw.find(given, "time_column")
            needs_date = j in clocks and j not in dates
            return self._add_time_of_day(dates[0] if needs_date and dates else j)
        if dates := [j for j in dates if j not in clocks] or [j for j in dates if j in self._named]:
            return max(map(self._add_time_of_day, dates[:16]), key=self._rank)
        for j in self._named:
            is_numeric = is_mostly(looks_like_number, samples[j])
            # Text under the name of a time is taken as one, so that an unknown format is an error.
            if _infer_unit(samples[j]) if is_numeric else samples[j] and j not in clocks:
                return self._add_time_of_day(j)
        parts = _take_parts(self._parts, "year", "month", "day", "hour", "minute", "second")
        if len(parts) >= 3 and all(is_mostly(looks_like_number, samples[j]) for j in parts):
            clock = clocks[0] if clocks and len(parts) == 3 else None
            return TimeColumns(parts[0], clock, "year", parts[1:])
        for j in self._columns:
            # A meter can count as high as the epoch, so the name must hint at a time.
            name = preview.names[j]
            is_hint = mentions_time(name) or name in ("t", "T", "0", "Unnamed: 0")
            if is_hint and _infer_unit(samples[j]) not in (None, "excel"):
                return self._add_time_of_day(j)
        return None

    def _add_time_of_day(self, j: int) -> TimeColumns:
        """Takes column `j` as the time, with the columns of the time of day if it lacks one."""
        samples, batch = self._samples, self._preview.batch
        unit, named = use_as_time(batch, j).unit, [k for k in self._named if k != j]
        if unit == "excel" and not re.search(r"[.,]\d*[1-9]", " ".join(samples[j])):
            fractions = [k for k in named if _are_fractions(samples[k])]
            return TimeColumns(j, next(iter(self._clocks + fractions), None), unit)
        if _has_time_of_day(samples[j]) or unit not in (None, "digits"):
            return TimeColumns(j, None, unit)
        if clocks := [k for k in self._clocks if k in named or abs(k - j) == 1]:
            return TimeColumns(j, clocks[0], unit)
        parts = _take_parts(self._parts, "hour", "minute", "second")
        repeats = parts and len(batch.columns[j].unique()) < batch.num_rows
        if repeats and _match_all(r"[01]?\d|2[0-4]", samples[parts[0]]):
            return TimeColumns(j, None, unit, parts)
        return TimeColumns(j, next((k for k in named if _are_hhmm(samples[k])), None), unit)

    def _rank(self, time: TimeColumns) -> tuple[bool, bool, bool]:
        """Ranks a column that never changes, such as the day of the export, lowest."""
        cells = [cell for j in time.columns for cell in set(self._samples[j])]
        has_time_of_day = len(time.columns) > 1 or _has_time_of_day(cells)
        return len(cells) > len(time.columns), time.column in (0, *self._named), has_time_of_day


def _infer_unit(sample: list[str]) -> str | None:
    """Returns the unit in which nearly all of these numbers are recent times."""
    numbers, _ = parse_numbers(pa.array(sample, pa.string()))
    units = list(map(timestamps.infer_time_unit, numbers[~np.isnan(numbers)].tolist()))
    best = max(units, key=units.count, default=None)
    # Elapsed seconds pass through the range of Excel's dates, but do not stay in it.
    return best if units.count(best) >= 0.9 * len(units) else None


def _take_parts(columns: Mapping[str, int], *parts: str) -> tuple[int, ...]:
    """Returns the columns of `parts`, up to the first part that has none."""
    return tuple(columns[part] for part in takewhile(columns.__contains__, parts))


def _match_all(pattern: str, sample: list[str]) -> bool:
    return all(re.fullmatch(pattern, cell) for cell in sample)


def _has_time_of_day(sample: list[str]) -> bool:
    return any(":" in cell and not re.search(_MIDNIGHT, cell) for cell in sample)


def _are_fractions(sample: list[str]) -> bool:
    numbers, _ = parse_numbers(pa.array(sample, pa.string()))
    return bool(sample and ((numbers >= 0) & (numbers <= 1)).all())


def _are_hhmm(sample: list[str]) -> bool:
    """Returns whether the cells are all like 0930, or all like 093000."""
    return len(set(map(len, sample))) == 1 and _match_all(r"[0-2]\d([0-5]\d){1,2}", sample)
