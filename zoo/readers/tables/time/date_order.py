"""Compares a table's times with what else the file says of them."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Int64

from zoo.readers.tables.columns.numbers import parse_numbers
from zoo.readers.tables.raw import RawBatch
from zoo.readers.tables.time.time_columns import holds_moments, sample
from zoo.readers.tables.time.time_source import TimeColumns, moments_at
from zoo.readers.tables.time.timestamps import (
    DATE_ORDERS,
    NAT,
    SECOND,
    parse_timestamps,
)

_COMPARED_ROWS = 24
_DAY = 86_400
_COUNTS_OF_TIME = (  # Seconds a tick, and the count at 1970.
    *((10.0**-power, 0) for power in (0, 3, 6, 9)),
    (_DAY, 25_569),  # Excel
    (_DAY / 1e6, 25_569e6),  # Excel's, in millionths of a day
    (_DAY, 719_529),  # MATLAB
    (_DAY, 2_440_587.5),  # Julian days
    (1, 2_082_844_800),  # LabVIEW
)


class DateOrderCheck:
    """A few rows' times in each order of the date, to compare with what else the file says."""

    def __init__(self, first: RawBatch, time: TimeColumns) -> None:
        count = len(first.positions)
        self._rows = first.take(np.arange(0, count, max(1, count // _COMPARED_ROWS)))
        self._times = moments_at(self._rows, time, DATE_ORDERS).by_order

    def orders_copied_by(self, column: int) -> set[str]:
        """The orders in which the column tells the same times, perhaps in another zone."""
        cells = self._rows.columns[column]
        if holds_moments(cells, sample(cells)):
            readings = [_seconds(times) for times in parse_timestamps(cells).by_order.values()]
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

    def has_part_in(self, column: int, part: str) -> bool:
        """Whether the column repeats the year, the hour or the like. HR is also a humidity."""
        numbers, _ = parse_numbers(self._rows.columns[column], self._rows.positions)
        indexes = (pd.DatetimeIndex(times.view("datetime64[ns]")) for times in self._times.values())
        return any(np.all(getattr(index, part, np.nan) == numbers) for index in indexes)

    def orders_of_days(self) -> set[str]:
        """The order that counts days, if the other would give an odd day of each month."""
        for monthly, daily in (("dmy", "mdy"), ("mdy", "dmy")):
            index = pd.DatetimeIndex(self._times[monthly].view("datetime64[ns]"))
            is_odd_day = index.day.nunique() == 1 and index.day[0] > 1
            is_open = (self._times[monthly] != self._times[daily]).any()
            if (
                is_odd_day
                and is_open
                and NAT not in self._times[daily]
                and len(index) == index.month.nunique() > 2
            ):
                return {daily}
        return set()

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
    return np.where(times == NAT, np.nan, times / SECOND)
