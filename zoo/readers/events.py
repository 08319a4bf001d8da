"""Reads a log of maintenance or stops, whose rows are scored but not learned from."""

import dataclasses
import re
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import pandas as pd

from zoo.data.nanoseconds import DAY
from zoo.data.table import SignalTable
from zoo.errors import InputError, warn
from zoo.readers.tables.arrays import AssetNames, Ints, Mask, format_cells, is_mostly
from zoo.readers.tables.columns.assets import group_rows_by_asset
from zoo.readers.tables.columns.preview import Preview
from zoo.readers.tables.columns.vocabulary import is_time_name, normalise_name
from zoo.readers.tables.formats.dataframes import open_dataframe
from zoo.readers.tables.opening import open_files
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import NoRowsError, RawBatch, RawTable
from zoo.readers.tables.sources import FileSource, describe_source, is_file_source
from zoo.readers.tables.time import parser
from zoo.readers.tables.time.time_columns import TimeColumns, use_as_time
from zoo.readers.tables.time.timestamps import looks_like_time_of_day
from zoo.utils.text import find_name, quote_names

Data = TypeVar("Data")

ONGOING = np.iinfo(np.int64).max
"""The end of an event that is not over."""

# These are the words that name each column of a log.
_START = "start|started|begin|began|from|since|beginn|anfang|von|début|debut|inicio|desde"
_END = "end|ended|finish|finished|until|to|ende|bis|fin|hasta"
_DESCRIPTION = (
    "what|description|reason|cause|message|comments?|notes?|remarks?|event|fault|work|type"
    "|beschreibung|grund|bemerkung"
)
_ASSET = "asset|turbine|wtg|inverter|machine|device|equipment|unit|site|anlage"
_TIME_WORD = "(date|time|datetime|timestamp|datum|zeit|at|utc|local)"
_NO_END = r"|-|nan|nat|n/?a|none|null|open|ongoing"


@dataclasses.dataclass(frozen=True, eq=False)
class Events:
    """Logged events, as `read_events` returns them.

    Attributes:
      starts: Each event's start, in nanoseconds since 1970.
      ends: Each event's end, or `ONGOING`. A row at an event's start or end belongs to it.
      descriptions: What each event was, or "".
      assets: Each event's asset, or "" if it applies to all.
      zoned: Whether the times are in UTC. Otherwise they have no zone.
      source: The log's name in messages.
    """

    starts: Ints
    ends: Ints
    descriptions: tuple[str, ...]
    assets: tuple[str, ...]
    zoned: bool = False
    source: str = "the events"

    def __len__(self) -> int:
        return len(self.starts)

    def mark(self, data: Data) -> Data:
        """Returns a table of signals with `excluded` set on the events' rows. Images pass as is."""
        if not isinstance(data, SignalTable):
            return data
        inside = self.cover(data.times, data.assets)
        excluded = inside if data.excluded is None else inside | data.excluded
        return dataclasses.replace(data, excluded=excluded)

    def cover(self, times: pd.DatetimeIndex | None, assets: AssetNames | None = None) -> Mask:
        """Returns which rows lie in an event. The arguments and errors are those of `locate`."""
        inside = np.zeros(0 if times is None else len(times), bool)
        for _, rows in self.locate(times, assets):
            inside[rows] = True
        return inside

    def locate(
        self, times: pd.DatetimeIndex | None, assets: AssetNames | None = None
    ) -> Iterator[tuple[int, Ints]]:
        """Finds the rows of each event.

        Args:
          times: Each row's time.
          assets: Each row's asset. Without them every event applies, whichever asset it names.

        Yields:
          The index of each event that has any rows, and the indices of those rows.

        Raises:
          InputError: The rows have no times, or times that cannot be compared with the log's.
        """
        if times is None:
            raise InputError(f"the data has no times to match {self.source}: give --time_column")
        if self.zoned and times.tz is None:
            problem = f"{self.source} has times with a zone, and the data has none"
            raise InputError(f"{problem}: give the data's with --timezone")
        if len(self) and not self.zoned and times.tz is not None:
            warn(f"{self.source} has no time zone and is taken as UTC; --timezone gives another")
        if not len(times):
            return
        ticks, all_rows = times.as_unit("ns").asi8, np.arange(len(times))
        near = np.flatnonzero((self.starts <= ticks.max()) & (self.ends >= ticks.min()))
        by_asset = group_rows_by_asset(assets) if assets is not None and len(near) else None
        for event in near.tolist():
            asset = self.assets[event]
            rows = by_asset.get(asset, all_rows[:0]) if by_asset and asset else all_rows
            rows = rows[(ticks[rows] >= self.starts[event]) & (ticks[rows] <= self.ends[event])]
            if len(rows):
                yield event, rows


def read_events(
    source: FileSource | pd.DataFrame | Events, options: TableOptions | None = None
) -> Events:
    """Reads a log with the columns `start` and `end`, and optionally `what` and `asset`.

    Other common names work too, such as `From`, `End time`, `Reason` and `Turbine`. An end that is
    only a date includes that day, and an asset's last event may have no end yet.

    Args:
      source: A file as `zoo.read` takes it, or a DataFrame. `Events` are returned as they are.
      options: The data's options. Only `timezone`, `dayfirst` and `asset_column` apply to the log.

    Returns:
      The events, in the order of the log.

    Raises:
      InputError: The log cannot be read, or is ambiguous.

    Example:
      >>> import pandas as pd, zoo
      >>> log = pd.DataFrame({"From": ["2024-03-01 08:00"], "To": ["2024-03-02"]})
      >>> times = pd.date_range("2024-03-01 06:00", periods=3, freq="D")
      >>> zoo.read_events(log).cover(times).tolist()
      [False, True, False]
    """
    if isinstance(source, Events):
        return source
    try:
        raw = _open_log(source)
        rows = raw.read_all()
    except NoRowsError:
        return _make_empty_log(describe_source(source))
    rows = rows.filter(~np.all([rows.match(j, "") for j in range(len(raw.names))], axis=0))
    if not rows.num_rows:
        return _make_empty_log(raw.source)
    return _LogParser(raw, rows).parse(options or TableOptions())


def _make_empty_log(source: str) -> Events:
    warn(f"{source} lists no events")
    return Events(np.zeros(0, np.int64), np.zeros(0, np.int64), (), (), source=source)


def _open_log(source: object) -> RawTable:
    if isinstance(source, pd.DataFrame):
        return dataclasses.replace(open_dataframe(source, "asset"), source="the events")
    if not is_file_source(source):
        raise InputError(f"a {type(source).__name__} is no event log: give a file or a DataFrame")
    headers = [word + tail for word in _START.split("|") for tail in ("", " time", " date")]
    raw, *others = open_files(source, TableOptions(), headers)
    if others:
        raise InputError(f"{others[0].source} has other columns than {raw.source}; give one log.")
    return raw


class _LogParser:
    """Finds the columns of a log that has at least one row, and parses them."""

    def __init__(self, raw: RawTable, rows: RawBatch) -> None:
        self._raw, self._rows, self._preview = raw, rows, Preview(raw, rows)
        self._names = list(map(normalise_name, raw.names))
        # `Stop` is the end only if nothing else is: in `Stop start` it is the event.
        self._start, self._end = start, end = self._find_time(_START), self._find_time(_END, "stop")
        self._is_ongoing = rows.match(end.columns[-1], _NO_END)
        self._is_ongoing &= rows.match(end.column, _NO_END) | (end.column == start.column)

    def parse(self, options: TableOptions) -> Events:
        # Signals show their date order by their regular steps, which events do not have. So both
        # orders are tried, and they must agree if both make sense.
        results, errors = [], []
        for dayfirst in (True, False) if options.dayfirst is None else (options.dayfirst,):
            try:
                results.append(self._parse_spans(dataclasses.replace(options, dayfirst=dayfirst)))
            except InputError as error:
                errors.append(error)
        if not results:
            raise InputError(str(errors[0]).replace("--time_column and ", ""))
        (starts, ends, zoned), (other_starts, other_ends, _) = results[0], results[-1]
        differs = (starts != other_starts) | (ends != other_ends)
        self._refuse(differs, self._start, f"the dates {parser.AMBIGUOUS_ORDER}")
        asset_column = find_name(self._raw.names, options.asset_column or "asset")
        assets = self._get_texts(_ASSET, asset_column)
        latest = pd.Series(starts).groupby(np.array(assets, object)).transform("max").to_numpy()
        problem = "the end is missing, though later events follow; fill it in or remove the row."
        self._refuse(self._is_ongoing & (starts < latest), self._end, problem)
        return Events(starts, ends, self._get_texts(_DESCRIPTION), assets, zoned, self._raw.source)

    def _parse_spans(self, options: TableOptions) -> tuple[Ints, Ints, bool]:
        """Returns the starts, the ends, and whether they are in UTC."""
        raw, rows, end = self._raw, self._rows, self._end
        times = parser.parse_times(raw, rows, np.arange(rows.num_rows), self._start, options)
        starts, ends = times.as_unit("ns").asi8, np.full(len(times), ONGOING)
        if len(ended := np.flatnonzero(~self._is_ongoing)):
            end_times = parser.parse_times(raw, rows, ended, end, options)
            if end_times.tz != times.tz:
                remedy = "give the zone of those without with --timezone."
                raise InputError(f"{raw.source} has times with and without an offset; {remedy}")
            local = end_times.tz_convert(options.timezone) if options.timezone else end_times
            has_clock = np.any([rows.match(j, r".*\d:\d.*")[ended] for j in end.columns], axis=0)
            at_midnight = local == local.normalize()
            # pandas writes a bare date with 00:00. That shows where an event would have no length.
            are_dates = at_midnight.all() and (end_times == times[ended]).any()
            is_date = at_midnight & (~has_clock | are_dates)
            ends[ended] = end_times.as_unit("ns").asi8 + is_date * (DAY - 1)
        # With one date for both, an event from 22:00 to 02:00 passes midnight.
        if end.column == self._start.column:
            ends[ends < starts] += DAY
        self._refuse(ends < starts, end, "the event ends before it starts; mend or remove the row.")
        return starts, ends, times.tz is not None

    def _find_time(self, *choices: str) -> TimeColumns:
        """Returns the columns of the start or the end: one, or a date and a time of day."""
        raw, preview = self._raw, self._preview
        found = (self._find_columns(rf"({words})( ?{_TIME_WORD})*") for words in choices)
        if not (columns := next(filter(None, found), None)):
            raise InputError(
                f"{raw.source} has no column {choices[0].partition('|')[0]!r}; an event log needs "
                f"`start` and `end`, so rename one of {quote_names(raw.names)}."
            )
        clocks = [j for j, s in enumerate(preview.samples) if is_mostly(looks_like_time_of_day, s)]
        # A column like `Assigned to` has the name of a time, but not its cells.
        columns = [j for j in columns if j in clocks or j in preview.dated] or columns
        shared_dates = [j for j, name in enumerate(self._names) if is_time_name(name)]
        date = next((j for j in [*columns, *shared_dates] if j not in clocks), columns[0])
        clock = next((j for j in columns if j in clocks and j != date), None)
        return use_as_time(self._rows, date)._replace(time_of_day=clock)

    def _find_columns(self, pattern: str) -> list[int]:
        """Returns the columns whose names match, alone or after one other word."""
        return [j for j, name in enumerate(self._names) if re.fullmatch(rf"(\w+ )?{pattern}", name)]

    def _get_texts(self, words: str, column: int | None = None) -> tuple[str, ...]:
        """Returns the cells of `column`, else of the column that the earliest of `words` names."""
        patterns = (f"{word}( id| name| no| text)?" for word in words.split("|"))
        found = (j for pattern in patterns for j in self._find_columns(pattern))
        if column is None and (column := next(found, None)) is None:
            return ("",) * self._rows.num_rows
        cells = format_cells(self._rows.columns[column]).to_pylist()
        return tuple(" ".join(cell.split()) for cell in cells)

    def _refuse(self, is_wrong: Mask, time: TimeColumns, problem: str) -> None:
        """Raises `InputError` for the first of the wrong rows, if there is one."""
        if is_wrong.any():
            place = self._raw.locate(self._rows.positions[is_wrong.argmax()], time.column)
            raise InputError(f"{place}: {problem}")
