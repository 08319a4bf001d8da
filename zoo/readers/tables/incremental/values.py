"""Parses JSON records that hold single values, such as `{"value": 1.5, "quality": "Good"}`."""

import math

from zoo.data.nanoseconds import HOUR
from zoo.readers.tables.columns import vocabulary
from zoo.readers.tables.columns.quality import detect_quality_scheme, find_bad_codes
from zoo.readers.tables.columns.vocabulary import is_quality_name, is_time_name, is_value_name
from zoo.readers.tables.incremental import records
from zoo.readers.tables.incremental.assembly import RowAssembler
from zoo.readers.tables.incremental.message_clock import MessageClock, find_time_keys
from zoo.readers.tables.incremental.records import BadMessageError, Record
from zoo.readers.tables.incremental.scans import Sample
from zoo.readers.tables.options import TableOptions
from zoo.utils.text import find_name

_MAX_LIVE_LAG = HOUR  # A timestamp this close to its arrival is live.


class ValueParser:
    """Passes each record's values to an assembler as samples.

    The first sample decides whether all samples have their own times or those of their arrival.

    Attributes:
      clock: What the times so far have shown.
    """

    def __init__(self, options: TableOptions, assembler: RowAssembler, clock: MessageClock) -> None:
        self._options, self._assembler, self.clock = options, assembler, clock

    def find_value_key(self, record: Record) -> str | None:
        """Returns the value's key if the record holds only one value and its metadata."""
        key = next((key for key in record if key == "v" or is_value_name(key)), None)
        if key is None or self._find_tag_key(record):
            return key
        return key if self._find_numeric_keys(record) in ([], [key]) else None

    def extract_cells(self, record: Record, topic_name: str) -> Record:
        """Returns the record's values by tag. A value of bad quality is None.

        Args:
          record: Either one value, or several, which are then named `topic_name.key`.
          topic_name: The tag that the topic gives, for a record that names none itself.
        """
        if (key := self.find_value_key(record)) is None:
            return {f"{topic_name}.{key}": record[key] for key in self._find_numeric_keys(record)}
        tag_key = self._find_tag_key(record)
        tag = records.clean_text(str(record[tag_key])) if tag_key else topic_name
        return {tag: None if self._has_bad_quality(record) else record[key]}

    def add(self, record: Record, cells: Record, arrival: int | None) -> None:
        """Passes a record's values to the assembler.

        Args:
          record: The source of the time, the asset and the label.
          cells: The result of `extract_cells`.
          arrival: Nanoseconds since 1970, or None for a retained message, whose age is unknown.

        Raises:
          BadMessageError: The record has no usable value, time, asset or label.
        """
        assembler, is_first = self._assembler, self.clock.last is None
        if not cells:
            raise BadMessageError("a message has no reading")
        if any(isinstance(cell, list) for cell in cells.values()):
            raise BadMessageError("a value is a list")
        readings = {tag: records.parse_reading(cell, self._options) for tag, cell in cells.items()}
        asset = records.parse_asset(record, self._options.asset_column)
        label_key = self._find_label_key(record)
        label = records.parse_label(None if arrival is None else record.get(label_key or ""))
        # A status without a reading must not decide where the times come from.
        if arrival is None or (is_first and all(map(math.isnan, readings.values()))):
            for tag, reading in readings.items():
                assembler.hold(tag, reading, asset)
            return
        time_keys = [] if assembler.uses_arrival_times else self._find_time_keys(record)
        self.clock = self._advance_clock([record[key] for key in time_keys], arrival)
        if is_first:
            assembler.uses_arrival_times, assembler.is_utc = not time_keys, bool(self.clock.zoned)
            assembler.has_labels = label_key is not None
        time = self.clock.last or 0
        assembler.add(Sample(tag, time, value, asset, label) for tag, value in readings.items())

    def _advance_clock(self, time_cells: list[object], arrival: int) -> MessageClock:
        clock = self.clock
        if time_cells:
            return clock.advance(time_cells, self._options)
        if clock.last is None or self._assembler.uses_arrival_times:
            return clock.stamp(arrival)
        if clock.zoned and abs(arrival - clock.last) < _MAX_LIVE_LAG:
            return clock  # Among live values with times, one without takes the last time.
        raise BadMessageError("a message has no time, unlike the first")

    def _find_time_keys(self, record: Record) -> list[str]:
        metadata = {key: cell for key, cell in record.items() if not is_value_name(key)}
        try:
            return find_time_keys(metadata, self._options) if metadata else []
        except BadMessageError:
            return []

    def _find_tag_key(self, record: Record) -> str | None:
        keys = list(record)
        if self._options.tag_column:
            found = find_name(keys, self._options.tag_column)
            return None if found is None else keys[found]
        tags = (k for k in keys if k.casefold().startswith("tag") and isinstance(record[k], str))
        return next((key for key in tags if vocabulary.rank_tag_name(key) == 2), None)

    def _find_label_key(self, record: Record) -> str | None:
        labels = (key for key in record if vocabulary.match_truth_name(key) in ("label", "anomaly"))
        return self._options.label_column or next(labels, None)

    def _find_numeric_keys(self, record: Record) -> list[str]:
        options, label_key = self._options, self._find_label_key(record)
        excluded = (*self._find_time_keys(record), *options.ignore, options.asset_column, label_key)
        return [
            key
            for key, cell in record.items()
            if key not in excluded
            and records.parse_number(cell) is not None
            and not (is_quality_name(key) or is_time_name(key) or records.is_counter(key, cell))
        ]

    def _has_bad_quality(self, record: Record) -> bool:
        good = self._options.good_quality
        for key in filter(is_quality_name, record):
            code = str(record[key])[:80]
            # A number alone shows no scheme: 0 is bad in OPC DA, and good in OPC UA.
            scheme = detect_quality_scheme(key, [code], good) if record[key] is not None else None
            if scheme and find_bad_codes(scheme, [code], good):
                return True
        return False
