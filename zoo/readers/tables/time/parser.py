"""Parses a table's times batch by batch, choosing the date order and applying the time zone."""

import dataclasses
import re

import numpy as np
import pandas as pd

from zoo.data.nanoseconds import NO_TIME, SECOND
from zoo.errors import InputError
from zoo.readers.tables.arrays import AssetNames, Ints, Mask
from zoo.readers.tables.columns.assets import group_rows_by_asset
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.readers.tables.time.time_columns import TimeColumns
from zoo.readers.tables.time.timestamps import DATE_ORDERS, to_datetime_index
from zoo.utils.text import quote

_ORDERS_BY_DAYFIRST = {None: DATE_ORDERS, True: ("dmy",), False: ("mdy", "ymd")}
_MARGIN = 1.5  # A date order wins outright if every other spans so many times as many steps.
_BATCH_ROWS = 1 << 18
AMBIGUOUS_ORDER = (
    "may or may not begin with the day; say which with --dayfirst=true or --dayfirst=false."
)


def parse_times(
    raw: RawTable,
    table: RawBatch,
    rows: Ints,
    time: TimeColumns,
    options: TableOptions,
    assets: AssetNames | None = None,
) -> pd.DatetimeIndex:
    """Parses the times of a table that is in memory, twice if the first date order was wrong.

    Args:
      raw: The table, for messages.
      table: All its rows.
      rows: The indices of the rows to parse, in the order in which to parse and return them.
      time: The time's columns.
      options: The user's overrides, of which `dayfirst` and `timezone` apply.
      assets: In a fleet, the asset of each row of `table`.

    Raises:
      InputError: As `TimeParser.parse` and `TimeParser.resolve_order` do.
    """
    order = None
    while True:
        parser, parts = TimeParser(raw, time, options, order), []
        for part in np.split(rows, range(_BATCH_ROWS, len(rows), _BATCH_ROWS)):
            cells = {j: table.columns[j].take(part) for j in time.columns}
            batch = RawBatch(list(map(cells.get, range(len(raw.names)))), table.positions[part])
            parts.append(parser.parse(batch, None if assets is None else assets[part]))
        if not (order := parser.resolve_order()):
            return parts[0].append(parts[1:])


@dataclasses.dataclass
class _Extent:
    """The range and the smallest step of the times, as one date order reads them."""

    first: float = np.inf
    last: float = -np.inf
    step: float = np.inf

    def update(self, times: Ints) -> None:
        ordered = np.sort(times).astype(float)
        steps = np.diff(ordered)
        self.first, self.last = min(self.first, ordered[0]), max(self.last, ordered[-1])
        self.step = min(self.step, steps[steps > 0].min(initial=np.inf))

    @property
    def step_count(self) -> float:
        """The range in steps. The wrong order turns days into months, and so spans far more."""
        return max(1.0, (self.last - self.first) / self.step)


class TimeParser:
    """Parses the times of one pass over a table.

    Each batch is read in the date order that has so far given the most regular times. After the
    last batch, `resolve_order` says whether that held throughout.

    Args:
      raw: The table, for messages.
      time: The time's columns.
      options: The user's overrides, of which `dayfirst` and `timezone` apply.
      order: The date order, if it is known already.

    Attributes:
      recent_times: The last two times in UTC, by asset in a fleet. They tell apart the two passes
        of the hour that is repeated when summer time ends. It is replaced, never changed in place.
    """

    def __init__(
        self, raw: RawTable, time: TimeColumns, options: TableOptions, order: str | None = None
    ) -> None:
        self._raw, self._time, self._timezone = raw, time, options.timezone
        orders = [order] if order else _ORDERS_BY_DAYFIRST[options.dayfirst]
        self._extents = {order: _Extent() for order in orders}
        self._orders_used: set[str] = set()
        self._first_ambiguous: tuple[str, str] | None = None
        self._is_utc = True if options.timezone else None
        self._direction = 0  # It becomes 1 if the times ascend, and -1 if they descend.
        self._zone_error: InputError | None = None
        self.recent_times: list[int] | dict[str, list[int]] = []

    def parse(self, batch: RawBatch, assets: AssetNames | None = None) -> pd.DatetimeIndex:
        """Returns the next batch's times, in UTC if they have offsets or a zone was given.

        Raises:
          InputError: No date order fits all the cells so far, or only some cells have an offset.
        """
        by_order, zoned = self._time.parse(batch, list(self._extents))
        invalid = {order: by_order[order] == NO_TIME for order in self._extents}
        if all(rows.any() for rows in invalid.values()):
            place, cell = self._locate(batch, max(invalid.values(), key=np.argmax))
            remedy = "mend or remove the row, or check --time_column and --dayfirst."
            raise InputError(f"{place}: {cell} is not a time like the others; {remedy}")
        self._extents = {o: extent for o, extent in self._extents.items() if not invalid[o].any()}
        first, *others = (by_order[order] for order in self._extents)
        if any(other is not first for other in others):  # ISO times share one array.
            differs = np.any([other != first for other in others], axis=0)
            if differs.any() and self._first_ambiguous is None:
                self._first_ambiguous = self._locate(batch, differs)
            for order, extent in self._extents.items():
                extent.update(by_order[order])
        order = self._rank_orders()[0]
        if self._first_ambiguous:
            self._orders_used.add(order)

        times = by_order[order]
        self._is_utc = bool(zoned[0]) if self._is_utc is None else self._is_utc
        if self._timezone:
            times = self._convert_to_utc(batch, times, zoned, assets)
        elif (zoned != self._is_utc).any():
            place, cell = self._locate(batch, zoned != self._is_utc)
            problem = f"{place}: times with and without an offset are mixed at {cell}"
            raise InputError(f"{problem}; give the zone of those without with --timezone.")
        return to_datetime_index(times, "UTC" if self._is_utc else None)

    def resolve_order(self) -> str | None:
        """Returns the date order in which to parse the table again, or None if this pass stands.

        Raises:
          InputError: Several date orders fit about equally well, or a local time does not exist.
        """
        best, *others = self._rank_orders()
        if others and self._first_ambiguous:
            place, cell = self._first_ambiguous
            if not re.match(r"'\d\d-", cell):  # A two-digit year comes first only before a dash.
                others = [order for order in others if order != "ymd"]
            bar = self._extents[best].step_count * _MARGIN
            tied = {best, *(order for order in others if self._extents[order].step_count < bar)}
            if len(tied) > 1 and len(tied := tied & self._time.favoured_orders) != 1:
                raise InputError(f"{place}: the date in {cell} {AMBIGUOUS_ORDER}")
            (best,) = tied
        if self._orders_used - {best}:
            return best
        if self._zone_error:  # It waits until now, since a wrong date order may have caused it.
            raise self._zone_error
        return None

    @property
    def proven_order(self) -> str | None:
        """The likeliest date order, or None while several have read all the dates alike."""
        return self._rank_orders()[0] if self._first_ambiguous or len(self._extents) == 1 else None

    def is_consistent(self) -> bool:
        """Returns whether all the times so far were read in the order that is now the likeliest."""
        return self._orders_used <= {self._rank_orders()[0]}

    def _rank_orders(self) -> list[str]:
        """Returns the orders that still fit, best first. "ymd" is rare, so it has a handicap."""
        costs = {o: e.step_count * (_MARGIN if o == "ymd" else 1) for o, e in self._extents.items()}
        return sorted(costs, key=costs.__getitem__)

    def _locate(self, batch: RawBatch, rows: Mask) -> tuple[str, str]:
        """Returns the place and the quoted time of the first of `rows`."""
        row = int(rows.argmax())
        text = " ".join(batch.get_text(row, j) for j in self._time.columns)
        return self._raw.locate(batch.positions[row], self._time.column), quote(text)

    def _convert_to_utc(
        self, batch: RawBatch, times: Ints, zoned: Mask, assets: AssetNames | None
    ) -> Ints:
        local, zone, is_summer = to_datetime_index(times), self._timezone, np.ones(len(times), bool)
        both = [local.tz_localize(zone, dst, "NaT").asi8 for dst in (is_summer, ~is_summer)]
        series = {"": np.arange(len(times))} if assets is None else group_rows_by_asset(assets)
        steps = (np.sign(np.diff(times[rows])).sum() for rows in series.values())
        self._direction = self._direction or int(np.sign(sum(steps)))
        direction = self._direction or 1
        # The two differ only in the repeated hour. `utc` is the pass that comes first in the file.
        utc, second_pass = np.where(zoned, times, np.sort(both, axis=0)[::direction])
        if len(
            skipped := np.flatnonzero(utc == NO_TIME)
        ):  # 02:00 may end the last interval of winter.
            second = pd.Timedelta(1, "s")
            before_gap = (local[skipped] - second).tz_localize(zone, "NaT", "NaT")
            utc[skipped] = second_pass[skipped] = (before_gap + second).as_unit("ns").asi8
        if (utc == NO_TIME).any() and self._zone_error is None:
            place, cell = self._locate(batch, utc == NO_TIME)
            self._zone_error = InputError(
                f"{place}: clocks in {zone} skipped {cell}; if the logger keeps no summer time, "
                "give its offset, such as --timezone=+01:00."
            )
        known = self.recent_times
        recent = dict(known) if isinstance(known, dict) else {"": known}
        for asset, rows in series.items():
            earlier = recent.get(asset, [])
            utc[rows] = _disambiguate_hour(utc[rows], second_pass[rows], earlier, direction)
            recent[asset] = [*earlier, *utc[rows[-2:]].tolist()][-2:]
        without_asset = recent.pop("", [])
        self.recent_times = without_asset if assets is None else recent
        return utc


def _disambiguate_hour(times: Ints, second_pass: Ints, earlier: list[int], direction: int) -> Ints:
    """Moves `times` to the hour's second pass from where the clock steps back, and returns them."""
    for row in np.flatnonzero(times != second_pass):
        before = [*earlier, *map(int, times[max(0, row - 2) : row])][-2:]
        advance = (times[row] - before[-1]) * direction if before else 1
        is_hourly = len(before) == 2 and abs(before[1] - before[0]) >= 3600 * SECOND
        if advance < 0 or (advance == 0 and is_hourly):
            times[row] = second_pass[row]
    return times
