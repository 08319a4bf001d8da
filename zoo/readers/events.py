"""A log of maintenance or stops: stretches of time that are judged, but not learned."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from zoo.data.table import SignalTable
from zoo.errors import InputError, warn
from zoo.readers.tables.columns.assets import group_rows_by_asset
from zoo.readers.tables.columns.vocabulary import is_time_name, normalise_name
from zoo.readers.tables.formats.dataframes import open_dataframe
from zoo.readers.tables.opening import open_files
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import (
    NoRowsError,
    RawBatch,
    RawTable,
    concat_batches,
    fullmatch_cells,
    strip_cells,
)
from zoo.readers.tables.sources import describe_source, is_file_source
from zoo.readers.tables.time.parser import read_times
from zoo.readers.tables.time.time_columns import holds_moments, mostly, sample, time_source_at
from zoo.readers.tables.time.time_source import TimeColumns, as_digits
from zoo.readers.tables.time.timestamps import looks_like_time_of_day
from zoo.utils.text import find_name, quote_names

Data = TypeVar("Data")

ONGOING = np.iinfo(np.int64).max
"""The end of an event that is not over."""

_DAY = 86_400 * 10**9
_START = "start|started|begin|began|from|since|beginn|anfang|von|début|debut|inicio|desde"
_END = "end|ended|finish|finished|until|to|ende|bis|fin|hasta"
_WHAT = (
    "what|description|reason|cause|message|comments?|notes?|remarks?|event|fault|work|type"
    "|beschreibung|grund|bemerkung"
)
_ASSET = "asset|turbine|wtg|inverter|machine|device|equipment|unit|site|anlage"
_AROUND = "(date|time|datetime|timestamp|datum|zeit|at|utc|local)"
_NO_END = r"|-|nan|nat|n/?a|none|null|open|ongoing"


@dataclasses.dataclass(frozen=True, eq=False)
class Events:
    """Logged events, as `read_events` gives them.

    Attributes:
      starts: In nanoseconds since 1970.
      ends: Likewise, or ONGOING. A row at an event's start or end belongs to it.
      descriptions: What each was, or "".
      assets: The asset that each was of, or "" for all.
      zoned: Whether the times are in UTC. Otherwise they have no zone.
      source: What to call the log in messages.
    """

    starts: Int[np.ndarray, " events"]
    ends: Int[np.ndarray, " events"]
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

    def cover(
        self, times: pd.DatetimeIndex | None, assets: Shaped[np.ndarray, " rows"] | None = None
    ) -> Bool[np.ndarray, " rows"]:
        """Returns which rows lie in an event."""
        inside = np.zeros(0 if times is None else len(times), bool)
        for _, rows in self.locate(times, assets):
            inside[rows] = True
        return inside

    def locate(
        self, times: pd.DatetimeIndex | None, assets: Shaped[np.ndarray, " rows"] | None = None
    ) -> Iterator[tuple[int, Int[np.ndarray, " inside"]]]:
        """Yields the number of each event that has any of these rows, and those rows.

        Without `assets`, every event applies, whichever asset it names.

        Raises:
          InputError: The rows have no times, or times that cannot be compared with the log's.
        """
        if times is None:
            raise InputError(f"the data has no times to match {self.source}: give --time_column")
        self._check_zone(times)
        if not len(times):
            return
        ticks = times.as_unit("ns").asi8
        near = np.flatnonzero((self.starts <= ticks.max()) & (self.ends >= ticks.min()))
        of_asset = group_rows_by_asset(assets) if assets is not None and len(near) else None
        everyone = np.arange(len(ticks))
        for event in near.tolist():
            rows = everyone
            if of_asset is not None and self.assets[event]:
                rows = of_asset.get(self.assets[event], everyone[:0])
            rows = rows[(ticks[rows] >= self.starts[event]) & (ticks[rows] <= self.ends[event])]
            if len(rows):
                yield event, rows

    def _check_zone(self, times: pd.DatetimeIndex) -> None:
        if self.zoned and times.tz is None:
            raise InputError(
                f"{self.source} has times with a zone, and the data has none: give the data's "
                "with --timezone"
            )
        if len(self) and not self.zoned and times.tz is not None:
            warn(f"{self.source} has no time zone and is taken as UTC; --timezone gives another")


def read_events(source: Any, options: TableOptions | None = None) -> Events:
    """Reads a log with the columns `start` and `end`, and optionally `what` and `asset`.

    Common other names will do, such as `From`, `End time`, `Reason` and `Turbine`. An end that is
    only a date includes that day, and an asset's last event may have no end yet.

    Args:
      source: A file as `zoo.read` takes it, or a DataFrame. `Events` are returned as they are.
      options: Those of the data. Only `timezone`, `dayfirst` and `asset_column` apply to the log.

    Raises:
      InputError: The log cannot be read, or can be read in two ways.

    Example:
      >>> import pandas as pd, zoo
      >>> log = pd.DataFrame({"From": ["2024-03-01 08:00"], "To": ["2024-03-02"]})
      >>> times = pd.date_range("2024-03-01 06:00", periods=3, freq="D")
      >>> zoo.read_events(log).cover(times).tolist()
      [False, True, False]
    """
    if isinstance(source, Events):
        return source
    options = options or TableOptions()
    try:
        raw = _open(source)
        rows = concat_batches(list(raw.batches()))
    except NoRowsError:
        return _no_events(describe_source(source))
    rows = rows.filter(
        ~np.all([fullmatch_cells(strip_cells(cells), "") for cells in rows.columns], axis=0)
    )
    if not len(rows.positions):
        return _no_events(raw.source)

    start, end = (_time_source(raw, rows, words) for words in (_START, _END))
    asset = find_name(raw.names, options.asset_column or "asset")
    assets = _texts(rows, _first_named(raw, _ASSET) if asset is None else asset)
    is_open = fullmatch_cells(strip_cells(rows.columns[end.columns[-1]]), _NO_END)
    is_open &= fullmatch_cells(strip_cells(rows.columns[end.column]), _NO_END) | (
        end.column == start.column
    )
    starts, ends, zoned = _read_spans(raw, rows, start, end, is_open, options)
    for row in np.flatnonzero(is_open):
        if ((starts > starts[row]) & (np.array(assets, object) == assets[row])).any():
            raise InputError(
                f"{raw.locate(rows.positions[row], end.column)}: the end is missing, though later "
                "events follow; fill it in or remove the row."
            )
    descriptions = _texts(rows, _first_named(raw, _WHAT))
    return Events(starts, ends, descriptions, assets, zoned, raw.source)


def _no_events(source: str) -> Events:
    warn(f"{source} lists no events")
    return Events(np.zeros(0, np.int64), np.zeros(0, np.int64), (), (), source=source)


def _open(source: Any) -> RawTable:
    if isinstance(source, pd.DataFrame):
        return dataclasses.replace(open_dataframe(source, "asset"), source="the events")
    if not is_file_source(source):
        raise InputError(f"a {type(source).__name__} is no event log: give a file or a DataFrame")
    headers = [word + tail for word in _START.split("|") for tail in ("", " time", " date")]
    raw, *others = open_files(source, TableOptions(), headers)
    if others:
        raise InputError(f"{others[0].source} has other columns than {raw.source}; give one log.")
    return raw


def _first_named(raw: RawTable, words: str) -> int | None:
    """Returns the column named by the earliest of `words`, alone or as in `Turbine ID`."""
    patterns = (rf"(\w+ )?{word}( id| name| no| text)?" for word in words.split("|"))
    names = list(map(normalise_name, raw.names))
    found = (j for p in patterns for j, name in enumerate(names) if re.fullmatch(p, name))
    return next(found, None)


def _texts(rows: RawBatch, column: int | None) -> tuple[str, ...]:
    if column is None:
        return ("",) * len(rows.positions)
    return tuple(" ".join(text.split()) for text in as_digits(rows.columns[column]).to_pylist())


def _time_source(raw: RawTable, rows: RawBatch, words: str) -> TimeColumns:
    """Returns where the start or the end stands: in one column, or as a date and a time of day."""
    names = list(map(normalise_name, raw.names))
    # `Stop` is the end only if nothing else is: in `Stop start` it is the event.
    for choice in (words, "stop") if words == _END else (words,):
        pattern = rf"(\w+ )?({choice})( ?{_AROUND})*"
        if columns := [j for j, name in enumerate(names) if re.fullmatch(pattern, name)]:
            break
    else:
        raise InputError(
            f"{raw.source} has no column {words.partition('|')[0]!r}; an event log needs `start` "
            f"and `end`, so rename one of {quote_names(raw.names)}."
        )
    clocks = [
        j for j in range(len(names)) if mostly(looks_like_time_of_day, sample(rows.columns[j]))
    ]
    # A column like `Assigned to` has the name of a time, but not its cells.
    columns = [j for j in columns if j in clocks or _holds_times(rows, j)] or columns
    shared_dates = [j for j, name in enumerate(names) if is_time_name(name)]
    date = next((j for j in [*columns, *shared_dates] if j not in clocks), columns[0])
    clock = next((j for j in columns if j in clocks and j != date), None)
    return time_source_at(rows, date)._replace(clock_column=clock)


def _holds_times(rows: RawBatch, column: int) -> bool:
    return holds_moments(rows.columns[column], sample(rows.columns[column]))


def _read_spans(
    raw: RawTable,
    rows: RawBatch,
    start: TimeColumns,
    end: TimeColumns,
    is_open: Bool[np.ndarray, " events"],
    options: TableOptions,
) -> tuple[Int[np.ndarray, " events"], Int[np.ndarray, " events"], bool]:
    """Returns the starts, the ends, and whether they are in UTC.

    The reader of signals tells day from month by the regular steps between rows. Events come at
    no regular step, so here both orders are tried, and only one may make sense.
    """
    readings, errors = [], []
    for dayfirst in (True, False) if options.dayfirst is None else (options.dayfirst,):
        try:
            own = TableOptions(timezone=options.timezone, dayfirst=dayfirst)
            readings.append(_read_in_order(raw, rows, start, end, is_open, own))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise InputError(str(errors[0]).replace("--time_column and ", ""))
    first, last = readings[0], readings[-1]
    if (differs := (first[0] != last[0]) | (first[1] != last[1])).any():
        raise InputError(
            f"{raw.locate(rows.positions[differs.argmax()], start.column)}: the dates may or may "
            "not begin with the day; say which with --dayfirst=true or --dayfirst=false."
        )
    return first


def _read_in_order(
    raw: RawTable,
    rows: RawBatch,
    start: TimeColumns,
    end: TimeColumns,
    is_open: Bool[np.ndarray, " events"],
    options: TableOptions,
) -> tuple[Int[np.ndarray, " events"], Int[np.ndarray, " events"], bool]:
    times = read_times(raw, rows, np.arange(len(is_open)), start, options)
    starts, ends = times.as_unit("ns").asi8, np.full(len(times), ONGOING)
    if len(closed := np.flatnonzero(~is_open)):
        end_times = read_times(raw, rows, closed, end, options)
        if end_times.tz != times.tz:
            raise InputError(
                f"{raw.source} has times with and without an offset; give the zone of those "
                "without with --timezone."
            )
        local = end_times.tz_convert(options.timezone) if options.timezone else end_times
        cells = [strip_cells(rows.columns[j].take(closed)) for j in end.columns]
        has_clock = np.any([fullmatch_cells(part, r".*\d:\d.*") for part in cells], axis=0)
        at_midnight = local == local.normalize()
        # pandas writes a bare date with 00:00, which shows where a day's event has no length.
        are_days = at_midnight.all() and (end_times == times[closed]).any()
        is_date = at_midnight & (~has_clock | are_days)
        ends[closed] = end_times.as_unit("ns").asi8 + is_date * (_DAY - 1)
    if end.column == start.column:  # With one date for both, 22:00 to 02:00 passes midnight.
        ends[ends < starts] += _DAY
    if (is_reversed := ends < starts).any():
        raise InputError(
            f"{raw.locate(rows.positions[is_reversed.argmax()], end.column)}: the event ends "
            "before it starts; mend or remove the row."
        )
    return starts, ends, times.tz is not None
