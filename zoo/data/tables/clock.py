"""Follows a table's time column from batch to batch: order of day and month, and time zone."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float64, Int64

from zoo.data.tables.numbers import parse_numbers
from zoo.data.tables.options import TableOptions
from zoo.data.tables.raw import Batch, RawTable, as_mask, quote, trimmed, try_cast
from zoo.data.tables.timestamps import (
    INVALID,
    ORDERS,
    SECOND,
    Moments,
    moments_of_numbers,
    parse_moments,
)
from zoo.errors import InputError

_ORDERS_BY_DAYFIRST = {None: ORDERS, True: ("dmy",), False: ("mdy", "ymd")}
_CLEARLY_MORE_REGULAR = 1.5
_PART_ROWS = 1 << 18


class TimeSource(NamedTuple):
    """Where the time stands.

    Attributes:
      column: Of the time, the date or the year.
      clock_column: Of the time of day, if that stands apart.
      unit: What numbers count, or `digits` for 20240314, or `fields` for a year.
      fields: The further columns of month and day, or of hour, minute and second.
      millis_column: Of milliseconds to add.
      favoured: The orders of a date that something else in the file speaks for.
    """

    column: int
    clock_column: int | None = None
    unit: str | None = None
    fields: tuple[int, ...] = ()
    millis_column: int | None = None
    favoured: frozenset[str] = frozenset()

    @property
    def columns(self) -> tuple[int, ...]:
        columns = (self.column, *self.fields, self.clock_column, self.millis_column)
        return tuple(column for column in columns if column is not None)


def moments_at(batch: Batch, source: TimeSource, orders: Sequence[str]) -> Moments:
    if source.millis_column is not None:
        by_order, zoned = moments_at(batch, source._replace(millis_column=None), orders)
        millis = np.nan_to_num(_numbers(batch.columns[source.millis_column])).clip(0, 999)
        extra = millis.astype(np.int64) * (SECOND // 1000)
        return Moments(
            {o: np.where(t == INVALID, t, t + extra) for o, t in by_order.items()}, zoned
        )
    cells, unit = batch.columns[source.column], source.unit
    clock = None if source.clock_column is None else _digits(batch.columns[source.clock_column])
    if unit not in (None, "digits", "fields"):
        numbers = _numbers(cells)
        if clock is not None:  # A serial day, and a share of it or a time of day.
            dated = pc.binary_join_element_wise("1970-01-01", clock.cast(pa.string()), " ")
            times = parse_moments(dated, ORDERS[:1]).by_order[ORDERS[0]]
            is_clock = as_mask(pc.match_substring(clock, ":")) & (times != INVALID)
            numbers = numbers + np.where(is_clock, times / 86_400e9, _numbers(clock))
        return moments_of_numbers(numbers, str(unit))
    if unit is None and len(source.columns) == 1:
        return parse_moments(cells, orders)
    dates, fields = _digits(cells), [_digits(batch.columns[j]) for j in source.fields]
    if unit == "fields":
        dates = pc.replace_substring_regex(dates, r"^([0-6]\d)$", r"20\1")
        dates = pc.replace_substring_regex(dates, r"^(\d\d)$", r"19\1")
        dates, fields = pc.binary_join_element_wise(dates, *fields[:2], "-"), fields[2:]
    if fields:
        clock = pc.binary_join_element_wise(*fields, ":")
    elif clock is not None:
        clock = pc.replace_substring_regex(clock, r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3")
        clock = pc.replace_substring_regex(clock, r"^(\d\d)(\d\d)$", r"\1:\2")
    if clock is not None:
        dates = pc.replace_substring_regex(dates, r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$", "")
        dates = pc.binary_join_element_wise(dates, clock, " ")
    return parse_moments(dates, orders)


def _numbers(cells: pa.Array) -> Float64[np.ndarray, " rows"]:
    return parse_numbers(cells, np.arange(len(cells)))[0]


def _digits(cells: pa.Array) -> pa.Array:
    """As text, with no exponent in a long whole number."""
    whole = try_cast(cells, pa.int64()) if pa.types.is_floating(cells.type) else None
    return trimmed(cells if whole is None else whole).cast(pa.string())


def likeliest_times(batch: Batch, source: TimeSource) -> Int64[np.ndarray, " rows"]:
    """In the order of dates that fits most rows, for judging a layout. It never raises."""
    readings = moments_at(batch, source, ORDERS).by_order.values()
    return min(readings, key=lambda times: np.count_nonzero(times == INVALID))


def read_times(
    raw: RawTable,
    table: Batch,
    rows: Int64[np.ndarray, " rows"],
    source: TimeSource,
    options: TableOptions,
) -> pd.DatetimeIndex:
    """The times of some rows of a whole table, in the order of `rows`."""

    def part(start: int) -> Batch:
        taken = rows[start : start + _PART_ROWS]
        used = {j: table.columns[j].take(taken) for j in source.columns}
        return Batch([used.get(j) for j in range(len(raw.names))], table.positions[taken])

    order = None
    while True:
        clock = Clock(raw, source, options, order)
        first, *later = (clock.read(part(start)) for start in range(0, len(rows), _PART_ROWS))
        if not (order := clock.correction()):
            return first.append(later)


@dataclasses.dataclass
class _Extent:
    """How far the times reach in one reading of the dates, and their finest step."""

    first: float = np.inf
    last: float = -np.inf
    step: float = np.inf

    def include(self, times: Int64[np.ndarray, " rows"]) -> None:
        ordered = np.sort(times).astype(float)
        steps = np.diff(ordered)
        self.first, self.last = min(self.first, ordered[0]), max(self.last, ordered[-1])
        self.step = min(self.step, steps[steps > 0].min(initial=np.inf))

    def steps_spanned(self) -> float:
        """The wrong reading turns days into months, and so leaves most steps empty."""
        return max(1.0, (self.last - self.first) / self.step)


class Clock:
    """Reads the times of one pass over a table, and gathers evidence on the order of dates."""

    def __init__(
        self, raw: RawTable, source: TimeSource, options: TableOptions, order: str | None = None
    ) -> None:
        self._raw, self._source, self._timezone = raw, source, options.timezone
        orders = [order] if order else _ORDERS_BY_DAYFIRST[options.dayfirst]
        self._extents = {order: _Extent() for order in orders}
        self._doubt: tuple[str, str] | None = None
        self._zoned: bool | None = None
        self._recent: list[int] = []
        self._direction = 0
        self._zone_error: InputError | None = None
        self._orders_used: set[str] = set()

    def read(self, batch: Batch) -> pd.DatetimeIndex:
        """The batch's times in the likeliest order so far."""
        moments = moments_at(batch, self._source, list(self._extents))
        valid = {order: moments.by_order[order] != INVALID for order in self._extents}
        if not any(rows.all() for rows in valid.values()):
            place, cell = self._cell(batch, max(int(rows.argmin()) for rows in valid.values()))
            raise InputError(
                f"{place}: {cell} is not a time like the others; mend or remove the row, "
                "or check --time_column and --dayfirst."
            )
        self._extents = {o: extent for o, extent in self._extents.items() if valid[o].all()}
        readings = [moments.by_order[order] for order in self._extents]
        if any(reading is not readings[0] for reading in readings):  # ISO has one reading.
            differs = np.any([reading != readings[0] for reading in readings[1:]], axis=0)
            if differs.any() and self._doubt is None:
                self._doubt = self._cell(batch, int(differs.argmax()))
            for extent, reading in zip(self._extents.values(), readings, strict=True):
                extent.include(reading)
        order = self._ranking()[0]
        if self._doubt:
            self._orders_used.add(order)
        return self._index(batch, moments.by_order[order], moments.zoned)

    def correction(self) -> str | None:
        """After the last batch: the order in which to read again, or None if all was right."""
        best, *others = self._ranking()
        if others and self._doubt:
            place, cell = self._doubt
            if not re.match(r"'\d\d-", cell) and best != "ymd":
                others = [order for order in others if order != "ymd"]  # Only with dashes.
            bar = self._extents[best].steps_spanned() * _CLEARLY_MORE_REGULAR
            rivals = {order for order in others if self._extents[order].steps_spanned() < bar}
            if rivals and len(favoured := {best, *rivals} & self._source.favoured) == 1:
                (best,) = favoured
            elif rivals:
                raise InputError(
                    f"{place}: the date in {cell} may or may not begin with the day; "
                    "say which with --dayfirst=true or --dayfirst=false."
                )
        if self._orders_used - {best}:
            return best
        if self._zone_error:
            raise self._zone_error
        return None

    def is_settled(self) -> bool:
        """Whether all the times so far were read in the order that is now the likeliest."""
        return not self._orders_used - {self._ranking()[0]}

    def _ranking(self) -> list[str]:
        def irregularity(order: str) -> float:
            handicap = _CLEARLY_MORE_REGULAR if order == "ymd" else 1
            return self._extents[order].steps_spanned() * handicap

        return sorted(self._extents, key=irregularity)

    def _cell(self, batch: Batch, row: int) -> tuple[str, str]:
        columns = self._source.columns
        text = " ".join(trimmed(batch.columns[c][row : row + 1])[0].as_py() for c in columns)
        return self._raw.place(batch.positions[row], self._source.column), quote(text)

    def _index(
        self, batch: Batch, times: Int64[np.ndarray, " rows"], zoned: Bool[np.ndarray, " rows"]
    ) -> pd.DatetimeIndex:
        if self._zoned is None:
            self._zoned = bool(zoned[0] or self._timezone)
        if self._timezone:
            times = self._to_utc(batch, times, zoned)
        elif (zoned != self._zoned).any():
            place, cell = self._cell(batch, int((zoned != self._zoned).argmax()))
            raise InputError(
                f"{place}: times with and without an offset are mixed at {cell}; "
                "give the zone of those without with --timezone."
            )
        index = pd.DatetimeIndex(times.view("datetime64[ns]"))
        return index.tz_localize("UTC") if self._zoned else index

    def _to_utc(
        self, batch: Batch, times: Int64[np.ndarray, " rows"], zoned: Bool[np.ndarray, " rows"]
    ) -> Int64[np.ndarray, " rows"]:
        local = pd.DatetimeIndex(times.view("datetime64[ns]"))
        both = [
            local.tz_localize(self._timezone, np.full(len(local), summer), "NaT").asi8
            for summer in (True, False)
        ]
        self._direction = self._direction or int(np.sign(np.sign(np.diff(times)).sum()))
        direction = self._direction or 1
        first, second = np.where(zoned, times, np.sort(both, axis=0)[::direction])
        if len(skipped := np.flatnonzero(first == INVALID)):  # 02:00 may end the last interval.
            before_gap = (local[skipped] - pd.Timedelta(1, "s")).tz_localize(
                self._timezone, "NaT", "NaT"
            )
            first[skipped] = second[skipped] = (
                (before_gap + pd.Timedelta(1, "s")).as_unit("ns").asi8
            )
        if (first == INVALID).any() and self._zone_error is None:
            place, cell = self._cell(batch, int((first == INVALID).argmax()))
            self._zone_error = InputError(
                f"{place}: clocks in {self._timezone} skipped {cell}; if the logger keeps no "
                "summer time, give its offset, such as --timezone=+01:00."
            )
        # In the hour that comes twice, its second run begins where the clock steps back.
        for row in np.flatnonzero(first != second):
            before = [*self._recent, *map(int, first[max(0, row - 2) : row])][-2:]
            advance = (first[row] - before[-1]) * direction if before else 1
            is_hourly = len(before) == 2 and abs(before[1] - before[0]) >= 3600 * SECOND
            if advance < 0 or (advance == 0 and is_hourly):
                first[row] = second[row]
        self._recent = [*self._recent, *map(int, first[-2:])][-2:]
        return first
