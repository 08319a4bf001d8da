"""Puts together the columns that hold a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float64, Int64

from zoo.readers.tables.columns.numbers import parse_numbers
from zoo.readers.tables.raw import RawBatch, strip_cells, to_mask, try_cast
from zoo.readers.tables.time.timestamps import (
    DATE_ORDERS,
    NAT,
    SECOND,
    ParsedTimes,
    parse_numeric_times,
    parse_timestamps,
)

_INTERVAL = (
    r"^(?:(\d\d?:\d\d)-\d\d?:\d\d|(\d\d?:\d\d:\d\d)-\d\d?:\d\d:\d\d)$"  # Known by its start.
)


class TimeColumns(NamedTuple):
    """Where the time stands.

    Attributes:
      column: Of the time, the date or the year.
      clock_column: Of the time of day, if that stands apart.
      unit: What numbers count, or `digits` for 20240314, or `fields` for a year.
      fields: The further columns of month and day, or of hour, minute and second.
      millis_column: Of milliseconds to add.
      suffix_column: Of AM and PM, or of the offset.
      favoured: The orders of a date that something else in the file speaks for.
    """

    column: int
    clock_column: int | None = None
    unit: str | None = None
    fields: tuple[int, ...] = ()
    millis_column: int | None = None
    suffix_column: int | None = None
    favoured: frozenset[str] = frozenset()

    @property
    def columns(self) -> tuple[int, ...]:
        columns = (
            self.column,
            *self.fields,
            self.clock_column,
            self.millis_column,
            self.suffix_column,
        )
        return tuple(column for column in columns if column is not None)


def moments_at(batch: RawBatch, source: TimeColumns, orders: Sequence[str]) -> ParsedTimes:
    if source.millis_column is not None:
        by_order, zoned = moments_at(batch, source._replace(millis_column=None), orders)
        millis = np.nan_to_num(_numbers(batch.columns[source.millis_column])).clip(0, 999)
        extra = millis.astype(np.int64) * (SECOND // 1000)
        return ParsedTimes(
            {o: np.where(t == NAT, t, t + extra) for o, t in by_order.items()}, zoned
        )
    cells, unit = batch.columns[source.column], source.unit
    clock = None if source.clock_column is None else as_digits(batch.columns[source.clock_column])
    if unit not in (None, "digits", "fields"):
        numbers = _numbers(cells)
        if clock is not None:  # A serial day, and a share of it or a time of day.
            dated = pc.binary_join_element_wise("1970-01-01", clock.cast(pa.string()), " ")
            times = parse_timestamps(dated, DATE_ORDERS[:1]).by_order[DATE_ORDERS[0]]
            is_clock = to_mask(pc.match_substring(clock, ":")) & (times != NAT)
            numbers = numbers + np.where(is_clock, times / 86_400e9, _numbers(clock))
        return parse_numeric_times(numbers, str(unit))
    if unit is None and len(source.columns) == 1:
        return parse_timestamps(cells, orders)
    dates, fields = as_digits(cells), [as_digits(batch.columns[j]) for j in source.fields]
    if unit == "fields":
        dates = pc.replace_substring_regex(dates, r"^([0-6]\d)$", r"20\1")
        dates = pc.replace_substring_regex(dates, r"^(\d\d)$", r"19\1")
        dates, fields = pc.binary_join_element_wise(dates, *fields[:2], "-"), fields[2:]
    if fields:
        clock = pc.binary_join_element_wise(*fields, ":")
    elif clock is not None:
        clock = pc.replace_substring_regex(clock, _INTERVAL, r"\1\2")
        clock = pc.replace_substring_regex(clock, r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3")
        clock = pc.replace_substring_regex(clock, r"^(\d\d)(\d\d)$", r"\1:\2")
    if clock is not None:
        dates = pc.replace_substring_regex(dates, r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$", "")
        dates = pc.binary_join_element_wise(dates, clock, " ")
    if source.suffix_column is not None:
        dates = pc.binary_join_element_wise(
            dates, as_digits(batch.columns[source.suffix_column]), " "
        )
    return parse_timestamps(dates, orders)


def _numbers(cells: pa.Array) -> Float64[np.ndarray, " rows"]:
    return parse_numbers(cells, np.arange(len(cells)))[0]


def as_digits(cells: pa.Array) -> pa.Array:
    """As text, with no exponent in a long whole number."""
    whole = try_cast(cells, pa.int64()) if pa.types.is_floating(cells.type) else None
    return strip_cells(cells if whole is None else whole).cast(pa.string())


def likeliest_times(batch: RawBatch, source: TimeColumns) -> Int64[np.ndarray, " rows"]:
    """In the order of dates that fits most rows, for judging a layout. It never raises."""
    readings = moments_at(batch, source, DATE_ORDERS).by_order.values()
    return min(readings, key=lambda times: np.count_nonzero(times == NAT))
