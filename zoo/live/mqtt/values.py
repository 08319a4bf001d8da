"""Messages that hold one value, as samples."""

import contextlib
import dataclasses
import math
from typing import Any

from zoo.readers.tables.columns.quality import detect_quality_scheme, find_bad_codes
from zoo.readers.tables.columns.vocabulary import (
    is_quality_name,
    is_time_name,
    is_value_name,
    looks_like_status,
    match_truth_name,
    rank_tag_name,
)
from zoo.readers.tables.incremental.assembly import Assembler, Sample
from zoo.readers.tables.incremental.json_rows import is_counter
from zoo.readers.tables.incremental.message_clock import MessageClock, time_keys
from zoo.readers.tables.incremental.records import (
    BadMessageError,
    Record,
    asset_of,
    clean_text,
    label_of,
    number_of,
    reading_of,
)
from zoo.readers.tables.options import TableOptions
from zoo.utils.text import find_name, quote

_LIVE_NANOSECONDS = 3600 * 10**9


def bare_record(text: str, options: TableOptions) -> Record:
    """Of a message that is no JSON object."""
    cell = text.strip('"')
    if number_of(cell, options.decimal) is None and not looks_like_status(cell):
        raise BadMessageError(f"{quote(text)} is neither a number nor a JSON object")
    return {"value": cell}


class Values:
    """Feeds an assembler. The first sample says whether times are its own or those of arrival."""

    def __init__(self, options: TableOptions, assembler: Assembler) -> None:
        self._options, self._assembler = options, assembler
        self._clock = MessageClock()

    def state(self) -> dict[str, Any]:
        return dataclasses.asdict(self._clock)

    def restore(self, state: dict[str, Any]) -> None:
        self._clock = MessageClock(**state)

    def value_key(self, record: Record) -> str | None:
        """Where the value is, if the record holds one value and only what describes it."""
        key = next((key for key in record if key == "v" or is_value_name(key)), None)
        if key is None or self._tag_key(record):
            return key
        return key if self._numeric_keys(record, self._times(record)) in ([], [key]) else None

    def tags(self, record: Record, stem: str) -> dict[str, Any]:
        """The record's cells by signal. `stem` is the name that its topic gives."""
        if (key := self.value_key(record)) is None:
            keys = self._numeric_keys(record, self._times(record))
            return {f"{stem}.{key}": record[key] for key in keys}
        named = self._tag_key(record)
        tag = clean_text(str(record[named])) if named else stem
        return {tag: None if self._is_bad(record) else record[key]}

    def add(self, record: Record, tags: dict[str, Any], arrival: int | None) -> None:
        """Without an `arrival` the record is a retained one."""
        options, assembler = self._options, self._assembler
        if not tags:
            raise BadMessageError("a message has no reading")
        if any(isinstance(cell, list) for cell in tags.values()):
            raise BadMessageError("a value is a list")
        readings = {tag: reading_of(cell, options) for tag, cell in tags.items()}
        asset = asset_of(record, options.asset_column) if options.asset_column else None
        if arrival is None:
            for tag, reading in readings.items():
                assembler.hold(tag, reading, asset)
            return
        truth = self._label_key(record)
        label, is_first = label_of(record.get(truth or "")), self._clock.last is None
        if is_first and all(map(math.isnan, readings.values())):
            return self.add(record, tags, None)  # A status settles nothing.
        keys = [] if assembler.stamped else self._times(record)
        self._clock = self._after([record[key] for key in keys], arrival)
        if is_first:
            assembler.stamped, assembler.zoned = not keys, bool(self._clock.zoned)
            assembler.labelled = truth is not None
        moment = self._clock.last or 0
        assembler.add(Sample(tag, moment, value, asset, label) for tag, value in readings.items())

    def _after(self, cells: list[Any], arrival: int) -> MessageClock:
        clock = self._clock
        if cells:
            return clock.after(cells, self._options)
        if clock.last is None or self._assembler.stamped:
            return clock.stamped(arrival)
        if clock.zoned and abs(arrival - clock.last) < _LIVE_NANOSECONDS:
            return clock  # Beside live values with times, it takes the last of those.
        raise BadMessageError("a message has no time, unlike the first")

    def _times(self, record: Record) -> list[str]:
        with contextlib.suppress(BadMessageError):
            free = {key: cell for key, cell in record.items() if not is_value_name(key)}
            return time_keys(free, self._options) if free else []
        return []

    def _tag_key(self, record: Record) -> str | None:
        keys = list(record)
        if self._options.tag_column:
            found = find_name(keys, self._options.tag_column)
            return None if found is None else keys[found]
        named = (
            key for key in keys if key.casefold().startswith("tag") and rank_tag_name(key) == 2
        )
        return next((key for key in named if isinstance(record[key], str)), None)

    def _label_key(self, record: Record) -> str | None:
        truths = (key for key in record if match_truth_name(key) in ("label", "anomaly"))
        return self._options.label_column or next(truths, None)

    def _numeric_keys(self, record: Record, times: list[str]) -> list[str]:
        others = (
            *times,
            *self._options.ignore,
            self._options.asset_column,
            self._label_key(record),
        )
        return [
            key
            for key, cell in record.items()
            if key not in others
            and number_of(cell, ".") is not None
            and not (is_quality_name(key) or is_time_name(key) or is_counter(key, cell))
        ]

    def _is_bad(self, record: Record) -> bool:
        good = self._options.good_quality
        for key in filter(is_quality_name, record):
            code = str(record[key])[:80]
            # A number alone shows no scheme: 0 is bad in OPC DA, and good in OPC UA.
            scheme = detect_quality_scheme(key, [code], good) if record[key] is not None else None
            if scheme and find_bad_codes(scheme, [code], good):
                return True
        return False
