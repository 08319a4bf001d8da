"""Messages that each hold a row as a JSON object, as a table."""

import dataclasses
import re
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from zoo.data.table import SignalTable
from zoo.errors import warn
from zoo.readers.tables.columns.vocabulary import (
    LABEL_NAMES,
    is_time_name,
    looks_like_status,
    match_truth_name,
    normalise_name,
)
from zoo.readers.tables.incremental.message_clock import MessageClock, time_index, time_keys
from zoo.readers.tables.incremental.records import (
    BadMessageError,
    Record,
    Skip,
    asset_of,
    label_of,
    number_of,
    reading_of,
    records_of,
    text_of,
)
from zoo.readers.tables.options import TableOptions
from zoo.utils.text import find_name, quote, quote_names

# A file shows a counter by its steps. One message has only the name to go by.
_COUNTER = re.compile(
    r"idx|index|(.* )?id|(row|record|msg|message|seq|sequence) ?(no|nr|num|number|count(er)?)?"
)
_MOST_WARNINGS = 20


class _Layout(NamedTuple):
    """What the first good row settles. `others` are its keys that are no signals."""

    signals: Sequence[str]
    time: Sequence[str]
    label: str | None
    asset: str | None
    others: Sequence[str]


class _Row(NamedTuple):
    values: list[float]
    time: int | None
    label: int
    asset: str | None


class UnknownFields:
    """Warns once of each name that is no signal, and of a few names at most."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._seen: set[str] = set()

    def meet(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._seen and len(self._seen) < _MOST_WARNINGS:
                self._seen.add(name)
                warn(
                    f"{self._source}: {quote(name)} is left out, as it is not among the signals; "
                    "to watch it, name them all with --signals, for a new model."
                )


class JsonRows:
    """The first good row says which keys are the time, the label and, unless given, the signals.

    A message that cannot be read goes to `skip`, and changes nothing.
    """

    def __init__(
        self, options: TableOptions, signals: tuple[str, ...] | None, skip: Skip, source: str
    ) -> None:
        self._options, self._skip, self._source = options, skip, source
        self._given = signals or options.signals or None
        self._layout: _Layout | None = None
        self._clock = MessageClock()
        self._strangers = UnknownFields(source)

    @property
    def signals(self) -> tuple[str, ...] | None:
        return tuple(self._layout.signals) if self._layout else self._given

    def state(self) -> dict[str, Any]:
        """JSON, for `restore`."""
        layout = self._layout._asdict() if self._layout else None
        return {"layout": layout, "clock": dataclasses.asdict(self._clock)}

    def restore(self, state: dict[str, Any] | None) -> None:
        if state and state["layout"]:
            layout = _Layout(**state["layout"])
            self._layout = layout._replace(signals=self._given or layout.signals)
            self._clock = MessageClock(**state["clock"])

    def decode(self, payloads: Iterable[bytes], stamp: bool) -> SignalTable | None:
        """Blank payloads are passed over. See `table` for `stamp`."""
        records = []
        for payload in payloads:
            try:
                records += records_of(text) if (text := text_of(payload)) else []
            except BadMessageError as error:
                self._skip("bad", f"{self._source}: {error}")
        return self.table(records, [time.time_ns()] * len(records) if stamp else None)

    def table(
        self, records: Sequence[Record], arrivals: Sequence[int] | None
    ) -> SignalTable | None:
        """If the first row had no time, rows get `arrivals` (nanoseconds since 1970), or none.

        If it had one, a row without is bad: by another clock it could make all later rows late.
        """
        rows, usual = [], {} if self._layout or self._given else self._usual(records)
        for i, record in enumerate(records):
            try:
                rows.append(self._row(record, arrivals[i] if arrivals else None, usual))
            except BadMessageError as error:
                self._skip("bad", f"{self._source}: {error}")
        if not rows or (layout := self._layout) is None:
            return None
        values, times, labels, assets = zip(*rows, strict=True)
        return SignalTable(
            tuple(layout.signals),
            np.array(values, np.float64),
            None if times[0] is None else time_index(list(times), self._clock.zoned),
            np.array(labels, np.int8) if layout.label else None,
            source=self._source,
            assets=np.array(assets, object) if layout.asset else None,
            asset_column=self._options.asset_column,
        )

    def _usual(self, records: Sequence[Record]) -> Record:
        """The readings of the commonest kind of message; in a fleet, also of those like it."""
        kinds: dict[frozenset[str], list[Record]] = {}
        for record in records:
            readings = {k: cell for k, cell in record.items() if self._is_signal(k, cell)}
            if _has_number(readings.values()):
                kinds.setdefault(frozenset(readings), []).append(readings)
        usual = dict(max(kinds.values(), key=len, default=[{}])[0])
        for keys, (first, *_) in kinds.items():
            if self._options.asset_column and keys & usual.keys():
                usual = first | usual
        return usual

    def _row(self, record: Record, arrival: int | None, usual: Record) -> _Row:
        if self._layout is None and usual and not record.keys() & usual.keys():
            raise BadMessageError(
                f"a message with {quote_names(list(record), 3)} is unlike the others"
            )
        of_others = {k: cell for k, cell in usual.items() if k not in record}
        is_fleet = self._options.asset_column is not None
        layout = self._layout or self._find_layout(record | of_others if is_fleet else record)
        cells = self._signal_cells(record, layout)
        if not cells:
            raise BadMessageError(
                f"a message with {quote_names(list(record), 3) or 'no keys'} has none of the signals "
                f"{quote_names(layout.signals, 3)}"
            )
        values = [reading_of(cells.get(name), self._options) for name in layout.signals]
        label = label_of(record.get(layout.label or ""))
        asset = asset_of(record, layout.asset) if layout.asset else None
        clock = self._clock
        if layout.time:
            clock = clock.after([record.get(key) for key in layout.time], self._options)
        elif arrival is not None:
            clock = clock.stamped(arrival)
        if self._layout is None and not self._given:
            self._strangers.meet(key for key in layout.others if is_counter(key, record.get(key)))
        elif len(cells) < len(record):
            self._strangers.meet(
                key
                for key in record.keys() - cells.keys() - set(layout.others)
                if isinstance(record[key], int | float)
                and not self._options.signals
                and not self._is_excluded(key)
                and find_name(layout.signals, key) is None
            )
        self._layout, self._clock = layout, clock
        return _Row(values, clock.last, label, asset)

    def _signal_cells(self, record: Record, layout: _Layout) -> Record:
        cells = {name: record[name] for name in layout.signals if name in record}
        if len(cells) < len(layout.signals):
            spare = {key.casefold(): cell for key, cell in record.items() if key not in cells}
            absent = (name for name in layout.signals if name not in cells)
            cells |= {name: spare[name.casefold()] for name in absent if name.casefold() in spare}
        return cells

    def _find_layout(self, record: Record) -> _Layout:
        options, keys = self._options, list(record)

        def key_of(name: str | None) -> str | None:
            found = find_name(keys, name) if name else None
            return name if found is None else keys[found]

        asset = key_of(options.asset_column)
        truths = (k for name in LABEL_NAMES for k in keys if match_truth_name(k) == name)
        wanted = (key for key in truths if find_name(options.ignore, key) is None)
        label = key_of(options.label_column) or next(wanted, None)
        free = {k: cell for k, cell in record.items() if k not in (asset, *(self._given or ()))}
        clock = time_keys(free, options)
        signals = self._given or tuple(
            key
            for key, cell in record.items()
            if key not in (asset, label, *clock) and self._is_signal(key, cell)
        )
        if not self._given and not _has_number(record[key] for key in signals):
            raise BadMessageError(
                f"a message with {quote_names(keys, 3) or 'no keys'} has no reading"
            )
        # Beside given signals, a number that is none of them is worth a warning.
        others = [
            key
            for key in keys
            if key not in signals
            and (key in (asset, label, *clock) or not self._is_signal(key, record[key]))
        ]
        return _Layout(signals, clock, label, asset, others)

    def _is_signal(self, key: str, cell: Any) -> bool:
        if self._is_excluded(key) or is_counter(key, cell):
            return False
        is_missing = cell is None or (isinstance(cell, str) and looks_like_status(cell))
        return is_missing or number_of(cell, ".") is not None

    def _is_excluded(self, key: str) -> bool:
        is_time = is_time_name(key) and key.casefold() != "ts"  # Ts is also a temperature.
        is_ignored = find_name(self._options.ignore, key) is not None
        return not key or is_time or is_ignored or match_truth_name(key) is not None


def _has_number(cells: Iterable[Any]) -> bool:
    """True and false alone are more likely a device's status than its readings."""
    return any(not isinstance(cell, bool) and number_of(cell, ".") is not None for cell in cells)


def is_counter(key: str, cell: Any) -> bool:
    is_whole = type(cell) is int or (isinstance(cell, str) and cell.isdigit())
    return is_whole and _COUNTER.fullmatch(normalise_name(key)) is not None
