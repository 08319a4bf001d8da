"""The time of each live message: its own, or that of its arrival."""

import contextlib
import dataclasses
import re
import time
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from zoo.readers.tables.columns.vocabulary import is_time_name, mentions_time
from zoo.readers.tables.incremental.records import BadMessageError, Record, clean_text, number_of
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.time.timestamps import (
    NAT,
    SECOND,
    infer_time_unit,
    looks_like_time_of_day,
    looks_like_timestamp,
    parse_numeric_times,
    parse_timestamps,
)
from zoo.utils.text import find_name, quote

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)?", re.ASCII)
_EPOCH_UNITS = ("s", "ms", "us", "ns")
_MICROSECOND = 1000
# One time far ahead would make every later row late.
_MOST_AHEAD = 86_400 * SECOND


def time_keys(record: Record, options: TableOptions) -> list[str]:
    """The key of the time, those of a date and a time of day, or none."""
    keys = [key for key in record if key not in (*options.ignore, *options.signals)]
    texts = {key: cell for key in keys if isinstance(cell := record[key], str)}
    named = [key for key in keys if is_time_name(key.rpartition(".")[2])]
    dates = [key for key, cell in texts.items() if looks_like_timestamp(cell)]
    clocks = [key for key in named if looks_like_time_of_day(texts.get(key, ""))]
    if options.time_column:
        found = find_name(list(record), options.time_column)
        if found is None:
            raise BadMessageError(f"a message has no {quote(options.time_column)}")
        dates, clocks = [list(record)[found]], []
    if dates:
        key = min(dates, key=lambda key: (":" not in str(record[key]), key not in named))
        return [key, *clocks[:1]] if ":" not in str(record[key]) else [key]
    for key in keys:
        if key in named or key in ("t", "T") or mentions_time(key):
            number = number_of(record[key], ".")
            unit = None if number is None else infer_time_unit(number)
            if unit in _EPOCH_UNITS or (key in named and unit):
                return [key]
            if key in named and number is None and key not in clocks:
                return [key]  # so that an unknown format is reported
    return []


@dataclasses.dataclass(frozen=True)
class MessageClock:
    """What the messages so far have shown. Its fields are JSON.

    Attributes:
      zoned: Whether times are in UTC. The first one decides.
      unit: What a number counts: `epoch`, `excel`, `digits`, or `elapsed` seconds.
      order: The order of day and month, once a date has proved it.
      last: The last time, in nanoseconds since 1970.
    """

    zoned: bool | None = None
    unit: str | None = None
    order: str | None = None
    last: int | None = None

    def stamped(self, arrival: int) -> "MessageClock":
        """After a message without a time. No two get the same one, even if the clock is set."""
        arrival -= arrival % _MICROSECOND
        return MessageClock(True, last=max(arrival, (self.last or 0) + _MICROSECOND))

    def after(self, cells: list[Any], options: TableOptions) -> "MessageClock":
        """After a message with a time, in one cell or two."""
        if any(cell is None for cell in cells):
            raise BadMessageError("a message has no time, unlike the first")
        cell = cells[0] if len(cells) == 1 else " ".join(map(str, cells))
        unit, order = self.unit, self.order
        if isinstance(cell, str) and _ISO.fullmatch(cell):
            moment, zoned = _iso(cell)
        elif not isinstance(cell, bool) and (number := number_of(cell, ".")) is not None:
            unit = unit or _unit_of(number, may_be_elapsed=self.last is None)
            moment, zoned = _counted(number, unit)
        else:
            moment, zoned, order = self._spelled(clean_text(str(cell)[:100]), options)
        if moment == NAT:
            raise BadMessageError(f"{quote(cell)} is not a time")
        if options.timezone and not zoned:
            moment, zoned = self._in_utc(moment, options.timezone), True
        if self.zoned not in (None, zoned):
            raise BadMessageError(
                f"times with and without an offset are mixed at {quote(cell)}; give --timezone"
            )
        if is_far_ahead(moment, self.last):
            raise BadMessageError(f"{quote(cell)} lies more than a day in the future")
        return MessageClock(zoned, unit, order, moment)

    def _spelled(self, text: str, options: TableOptions) -> tuple[int, bool, str | None]:
        order = {None: self.order, True: "dmy", False: "mdy"}[options.dayfirst]
        moments = parse_timestamps(pa.array([text]), [order] if order else ["dmy", "mdy"])
        valid = {o: int(times[0]) for o, times in moments.by_order.items() if times[0] != NAT}
        if len(set(valid.values())) > 1:
            raise BadMessageError(
                f"{quote(text)} may or may not begin with the day; give --dayfirst"
            )
        proved = next(iter(valid)) if len(valid) == 1 else None
        return next(iter(valid.values()), NAT), bool(moments.zoned[0]), proved

    def _in_utc(self, moment: int, zone: str) -> int:
        """In the hour that comes twice, the reading nearer to the last time."""
        local = pd.Timestamp(moment)
        both = [local.tz_localize(zone, summer, "NaT").value for summer in (True, False)]
        if NAT in both:
            raise BadMessageError(f"clocks in {zone} skipped {local}")
        if self.last is None:
            return min(both)
        # Stepping back counts threefold, so that a step of half an hour goes forward.
        last = self.last
        return min(both, key=lambda time: max(time - last, 3 * (last - time)))


def is_far_ahead(moment: int, last: int | None) -> bool:
    return last is not None and moment > max(last, time.time_ns()) + _MOST_AHEAD


def time_index(times: list[int], zoned: bool | None) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(np.array(times, np.int64).view("datetime64[ns]"))
    return index.tz_localize("UTC") if zoned else index


def _iso(text: str) -> tuple[int, bool]:
    with contextlib.suppress(ValueError, OverflowError):
        moment = pd.Timestamp(text).as_unit("ns")
        return moment.value, moment.tz is not None
    return NAT, False


def _unit_of(number: float, may_be_elapsed: bool) -> str:
    unit = infer_time_unit(number)
    if unit is None and may_be_elapsed:
        return "elapsed"
    return unit if unit in ("excel", "digits") else "epoch"


def _counted(number: float, unit: str) -> tuple[int, bool]:
    found = "s" if unit == "elapsed" else infer_time_unit(number)
    if found == unit == "digits":
        moments = parse_timestamps(pa.array([str(int(number))]))
    elif found == unit or (found in _EPOCH_UNITS and unit in ("epoch", "elapsed")):
        with np.errstate(over="ignore"):
            moments = parse_numeric_times(np.array([number]), str(found))
    else:
        return NAT, False
    return int(moments.by_order["ymd"][0]), bool(moments.zoned[0])
