"""Finds the time among a table's columns, its copies, and a second table with its own."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int64

from zoo.data.tables.clock import TimeSource, moments_at
from zoo.data.tables.numbers import looks_like_number, parse_numbers
from zoo.data.tables.options import TableOptions
from zoo.data.tables.raw import Batch, RawTable, trimmed
from zoo.data.tables.timestamps import (
    INVALID,
    ORDERS,
    SECOND,
    looks_like_clock,
    looks_like_moment,
    numeric_time_unit,
    parse_moments,
)
from zoo.data.tables.vocabulary import date_part, is_time_name, mentions_time

CellSamples = Mapping[int, list[str]]
_SAMPLE_CELLS = 24
_DAY = 86_400
_COUNTS_OF_TIME = (  # Seconds a tick, and the count at 1970.
    *((10.0**-power, 0) for power in (0, 3, 6, 9)),
    (_DAY, 25_569),  # Excel
    (_DAY / 1e6, 25_569e6),  # Excel's, in millionths of a day
    (_DAY, 719_529),  # MATLAB
    (_DAY, 2_440_587.5),  # Julian days
    (1, 2_082_844_800),  # LabVIEW
)


def sample(cells: pa.Array) -> list[str]:
    """A few filled cells from all over."""
    present = cells.drop_null()
    spread = present.take(np.arange(0, len(present), max(1, len(present) // _SAMPLE_CELLS)))
    return [cell for cell in trimmed(spread).to_pylist() if cell]


def mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    return 2 * sum(map(test, cells)) >= len(cells) > 0


def holds_moments(cells: pa.Array, some: list[str]) -> bool:
    return pa.types.is_timestamp(cells.type) or mostly(looks_like_moment, some)


def time_source_at(first: Batch, column: int) -> TimeSource:
    """A column taken as the time. Numbers that are no recent moment count seconds from 1970."""
    some = sample(first.columns[column])
    is_numeric = mostly(looks_like_number, some)
    return TimeSource(column, unit=(_numeric_unit(some) or "s") if is_numeric else None)


def _numeric_unit(some: list[str]) -> str | None:
    """The unit in which nearly all of these numbers are recent moments."""
    numbers, _ = parse_numbers(pa.array(some, pa.string()), np.arange(len(some)))
    units = [numeric_time_unit(float(number)) for number in numbers[~np.isnan(numbers)]]
    best = max(units, key=units.count, default=None)
    # Elapsed seconds pass through the range of Excel's dates, but do not stay in it.
    return best if units.count(best) >= 0.9 * len(units) else None


def find_time(
    raw: RawTable, first: Batch, samples: CellSamples, columns: list[int], options: TableOptions
) -> TimeSource | None:
    clocks = [j for j in columns if mostly(looks_like_clock, samples[j])]
    dates = [j for j in columns if holds_moments(first.columns[j], samples[j])]
    named = [j for j in columns if is_time_name(raw.names[j])]
    parts = {part: j for j in reversed(columns) if (part := date_part(raw.names[j]))}

    def source(j: int) -> TimeSource:
        unit = time_source_at(first, j).unit
        has_clock = any(":" in cell and not _is_midnight(cell) for cell in samples[j])
        if unit == "excel" and not re.search(r"[.,]\d*[1-9]", " ".join(samples[j])):
            shares = [k for k in named if k != j and _are_within(samples[k], 1)]
            return TimeSource(j, next((k for k in [*clocks, *shares]), None), unit)
        if has_clock or unit not in (None, "digits"):
            return TimeSource(j, None, unit)
        others = [k for k in clocks if k != j and (mentions_time(raw.names[k]) or k == j + 1)]
        if others:
            return TimeSource(j, others[0], unit)
        if "hour" in parts and _are_within(samples[parts["hour"]], 24):
            return TimeSource(j, None, unit, _leading(parts, ("hour", "minute", "second")))
        digits = (k for k in named if k != j and _are_clock_digits(samples[k]))
        return TimeSource(j, next(digits, None), unit)

    if options.time_column:
        j = raw.find(options.time_column, "time_column")
        return source(dates[0] if j in clocks and j not in dates and dates else j)
    dates = [j for j in dates if j not in clocks] or [j for j in dates if j in named]
    if dates:
        # A column that never changes, such as the day of the export, is the last choice.
        ranked = sorted(dates, key=lambda j: not (j == 0 or j in named))
        sources = list(map(source, ranked[:8]))
        return max(sources, key=lambda found: _variety(samples, found))
    for j in named:
        is_numeric = mostly(looks_like_number, samples[j])
        # Text under the name of a time is taken as one, so that an unknown format is an error.
        if _numeric_unit(samples[j]) if is_numeric else samples[j] and j not in clocks:
            return source(j)
    fields = _leading(parts, ("year", "month", "day", "hour", "minute", "second"))
    if len(fields) >= 3 and all(mostly(looks_like_number, samples[j]) for j in fields):
        clock = next((k for k in clocks if len(fields) == 3), None)
        return TimeSource(fields[0], clock, "fields", fields[1:])
    for j in columns:  # A meter can count as high as the epoch, so the name must hint at a time.
        is_hinted = mentions_time(raw.names[j]) or raw.names[j] in ("t", "T", "0", "Unnamed: 0")
        if is_hinted and _numeric_unit(samples[j]) not in (None, "excel"):
            return source(j)
    return None


def _variety(samples: CellSamples, source: TimeSource) -> bool:
    """Whether the time changes from most samples to the next."""
    longest = max(len(samples[j]) for j in source.columns)
    return 2 * max(len(set(samples[j])) for j in source.columns) > longest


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


class Witness:
    """A few rows' times in each order of the date, to compare with what else the file says."""

    def __init__(self, first: Batch, time: TimeSource) -> None:
        count = len(first.positions)
        self._rows = first.take(np.arange(0, count, max(1, count // _SAMPLE_CELLS)))
        self._times = moments_at(self._rows, time, ORDERS).by_order

    def orders_copied_by(self, column: int) -> set[str]:
        """The orders in which the column tells the same times, perhaps in another zone."""
        cells = self._rows.columns[column]
        if holds_moments(cells, sample(cells)):
            readings = [_seconds(times) for times in parse_moments(cells).by_order.values()]
        else:
            numbers, _ = parse_numbers(cells, self._rows.positions)
            readings = [(numbers - start) * tick for tick, start in _COUNTS_OF_TIME]

        def agree(offsets: np.ndarray) -> bool:
            offsets = offsets[np.abs(offsets) <= 15 * 3600]
            if 2 * len(offsets) <= len(cells):
                return False
            zone = np.rint(np.median(offsets) / 900) * 900
            return bool(np.mean(np.abs(offsets - zone) <= 5) > 0.5)

        return {
            order
            for order, times in self._times.items()
            if any(agree(reading - _seconds(times)) for reading in readings)
        }

    def orders_named_in(self, text: str) -> set[str]:
        """The orders that a format such as DD/MM/YYYY or a date such as 2024-02-01 bears out."""
        formats = {"dmy": r"\b(dd|tt|jj)\W?mm\W?[yja]", "mdy": r"\bmm\W?dd\W?y"}
        if found := {order for order, form in formats.items() if re.search(form, text.lower())}:
            return found
        dates = re.findall(r"(?<!\d)((?:19|20)\d\d)[-_]?([01]\d)[-_]?([0-3]\d)", text)[:20]
        days = pd.to_datetime(list(map("".join, dates)), format="%Y%m%d", errors="coerce").dropna()
        return {
            order
            for order, times in self._times.items()
            if any((np.abs(_seconds(times) - day.timestamp()) < 2 * _DAY).any() for day in days)
        }


def _seconds(times: Int64[np.ndarray, " rows"]) -> np.ndarray:
    return np.where(times == INVALID, np.nan, times / SECOND)


def second_table_start(
    raw: RawTable, first: Batch, samples: CellSamples, time: TimeSource | None
) -> int:
    """The first column of a table that stands beside the first one, else the table's width."""
    width, names = len(raw.names), raw.names
    start = max(time.columns) if time else 0
    is_gap = [names[j] == f"Unnamed: {j}" and not samples[j] for j in range(width)]
    opening = next((j for j in range(start + bool(time), width) if not is_gap[j]), width)
    dated = {j for j in range(opening + 1, width) if holds_moments(first.columns[j], samples[j])}
    for j in range(opening + 2, width):
        if is_gap[j - 1] and not is_gap[j]:
            has_time = bool({j, j + 1} & dated) or is_time_name(names[j].removesuffix(" (2)"))
            if has_time or names[j] == f"{names[0]} (2)" or _is_short_list(first, samples, j):
                return j
    # Trend views write each signal beside its own times, with no gap.
    if time and dated and (period := min(dated) - time.column) and not time.fields:
        repeats = range(time.column + period, width - is_gap[-1], period)
        is_regular = all(j in dated or not samples[j] for j in repeats) and repeats[-1] < width - 1
        if is_regular and all(mentions_time(names[j]) or "Unnamed" in names[j] for j in repeats):
            witness, own = Witness(first, time), trimmed(first.columns[time.column])
            for j in repeats:
                cells = trimmed(first.columns[j])
                is_renamed = _stem(names[j]) != _stem(names[time.column])
                is_copy = cells.equals(own) or (is_renamed and witness.orders_copied_by(j))
                if samples[j] and not is_copy:
                    return j
    return width


def _stem(name: str) -> str:
    """The last word, which `A Time` and `B Time` share, and `Time` and `Time UTC` do not."""
    return "".join(re.findall(r"[^\W\d_]+", name.casefold())[-1:])


def _is_short_list(first: Batch, samples: CellSamples, column: int) -> bool:
    """True of a few captions at the top, as of totals beside the data."""
    filled = np.flatnonzero(trimmed(first.columns[column]).to_numpy(zero_copy_only=False) != "")
    is_short = len(filled) and 2 * filled[-1] < len(first.positions)
    return bool(is_short and not mostly(looks_like_number, samples[column]))
