"""Gives each message a time: its own timestamp, or the time of its arrival."""

import re
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from zoo.data.nanoseconds import DAY, NO_TIME
from zoo.readers.tables.columns.vocabulary import is_time_name, mentions_time
from zoo.readers.tables.incremental.records import BadMessageError, Record, clean_text, parse_number
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.time import timestamps
from zoo.readers.tables.time.timestamps import infer_time_unit, parse_timestamps
from zoo.utils.text import find_name, quote

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)?", re.ASCII)
_EPOCH_UNITS = ("s", "ms", "us", "ns")
_MICROSECOND = 1000


def find_time_keys(record: Record, options: TableOptions) -> list[str]:
    """Returns the key of the timestamp, the keys of a date and a time of day, or no key.

    Raises:
      BadMessageError: The record lacks the key that --time_column names.
    """
    keys = [key for key in record if key not in (*options.ignore, *options.signals)]
    texts = {key: cell for key in keys if isinstance(cell := record[key], str)}
    named = [key for key in keys if is_time_name(key.rpartition(".")[2])]
    dates = [key for key, cell in texts.items() if timestamps.looks_like_timestamp(cell)]
    times_of_day = [key for key in named if timestamps.looks_like_time_of_day(texts.get(key, ""))]
    if options.time_column:
        found = find_name(list(record), options.time_column)
        if found is None:
            raise BadMessageError(f"a message has no {quote(options.time_column)}")
        return [list(record)[found]]
    if dates:
        key = min(dates, key=lambda key: (":" not in texts[key], key not in named))
        return [key] if ":" in texts[key] else [key, *times_of_day[:1]]
    for key in keys:
        if key in named or key in ("t", "T") or mentions_time(key):
            number = parse_number(record[key])
            unit = None if number is None else infer_time_unit(number)
            if unit in _EPOCH_UNITS or (key in named and unit):
                return [key]
            if key in named and number is None and key not in times_of_day:
                return [key]  # Parsing it will then report its unknown format.
    return []


class MessageClock(NamedTuple):
    """What the times of the messages so far have shown. The fields are saved as JSON keys.

    Attributes:
      zoned: Whether times are in UTC. The first time decides.
      unit: How to read a number: "epoch", "excel", "digits" (as 20240314) or "elapsed" seconds.
      order: The order of day and month, once a date has proved it.
      last: The time of the last message, in nanoseconds since 1970.
    """

    zoned: bool | None = None
    unit: str | None = None
    order: str | None = None
    last: int | None = None

    def stamp(self, arrival: int) -> "MessageClock":
        """Returns the clock after a message without a time, which came at `arrival` nanoseconds.

        Times always increase, even if the system clock is set back.
        """
        arrival -= arrival % _MICROSECOND
        return MessageClock(True, last=max(arrival, (self.last or 0) + _MICROSECOND))

    def advance(self, cells: Sequence[object], options: TableOptions) -> "MessageClock":
        """Returns the clock after a message with a timestamp, or with a date and a time of day.

        Raises:
          BadMessageError: The time is missing, invalid, ambiguous or far in the future.
        """
        if any(cell is None for cell in cells):
            raise BadMessageError("a message has no time, unlike the first")
        cell = cells[0] if len(cells) == 1 else " ".join(map(str, cells))
        unit, order = self.unit, self.order
        if isinstance(cell, str) and _ISO.fullmatch(cell):
            timestamp, zoned = _parse_iso(cell)
        elif not isinstance(cell, bool) and (number := parse_number(cell)) is not None:
            unit = unit or _infer_unit(number, may_be_elapsed=self.last is None)
            timestamp, zoned = _parse_numeric(number, unit)
        else:
            timestamp, zoned, order = self._parse_text(clean_text(str(cell)[:100]), options)
        if timestamp == NO_TIME:
            raise BadMessageError(f"{quote(cell)} is not a time")
        if options.timezone and not zoned:
            timestamp, zoned = self._to_utc(timestamp, options.timezone), True
        if self.zoned not in (None, zoned):
            raise BadMessageError(
                f"times with and without an offset are mixed at {quote(cell)}; give --timezone"
            )
        if is_far_ahead(timestamp, self.last):
            raise BadMessageError(f"{quote(cell)} lies more than a day in the future")
        return MessageClock(zoned, unit, order, timestamp)

    def _parse_text(self, text: str, options: TableOptions) -> tuple[int, bool, str | None]:
        """Returns the time, whether it has an offset, and the date order if only one fits."""
        order = {None: self.order, True: "dmy", False: "mdy"}[options.dayfirst]
        parsed = parse_timestamps(pa.array([text]), [order] if order else ["dmy", "mdy"])
        valid = {o: int(times[0]) for o, times in parsed.by_order.items() if times[0] != NO_TIME}
        if len(set(valid.values())) > 1:
            raise BadMessageError(
                f"{quote(text)} may or may not begin with the day; give --dayfirst"
            )
        proven_order = next(iter(valid)) if len(valid) == 1 else None
        return next(iter(valid.values()), NO_TIME), bool(parsed.zoned[0]), proven_order

    def _to_utc(self, timestamp: int, zone: str) -> int:
        """Converts a local time. In the repeated autumn hour it takes the one nearer to `last`."""
        local = pd.Timestamp(timestamp)
        candidates = [local.tz_localize(zone, is_dst, "NaT").value for is_dst in (True, False)]
        if NO_TIME in candidates:
            raise BadMessageError(f"clocks in {zone} skipped {local}")
        if (last := self.last) is None:
            return min(candidates)
        # A step back counts threefold, so that a step of half an hour is taken forward.
        return min(candidates, key=lambda time: max(time - last, 3 * (last - time)))


def is_far_ahead(timestamp: int, last: int | None) -> bool:
    """Returns whether a time is over a day after both the last time and the system clock.

    Accepting one such time would make every later row late.
    """
    return last is not None and timestamp > max(last, time.time_ns()) + DAY


def _parse_iso(text: str) -> tuple[int, bool]:
    try:
        timestamp = pd.Timestamp(text).as_unit("ns")
    except (ValueError, OverflowError):
        return NO_TIME, False
    return timestamp.value, timestamp.tz is not None


def _infer_unit(number: float, may_be_elapsed: bool) -> str:
    unit = infer_time_unit(number)
    if unit is None and may_be_elapsed:
        return "elapsed"
    return unit if unit in ("excel", "digits") else "epoch"


def _parse_numeric(number: float, unit: str) -> tuple[int, bool]:
    found = "s" if unit == "elapsed" else infer_time_unit(number)
    if found == unit == "digits":
        parsed = parse_timestamps(pa.array([str(int(number))]))
    elif found == unit or (found in _EPOCH_UNITS and unit in ("epoch", "elapsed")):
        with np.errstate(over="ignore"):
            parsed = timestamps.parse_numeric_times(np.array([number]), str(found))
    else:
        return NO_TIME, False
    return int(parsed.by_order["ymd"][0]), bool(parsed.zoned[0])
