"""Finds hints at the date order by comparing a table's times with the rest of its file."""

import re

import numpy as np
import pandas as pd

from zoo.data.nanoseconds import NO_TIME, SECOND
from zoo.readers.tables.arrays import Floats, Ints, spread_indices
from zoo.readers.tables.columns.numbers import parse_numbers
from zoo.readers.tables.columns.preview import has_timestamps, sample_cells
from zoo.readers.tables.raw import RawBatch
from zoo.readers.tables.time.time_columns import TimeColumns
from zoo.readers.tables.time.timestamps import parse_timestamps, to_datetime_index

_SAMPLE_ROWS = 24
_DAY_SECONDS = 86_400
_EPOCHS = (  # Each way to count time has its seconds a tick, and its count at 1970.
    *((10.0**-power, 0) for power in (0, 3, 6, 9)),
    (_DAY_SECONDS, 25_569),  # Excel
    (_DAY_SECONDS / 1e6, 25_569e6),  # Excel, in millionths of a day
    (_DAY_SECONDS, 719_529),  # MATLAB
    (_DAY_SECONDS, 2_440_587.5),  # Julian days
    (1, 2_082_844_800),  # LabVIEW
)


class DateOrderCheck:
    """A few rows' times in every date order. Each `match_` method returns the orders that fit."""

    def __init__(self, first: RawBatch, time: TimeColumns) -> None:
        self._rows = first.take(spread_indices(first.num_rows, _SAMPLE_ROWS))
        self._times = time.parse(self._rows).by_order
        self._seconds = {order: _to_seconds(times) for order, times in self._times.items()}

    def match_copy(self, column: int) -> set[str]:
        """Returns the orders in which a column has the same times, perhaps in another zone."""
        cells = self._rows.columns[column]
        if has_timestamps(cells, sample_cells(cells)):
            copies = list(map(_to_seconds, parse_timestamps(cells).by_order.values()))
        else:
            numbers, _ = parse_numbers(cells)
            copies = [(numbers - epoch) * tick for tick, epoch in _EPOCHS]

        def is_zone_offset(offsets: Floats) -> bool:
            offsets = offsets[np.abs(offsets) <= 15 * 3600]
            if 2 * len(offsets) <= len(cells):
                return False
            zone = np.rint(np.median(offsets) / 900) * 900
            return bool(np.mean(np.abs(offsets - zone) <= 5) > 0.5)

        gaps = [(order, copy - times) for order, times in self._seconds.items() for copy in copies]
        return {order for order, gap in gaps if is_zone_offset(gap)}

    def repeats_part(self, column: int, part: str) -> bool:
        """Returns whether a column repeats a part of the time. `HR` may be a humidity instead."""
        numbers, _ = parse_numbers(self._rows.columns[column])
        indexes = map(to_datetime_index, self._times.values())
        return any(np.all(getattr(index, part, np.nan) == numbers) for index in indexes)

    def match_consecutive_days(self) -> set[str]:
        """Returns the order that counts days, if the other gives, say, the 3rd of each month."""
        for monthly, daily in (("dmy", "mdy"), ("mdy", "dmy")):
            index, days = to_datetime_index(self._times[monthly]), self._times[daily]
            is_same_day = index.day.nunique() == 1 and index.day[0] > 1
            is_monthly = is_same_day and len(index) == index.month.nunique() > 2
            if is_monthly and NO_TIME not in days and (index.asi8 != days).any():
                return {daily}
        return set()

    def match_text(self, text: str) -> set[str]:
        """Returns the orders that fit a DD/MM/YYYY, or a date like 2024-02-01, in the text."""
        formats = {"dmy": r"\b(dd|tt|jj)\W?mm\W?[yja]", "mdy": r"\bmm\W?dd\W?y"}
        if found := {order for order, form in formats.items() if re.search(form, text.lower())}:
            return found
        dates = re.findall(r"(?<!\d)((?:19|20)\d\d)[-_]?([01]\d)[-_]?([0-3]\d)", text)[:20]
        days = pd.to_datetime(list(map("".join, dates)), format="%Y%m%d", errors="coerce").dropna()
        gaps = [(o, times - day.timestamp()) for o, times in self._seconds.items() for day in days]
        return {order for order, gap in gaps if (np.abs(gap) < 2 * _DAY_SECONDS).any()}


def _to_seconds(times: Ints) -> Floats:
    return np.where(times == NO_TIME, np.nan, times / SECOND)
