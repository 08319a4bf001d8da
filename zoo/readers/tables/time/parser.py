"""Follows a table's time column from batch to batch: order of day and month, and time zone."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int64

from zoo.errors import InputError
from zoo.readers.tables.columns.assets import Assets, group_rows_by_asset
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable, strip_cells
from zoo.readers.tables.time.time_source import TimeColumns, moments_at
from zoo.readers.tables.time.timestamps import (
    DATE_ORDERS,
    NAT,
    SECOND,
)
from zoo.utils.text import quote

_ORDERS_BY_DAYFIRST = {None: DATE_ORDERS, True: ("dmy",), False: ("mdy", "ymd")}
_CLEARLY_MORE_REGULAR = 1.5
_PART_ROWS = 1 << 18


def read_times(
    raw: RawTable,
    table: RawBatch,
    rows: Int64[np.ndarray, " rows"],
    source: TimeColumns,
    options: TableOptions,
    assets: Assets | None = None,
) -> pd.DatetimeIndex:
    """The times of some rows of a whole table, in the order of `rows`."""

    def part(start: int) -> tuple[RawBatch, Assets | None]:
        taken = rows[start : start + _PART_ROWS]
        used = {j: table.columns[j].take(taken) for j in source.columns}
        batch = RawBatch([used.get(j) for j in range(len(raw.names))], table.positions[taken])
        return batch, None if assets is None else assets[taken]

    order = None
    while True:
        clock = TimeParser(raw, source, options, order)
        first, *later = (clock.read(*part(start)) for start in range(0, len(rows), _PART_ROWS))
        if not (order := clock.resolve_order()):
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


class TimeParser:
    """Reads the times of one pass over a table, and gathers evidence on the order of dates."""

    def __init__(
        self, raw: RawTable, source: TimeColumns, options: TableOptions, order: str | None = None
    ) -> None:
        self._raw, self._source, self._timezone = raw, source, options.timezone
        orders = [order] if order else _ORDERS_BY_DAYFIRST[options.dayfirst]
        self._extents = {order: _Extent() for order in orders}
        self._doubt: tuple[str, str] | None = None
        self._zoned: bool | None = None
        # The last two times, which tell the two runs of an hour apart. In a fleet, by asset.
        self.recent_times: Any = []
        self._direction = 0
        self._zone_error: InputError | None = None
        self._orders_used: set[str] = set()

    def read(self, batch: RawBatch, assets: Assets | None = None) -> pd.DatetimeIndex:
        """The batch's times in the likeliest order so far."""
        moments = moments_at(batch, self._source, list(self._extents))
        valid = {order: moments.by_order[order] != NAT for order in self._extents}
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
        return self._index(batch, moments.by_order[order], moments.zoned, assets)

    def resolve_order(self) -> str | None:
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

    @property
    def proven_order(self) -> str | None:
        """The likeliest order, unless all orders have read the dates so far alike."""
        return self._ranking()[0] if self._doubt or len(self._extents) == 1 else None

    def is_settled(self) -> bool:
        """Whether all the times so far were read in the order that is now the likeliest."""
        return not self._orders_used - {self._ranking()[0]}

    def _ranking(self) -> list[str]:
        def irregularity(order: str) -> float:
            handicap = _CLEARLY_MORE_REGULAR if order == "ymd" else 1
            return self._extents[order].steps_spanned() * handicap

        return sorted(self._extents, key=irregularity)

    def _cell(self, batch: RawBatch, row: int) -> tuple[str, str]:
        columns = self._source.columns
        text = " ".join(strip_cells(batch.columns[c][row : row + 1])[0].as_py() for c in columns)
        return self._raw.locate(batch.positions[row], self._source.column), quote(text)

    def _index(
        self,
        batch: RawBatch,
        times: Int64[np.ndarray, " rows"],
        zoned: Bool[np.ndarray, " rows"],
        assets: Assets | None,
    ) -> pd.DatetimeIndex:
        if self._zoned is None:
            self._zoned = bool(zoned[0] or self._timezone)
        if self._timezone:
            times = self._to_utc(batch, times, zoned, assets)
        elif (zoned != self._zoned).any():
            place, cell = self._cell(batch, int((zoned != self._zoned).argmax()))
            raise InputError(
                f"{place}: times with and without an offset are mixed at {cell}; "
                "give the zone of those without with --timezone."
            )
        index = pd.DatetimeIndex(times.view("datetime64[ns]"))
        return index.tz_localize("UTC") if self._zoned else index

    def _to_utc(
        self,
        batch: RawBatch,
        times: Int64[np.ndarray, " rows"],
        zoned: Bool[np.ndarray, " rows"],
        assets: Assets | None,
    ) -> Int64[np.ndarray, " rows"]:
        local = pd.DatetimeIndex(times.view("datetime64[ns]"))
        both = [
            local.tz_localize(self._timezone, np.full(len(local), summer), "NaT").asi8
            for summer in (True, False)
        ]
        series = {} if assets is None else group_rows_by_asset(assets)
        runs = [times[rows] for rows in series.values()] or [times]
        steps = (np.sign(np.diff(run)).sum() for run in runs)
        self._direction = self._direction or int(np.sign(sum(steps)))
        direction = self._direction or 1
        first, second = np.where(zoned, times, np.sort(both, axis=0)[::direction])
        if len(skipped := np.flatnonzero(first == NAT)):  # 02:00 may end the last interval.
            before_gap = (local[skipped] - pd.Timedelta(1, "s")).tz_localize(
                self._timezone, "NaT", "NaT"
            )
            first[skipped] = second[skipped] = (
                (before_gap + pd.Timedelta(1, "s")).as_unit("ns").asi8
            )
        if (first == NAT).any() and self._zone_error is None:
            place, cell = self._cell(batch, int((first == NAT).argmax()))
            self._zone_error = InputError(
                f"{place}: clocks in {self._timezone} skipped {cell}; if the logger keeps no "
                "summer time, give its offset, such as --timezone=+01:00."
            )
        if assets is None:
            first, self.recent_times = _unfold(first, second, self.recent_times, direction)
            return first
        self.recent_times = dict(self.recent_times)
        for asset, rows in series.items():
            recent = self.recent_times.get(asset, [])
            first[rows], self.recent_times[asset] = _unfold(
                first[rows], second[rows], recent, direction
            )
        return first


def _unfold(
    first: Int64[np.ndarray, " rows"],
    second: Int64[np.ndarray, " rows"],
    recent: list[int],
    direction: int,
) -> tuple[Int64[np.ndarray, " rows"], list[int]]:
    """The times, and the last two. The second run of an hour begins where the clock steps back."""
    for row in np.flatnonzero(first != second):
        before = [*recent, *map(int, first[max(0, row - 2) : row])][-2:]
        advance = (first[row] - before[-1]) * direction if before else 1
        is_hourly = len(before) == 2 and abs(before[1] - before[0]) >= 3600 * SECOND
        if advance < 0 or (advance == 0 and is_hourly):
            first[row] = second[row]
    return first, [*recent, *map(int, first[-2:])][-2:]
