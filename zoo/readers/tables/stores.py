"""Stores for parsed rows, in memory or on disk.

Which columns are signals is known only after the last row. So a store holds every candidate
column, and a `Schema` selects the signals when the rows are taken out.
"""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from zoo.data.nanoseconds import NO_TIME
from zoo.data.table import SignalTable, concatenate_tables
from zoo.data.time_steps import rechunk_by_time_step
from zoo.readers.tables.raw import Notes
from zoo.readers.tables.time.timestamps import to_datetime_index

CHUNK_ROWS = 1 << 16
_MAX_CHUNK_VALUES = 1 << 21


class Store(Protocol):
    """Holds parsed rows in input order. A list is one."""

    def append(self, rows: SignalTable, /) -> None:
        """Adds rows."""

    def clear(self) -> None:
        """Removes all rows, before a second pass."""


class Schema(NamedTuple):
    """What is known of a table once all its rows are parsed.

    Attributes:
      template: A table without rows that has the signals' names and units, the notes and so on.
      columns: The index of each signal among the stored columns.
    """

    template: SignalTable
    columns: list[int]

    def apply(self, rows: SignalTable) -> SignalTable:
        """Returns stored rows with only the signals' columns, and with the template's metadata."""
        keeps_all = len(self.columns) == rows.values.shape[1]
        values = rows.values if keeps_all else rows.values.take(self.columns, axis=1)
        return dataclasses.replace(
            self.template, values=values, times=rows.times, labels=rows.labels, assets=rows.assets
        )


def store_table(store: Store, table: SignalTable, notes: Notes) -> Schema:
    """Stores a table that was pivoted or merged in memory, and returns its schema."""
    store.append(table)
    template = dataclasses.replace(table[np.arange(0)], notes=tuple(notes.values()))
    return Schema(template, list(range(len(table.names))))


def drop_values(table: SignalTable) -> SignalTable:
    """Returns a table's times, labels and assets, without any signal."""
    return dataclasses.replace(table, names=(), values=np.empty((len(table), 0)))


class MemoryStore:
    """A `Store` whose values grow in place, since concatenating them would double the memory."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Removes all rows."""
        self._values = np.empty((0, 0))
        self._parts: list[SignalTable] = []

    def append(self, rows: SignalTable) -> None:
        """Adds rows."""
        start = len(self._values)
        self._values.resize((start + len(rows), len(rows.names)), refcheck=False)
        self._values[start:] = rows.values
        self._parts.append(drop_values(rows))

    def to_table(self, schema: Schema) -> SignalTable:
        """Empties the store, and returns its rows in time order."""
        table = dataclasses.replace(concatenate_tables(self._parts), values=self._values)
        table = schema.apply(table)
        self.clear()
        if table.times is None or table.times.is_monotonic_increasing:
            return table
        return table[np.argsort(table.times.asi8, kind="stable")]


class DiskStore:
    """A `Store` that writes a fixed-size record for each row to a file.

    Attributes:
      rows: The number of rows.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.clear()

    def clear(self) -> None:
        """Removes all rows."""
        self._path.write_bytes(b"")
        self.rows, self._is_sorted, self._last_time = 0, True, NO_TIME
        self._asset_codes: dict[str, int] = {}

    def append(self, rows: SignalTable) -> None:
        """Adds rows."""
        self._template = rows[np.arange(0)]
        keys = [("time", np.int64), ("label", np.int32), ("asset", np.int32)]
        self._dtype = np.dtype([*keys, ("values", np.float64, (len(rows.names),))])
        records = np.zeros(len(rows), self._dtype)
        records["values"] = rows.values
        if rows.labels is not None:
            records["label"] = rows.labels
        if rows.assets is not None:
            indices, names = pd.factorize(rows.assets)
            codes = [self._asset_codes.setdefault(name, len(self._asset_codes)) for name in names]
            records["asset"] = np.array(codes)[indices]
        if rows.times is not None:
            times = records["time"] = rows.times.asi8
            self._is_sorted &= times[0] >= self._last_time and rows.times.is_monotonic_increasing
            self._last_time = times[-1]
        with self._path.open("ab") as file:
            file.write(records.data)
        self.rows += len(rows)

    def iter_chunks(self) -> Iterator[SignalTable]:
        """Yields the rows in time order. Rows with equal times keep their input order."""
        size = max(1, min(CHUNK_ROWS, _MAX_CHUNK_VALUES // len(self._template.names)))
        if self._is_sorted:
            # The file is read and not memory-mapped, since mapped pages count as memory in use.
            for start in range(0, self.rows, size):
                offset = start * self._dtype.itemsize
                yield self._decode(np.fromfile(self._path, self._dtype, size, offset=offset))
        else:
            records = np.fromfile(self._path, self._dtype)
            order = np.argsort(records["time"], kind="stable")
            for start in range(0, self.rows, size):
                yield self._decode(records[order[start : start + size]])

    def _decode(self, records: np.ndarray) -> SignalTable:
        template, names = self._template, np.array([*self._asset_codes], object)
        times = template.times
        times = None if times is None else to_datetime_index(records["time"].copy(), times.tz)
        labels = None if template.labels is None else records["label"].astype(np.int8)
        assets = None if template.assets is None else names[records["asset"]]
        values = np.ascontiguousarray(records["values"])
        return SignalTable(template.names, values, times, labels, assets=assets)


class TableChunks:
    """A parsed table as `SignalTable` chunks in time order. It can be iterated more than once.

    Attributes:
      rows: The number of rows in all the chunks together.
    """

    def __init__(self, store: DiskStore, schema: Schema) -> None:
        self._store, self._schema, self.rows = store, schema, store.rows

    def __iter__(self) -> Iterator[SignalTable]:
        return rechunk_by_time_step(map(self._schema.apply, self._store.iter_chunks()))
