"""Reads a table of signals, whole or in chunks."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

from zoo.data.table import SignalTable
from zoo.readers.tables.formats.dataframes import (
    is_fleet_of_dataframes,
    open_dataframe,
    read_clean_frame,
    to_dataframe,
)
from zoo.readers.tables.merging import merge
from zoo.readers.tables.opening import open_files
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.readers.tables.parsing import Store, Verdict, parse_table, store_whole
from zoo.readers.tables.raw import Notes, RawTable
from zoo.readers.tables.shared_tables import merge_fleet
from zoo.readers.tables.sources import describe_source, is_file_source
from zoo.readers.tables.stores import Spool, TableChunks
from zoo.utils.text import find_name

Files: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | IO[Any]
TableSource: TypeAlias = Files | pd.DataFrame | pd.Series | npt.ArrayLike


def read_table(source: TableSource, options: TableOptions = DEFAULT_OPTIONS) -> SignalTable:
    """Reads files, a DataFrame, a Series or an array of rows by signals.

    Files are a path, a folder, a pattern, a zip, `-` for standard input, an open file, or a list
    of paths, and make one series. A fleet may also be a list of DataFrames.

    Raises:
      InputError: If it cannot be read, or can be read in two ways.
    """
    rows = _Rows()
    if is_file_source(source):
        return rows.in_time_order(_parse_files(source, options, rows))
    if is_fleet_of_dataframes(source, options):
        notes = Notes()
        raws = [
            dataclasses.replace(
                open_dataframe(to_dataframe(part), options.asset_column),
                source=f"table {n}",
                notes=notes,
            )
            for n, part in enumerate(source, 1)  # type: ignore[arg-type]
        ]
        return rows.in_time_order(_merge_into(rows, raws, options, "the data"))
    frame = to_dataframe(source)
    if (clean := read_clean_frame(frame, options)) is not None:
        return clean
    return _read_raw(open_dataframe(frame, options.asset_column), options)


@contextlib.contextmanager
def open_table(source: Files, options: TableOptions = DEFAULT_OPTIONS) -> Iterator[TableChunks]:
    """The rows of `read_table` in chunks. Memory stays flat for a wide table in time order.

    All is parsed into a temporary folder on entry, so any error is raised there.
    """
    with tempfile.TemporaryDirectory(prefix="zoo-table-") as folder:
        spool = Spool(Path(folder) / "rows")
        yield TableChunks(spool, _parse_files(source, options, spool))


def _parse_files(source: Any, options: TableOptions, store: Store) -> Verdict:
    raws = open_files(source, options)
    if len(raws) == 1:
        return parse_table(raws[0], options, store)
    return _merge_into(store, raws, options, describe_source(source))


def _merge_into(
    store: Store, raws: Sequence[RawTable], options: TableOptions, source: str
) -> Verdict:
    notes, join = raws[0].notes, merge_fleet if options.asset_column else merge
    return store_whole(join(_read_each(raws, options), source, notes), notes, store)


def _read_each(raws: Sequence[RawTable], options: TableOptions) -> list[SignalTable]:
    """A column that an option names need not be in every file."""

    def named(raw: RawTable, names: Sequence[str]) -> tuple[str, ...]:
        def has(table: RawTable, name: str) -> bool:
            return find_name(table.names, name) is not None

        return tuple(n for n in names if has(raw, n) or not any(has(other, n) for other in raws))

    tables = []
    for raw in raws:
        own: dict[str, Any] = {
            "signals": named(raw, options.signals),
            "ignore": named(raw, options.ignore),
        }
        if options.asset_column:  # a file of all assets, such as the weather, has its own layout
            for flag in ("asset_column", "time_column", "label_column", "tag_column"):
                if (name := getattr(options, flag)) and not named(raw, [name]):
                    own[flag] = None
        if own["signals"] or not options.signals:
            tables.append(_read_raw(raw, dataclasses.replace(options, **own)))
    return tables


def _read_raw(raw: RawTable, options: TableOptions) -> SignalTable:
    rows = _Rows()
    return rows.in_time_order(parse_table(raw, options, rows))


class _Rows:
    """A store in memory. Its values grow in place, since joining parts would double them."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._values = np.empty((0, 0))
        self._times: list[pd.DatetimeIndex] = []
        self._labels: list[np.ndarray] = []
        self._assets: list[np.ndarray] = []

    def append(self, rows: SignalTable) -> None:
        start = len(self._values)
        self._values.resize((start + len(rows), len(rows.names)), refcheck=False)
        self._values[start:] = rows.values
        self._times += [] if rows.times is None else [rows.times]
        self._labels += [] if rows.labels is None else [rows.labels]
        self._assets += [] if rows.assets is None else [rows.assets]

    def in_time_order(self, verdict: Verdict) -> SignalTable:
        times = self._times[0].append(self._times[1:]) if self._times else None
        labels = np.concatenate(self._labels) if self._labels else None
        assets = np.concatenate(self._assets) if self._assets else None
        table = verdict.apply(SignalTable((), self._values, times, labels, assets=assets))
        self.clear()
        if times is None or times.is_monotonic_increasing:
            return table
        return table[np.argsort(times.asi8, kind="stable")]
