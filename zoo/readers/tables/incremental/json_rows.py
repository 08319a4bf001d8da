"""Parses JSON records that each hold one row."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from zoo.data.table import SignalTable
from zoo.readers.tables.columns import vocabulary
from zoo.readers.tables.columns.vocabulary import LABEL_NAMES, match_truth_name
from zoo.readers.tables.incremental import records
from zoo.readers.tables.incremental.context import ParseContext, Row
from zoo.readers.tables.incremental.message_clock import MessageClock, find_time_keys
from zoo.readers.tables.incremental.records import BadMessageError, Record, is_counter, parse_number
from zoo.utils.files import JsonDict
from zoo.utils.text import find_name, quote_names


class _Schema(NamedTuple):
    """The role of each key, as the first good record shows it. The fields are saved as JSON keys.

    Attributes:
      signals: The keys of the readings.
      time: The key of the timestamp, those of a date and a time of day, or none.
      label: The key of the ground truth, if any.
      asset: The key of the asset's name, in a fleet.
      others: The keys of that record that could not be signals, and so need no warning.
    """

    signals: Sequence[str]
    time: Sequence[str]
    label: str | None
    asset: str | None
    others: Sequence[str]


class JsonRowParser:
    """Infers the schema from the first good record, and parses all later records by it.

    A record that cannot be parsed is skipped, and leaves the parser as it was.
    """

    def __init__(self, context: ParseContext, saved: JsonDict | None = None) -> None:
        self._context, self._options, self._given = context, context.options, context.given_signals
        self._schema: _Schema | None = None
        self._clock = MessageClock()
        if saved and saved["layout"]:
            schema = _Schema(**saved["layout"])
            self._schema = schema._replace(signals=self._given or schema.signals)
            self._clock = MessageClock(**saved["clock"])

    def to_json(self) -> JsonDict:
        """Returns the state from which a new parser continues."""
        return {"layout": self._schema and self._schema._asdict(), "clock": self._clock._asdict()}

    def parse_lines(self, lines: Iterable[bytes]) -> SignalTable | None:
        """Parses JSON Lines, and ignores blank ones. Returns None if there is no good row."""
        batch = []
        for line in lines:
            try:
                if text := records.decode_payload(line):
                    batch += records.parse_records(text)
            except BadMessageError as error:
                self._context.report("bad", error)
        return self.parse(batch)

    def parse(self, batch: Sequence[Record], arrivals: Sequence[int] = ()) -> SignalTable | None:
        """Returns the good records as rows, or None if there are none.

        Args:
          batch: The next records.
          arrivals: When each came, in nanoseconds since 1970, if known. They become the rows'
            times only if the first row had no time. If it had one, a record without a time is
            skipped, since a time from another clock could make all later rows late.
        """
        rows, typical = [], {} if self._schema or self._given else self._find_typical(batch)
        for i, record in enumerate(batch):
            try:
                rows.append(self._parse_row(record, arrivals[i] if arrivals else None, typical))
            except BadMessageError as error:
                self._context.report("bad", error)
        if not rows or self._schema is None:
            return None
        is_utc, has_labels = bool(self._clock.zoned), bool(self._schema.label)
        return self._context.make_table(self._schema.signals, rows, is_utc, has_labels)

    def _find_typical(self, batch: Sequence[Record]) -> Record:
        """Returns the readings of the commonest set of keys; in a fleet, of similar sets too."""
        by_keys: dict[frozenset[str], list[Record]] = {}
        for record in batch:
            readings = {key: cell for key, cell in record.items() if self._is_signal(key, cell)}
            if _has_number(readings.values()):
                by_keys.setdefault(frozenset(readings), []).append(readings)
        typical = dict(max(by_keys.values(), key=len, default=[{}])[0])
        for keys, (first, *_) in by_keys.items():
            if self._options.asset_column and keys & typical.keys():
                typical = first | typical
        return typical

    def _parse_row(self, record: Record, arrival: int | None, typical: Record) -> Row:
        schema = self._schema or self._infer_schema(record, typical)
        cells = _select_cells(record, schema.signals)
        if not cells:
            signals = quote_names(schema.signals, 3)
            raise BadMessageError(f"{_describe(record)} has none of the signals {signals}")
        values = [records.parse_reading(cells.get(name), self._options) for name in schema.signals]
        label = records.parse_label(record.get(schema.label or ""))
        asset = records.parse_asset(record, schema.asset)
        if schema.time:
            self._clock = self._clock.advance(list(map(record.get, schema.time)), self._options)
        elif arrival is not None:
            self._clock = self._clock.stamp(arrival)
        if self._schema is None and not self._given:
            self._context.warn_of_unused(k for k in schema.others if is_counter(k, record.get(k)))
        elif len(cells) < len(record) and not self._options.signals:
            self._context.warn_of_unused(
                key
                for key in record.keys() - cells.keys() - set(schema.others)
                if isinstance(record[key], int | float)
                and not self._is_excluded(key)
                and find_name(schema.signals, key) is None
            )
        self._schema = schema
        return Row(self._clock.last, values, label, asset)

    def _infer_schema(self, record: Record, typical: Record) -> _Schema:
        options = self._options
        if typical and not record.keys() & typical.keys():
            raise BadMessageError(f"{_describe(record)} is unlike the others")
        if options.asset_column is not None:  # Other assets may have signals that this one lacks.
            record = record | {key: cell for key, cell in typical.items() if key not in record}
        keys = list(record)

        def find_key(name: str | None) -> str | None:
            found = find_name(keys, name) if name else None
            return name if found is None else keys[found]

        asset = find_key(options.asset_column)
        truths = (key for name in LABEL_NAMES for key in keys if match_truth_name(key) == name)
        labels = (key for key in truths if find_name(options.ignore, key) is None)
        label = find_key(options.label_column) or next(labels, None)
        unassigned = {key: cell for key, cell in record.items() if key not in (asset, *self._given)}
        time = find_time_keys(unassigned, options)
        taken = (asset, label, *time)
        readings = [key for key in keys if key not in taken and self._is_signal(key, record[key])]
        if not self._given and not _has_number(record[key] for key in readings):
            raise BadMessageError(f"{_describe(record)} has no reading")
        # A reading that is not among the given signals stays out of `others`, to be warned of.
        others = [key for key in keys if key not in readings and key not in self._given]
        return _Schema(self._given or tuple(readings), time, label, asset, others)

    def _is_signal(self, key: str, cell: object) -> bool:
        if self._is_excluded(key) or is_counter(key, cell):
            return False
        is_missing = cell is None or (isinstance(cell, str) and vocabulary.looks_like_status(cell))
        return is_missing or parse_number(cell) is not None

    def _is_excluded(self, key: str) -> bool:
        is_time = vocabulary.is_time_name(key) and key.casefold() != "ts"  # Ts: a temperature.
        return not key or is_time or self._context.is_ignored(key)


def _select_cells(record: Record, signals: Sequence[str]) -> Record:
    """Returns the cells of the signals. A key may differ from its signal in letter case."""
    cells = {name: record[name] for name in signals if name in record}
    if len(cells) < len(signals):
        rest = {key.casefold(): cell for key, cell in record.items() if key not in cells}
        absent = (name for name in signals if name not in cells)
        cells |= {name: rest[name.casefold()] for name in absent if name.casefold() in rest}
    return cells


def _has_number(cells: Iterable[object]) -> bool:
    # Booleans alone are more likely a device's status than its readings.
    return any(not isinstance(cell, bool) and parse_number(cell) is not None for cell in cells)


def _describe(record: Record) -> str:
    return f"a message with {quote_names(list(record), 3) or 'no keys'}"
