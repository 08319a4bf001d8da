"""Finds the time among a table's columns."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from zoo.readers.tables.columns.numbers import looks_like_number, parse_numbers
from zoo.readers.tables.columns.vocabulary import date_part, is_time_name, mentions_time
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable, strip_cells
from zoo.readers.tables.time.time_source import TimeColumns
from zoo.readers.tables.time.timestamps import (
    infer_time_unit,
    looks_like_time_of_day,
    looks_like_timestamp,
)

CellSamples = Mapping[int, list[str]]
_SAMPLE_CELLS = 24


def sample(cells: pa.Array) -> list[str]:
    """A few filled cells from all over."""
    present = cells.drop_null()
    spread = present.take(np.arange(0, len(present), max(1, len(present) // _SAMPLE_CELLS)))
    return [cell for cell in strip_cells(spread).to_pylist() if cell]


def mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    return 2 * sum(map(test, cells)) >= len(cells) > 0


def holds_moments(cells: pa.Array, some: list[str]) -> bool:
    return pa.types.is_timestamp(cells.type) or mostly(looks_like_timestamp, some)


def time_source_at(first: RawBatch, column: int) -> TimeColumns:
    """A column taken as the time. Numbers that are no recent moment count seconds from 1970."""
    some = sample(first.columns[column])
    is_numeric = mostly(looks_like_number, some)
    return TimeColumns(column, unit=(_numeric_unit(some) or "s") if is_numeric else None)


def _numeric_unit(some: list[str]) -> str | None:
    """The unit in which nearly all of these numbers are recent moments."""
    numbers, _ = parse_numbers(pa.array(some, pa.string()), np.arange(len(some)))
    units = [infer_time_unit(float(number)) for number in numbers[~np.isnan(numbers)]]
    best = max(units, key=units.count, default=None)
    # Elapsed seconds pass through the range of Excel's dates, but do not stay in it.
    return best if units.count(best) >= 0.9 * len(units) else None


def find_time(
    raw: RawTable, first: RawBatch, samples: CellSamples, columns: list[int], options: TableOptions
) -> TimeColumns | None:
    time = _find_seconds(raw, first, samples, columns, options)
    if (
        time
        and (j := max(time.columns) + 1) in columns
        and date_part(raw.names[j]) == "millisecond"
    ):
        is_whole = all(re.fullmatch(r"\d{1,3}", cell) for cell in samples[j])
        has_fraction = any(re.search(r":\d\d[.,]\d", cell) for cell in samples[j - 1])
        if is_whole and not has_fraction:
            return time._replace(millis_column=j)
    if time and time.unit in (None, "fields") and (j := max(time.columns) + 1) in columns:
        is_suffix = (re.fullmatch(r"(?i)[ap]m|[+-]\d\d:\d\d", cell) for cell in samples[j])
        is_open = all(
            re.fullmatch(r".*\d:\d\d", cell) and "+" not in cell for cell in samples[j - 1]
        )
        if samples[j] and all(is_suffix) and is_open:
            return time._replace(suffix_column=j)
    return time


def _date_parts(names: Sequence[str], columns: list[int]) -> dict[str, int]:
    parts = {part: j for j in reversed(columns) if (part := date_part(names[j]))}
    for before, part in (("year", "month"), ("hour", "minute")):  # Both are written mm.
        j = parts.get(before, -2) + 1
        if j in columns and names[j].lower().removesuffix(" (2)") == "mm":
            parts[part] = j
    return parts


def _find_seconds(
    raw: RawTable, first: RawBatch, samples: CellSamples, columns: list[int], options: TableOptions
) -> TimeColumns | None:
    clocks = [j for j in columns if mostly(looks_like_time_of_day, samples[j])]
    dates = [j for j in columns if holds_moments(first.columns[j], samples[j])]
    named = [j for j in columns if is_time_name(raw.names[j])]
    parts = _date_parts(raw.names, columns)

    def source(j: int) -> TimeColumns:
        unit = time_source_at(first, j).unit
        has_clock = any(":" in cell and not _is_midnight(cell) for cell in samples[j])
        if unit == "excel" and not re.search(r"[.,]\d*[1-9]", " ".join(samples[j])):
            shares = [k for k in named if k != j and _are_within(samples[k], 1)]
            return TimeColumns(j, next((k for k in [*clocks, *shares]), None), unit)
        if has_clock or unit not in (None, "digits"):
            return TimeColumns(j, None, unit)
        others = [k for k in clocks if k != j and (k in named or abs(k - j) == 1)]
        if others:
            return TimeColumns(j, others[0], unit)
        repeats = "hour" in parts and len(first.columns[j].unique()) < len(first.positions)
        if repeats and all(
            re.fullmatch(r"[01]?\d|2[0-4]", cell) for cell in samples[parts["hour"]]
        ):
            return TimeColumns(j, None, unit, _leading(parts, ("hour", "minute", "second")))
        digits = (k for k in named if k != j and _are_clock_digits(samples[k]))
        return TimeColumns(j, next(digits, None), unit)

    def merit(time: TimeColumns) -> tuple[bool, bool, bool]:
        """A column that never changes, such as the day of the export, is the last choice."""
        cells = [cell for j in time.columns for cell in set(samples[j])]
        has_clock = len(time.columns) > 1 or any(":" in c and not _is_midnight(c) for c in cells)
        return len(cells) > len(time.columns), time.column in (0, *named), has_clock

    if options.time_column:
        j = raw.find(options.time_column, "time_column")
        return source(dates[0] if j in clocks and j not in dates and dates else j)
    dates = [j for j in dates if j not in clocks] or [j for j in dates if j in named]
    if dates:
        return max(map(source, dates[:16]), key=merit)
    for j in named:
        is_numeric = mostly(looks_like_number, samples[j])
        # Text under the name of a time is taken as one, so that an unknown format is an error.
        if _numeric_unit(samples[j]) if is_numeric else samples[j] and j not in clocks:
            return source(j)
    fields = _leading(parts, ("year", "month", "day", "hour", "minute", "second"))
    if len(fields) >= 3 and all(mostly(looks_like_number, samples[j]) for j in fields):
        clock = next((k for k in clocks if len(fields) == 3), None)
        return TimeColumns(fields[0], clock, "fields", fields[1:])
    for j in columns:  # A meter can count as high as the epoch, so the name must hint at a time.
        is_hinted = mentions_time(raw.names[j]) or raw.names[j] in ("t", "T", "0", "Unnamed: 0")
        if is_hinted and _numeric_unit(samples[j]) not in (None, "excel"):
            return source(j)
    return None


def _is_midnight(cell: str) -> bool:
    return re.search(r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$", cell) is not None


def _leading(parts: Mapping[str, int], names: tuple[str, ...]) -> tuple[int, ...]:
    count = next((i for i, name in enumerate(names) if name not in parts), len(names))
    return tuple(parts[name] for name in names[:count])


def _are_within(some: list[str], most: float) -> bool:
    numbers, _ = parse_numbers(pa.array(some, pa.string()), np.arange(len(some)))
    return bool(len(some) and ((numbers >= 0) & (numbers <= most)).all())


def _are_clock_digits(some: list[str]) -> bool:
    """True of 0930 and 093000."""
    fits = (re.fullmatch(r"[0-2]\d([0-5]\d){1,2}", cell) for cell in some)
    return len(set(map(len, some))) == 1 and all(fits)
