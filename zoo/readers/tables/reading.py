"""The entry points, which read a table of signals whole or in chunks."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy.typing as npt
import pandas as pd

from zoo.data.table import SignalTable
from zoo.readers.tables import stores
from zoo.readers.tables.formats import dataframes
from zoo.readers.tables.merging import merge_fleet, merge_tables
from zoo.readers.tables.opening import open_files
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.readers.tables.parsing import parse_table
from zoo.readers.tables.raw import Notes, RawTable
from zoo.readers.tables.sources import FileSource, describe_source, is_file_source
from zoo.readers.tables.stores import MemoryStore, Schema, Store, TableChunks
from zoo.utils.text import find_name

TableSource: TypeAlias = FileSource | pd.DataFrame | pd.Series | npt.ArrayLike
"""Files, or a table in memory."""


def read_table(source: TableSource, options: TableOptions = DEFAULT_OPTIONS) -> SignalTable:
    """Reads a table of signals into memory.

    Args:
      source: A path, a folder, a pattern, a zip, `-` for standard input, an open file, or a list of
        paths; several files make one series. Or a DataFrame, a Series, or an array of shape
        [rows, signals]. With `options.asset_column` it may also be a list of DataFrames.
      options: Overrides for what is otherwise detected.

    Returns:
      The table, in time order if it has times.

    Raises:
      InputError: The source cannot be read, or is ambiguous.

    Example:
      >>> import io
      >>> table = read_table(io.StringIO("Zeit;Leistung [kW]\\n14.03.2024 10:00;1,5\\n"))
      >>> table.values.tolist(), table.units, str(table.times[0])
      ([[1.5]], {'Leistung [kW]': 'kW'}, '2024-03-14 10:00:00')
    """
    store = MemoryStore()
    if is_file_source(source):
        return store.to_table(_parse_files(source, options, store))
    if dataframes.is_fleet_of_dataframes(source, options):
        notes, raws = Notes(), []
        for number, frame in enumerate(source, 1):
            raw = dataframes.open_dataframe(dataframes.to_dataframe(frame), options.asset_column)
            raws.append(dataclasses.replace(raw, source=f"table {number}", notes=notes))
        return store.to_table(_parse_and_merge(raws, "the data", options, store))
    frame = dataframes.to_dataframe(source)
    if (table := dataframes.read_plain_dataframe(frame, options)) is not None:
        return table
    raw = dataframes.open_dataframe(frame, options.asset_column)
    return store.to_table(parse_table(raw, options, store))


@contextlib.contextmanager
def open_table(
    source: FileSource, options: TableOptions = DEFAULT_OPTIONS
) -> Iterator[TableChunks]:
    """Reads a table of signals into a temporary file, and serves it in chunks.

    Memory does not grow with the number of rows, provided that the table has a column for each
    signal and is in time order.

    Args:
      source: The files, as for `read_table`.
      options: Overrides for what is otherwise detected.

    Yields:
      The rows that `read_table` would return, valid until the context ends.

    Raises:
      InputError: As for `read_table`. Everything is parsed on entry, so no later chunk raises it.
    """
    with tempfile.TemporaryDirectory(prefix="zoo-table-") as folder:
        store = stores.DiskStore(Path(folder) / "rows")
        yield TableChunks(store, _parse_files(source, options, store))


def _parse_files(source: FileSource, options: TableOptions, store: Store) -> Schema:
    raws = open_files(source, options)
    if len(raws) == 1:
        return parse_table(raws[0], options, store)
    return _parse_and_merge(raws, describe_source(source), options, store)


def _parse_and_merge(
    raws: Sequence[RawTable], source: str, options: TableOptions, store: Store
) -> Schema:
    tables, notes = [], raws[0].notes
    for raw in raws:
        restricted, part = _restrict_options(options, raw, raws), MemoryStore()
        if restricted.signals or not options.signals:
            tables.append(part.to_table(parse_table(raw, restricted, part)))
    merge = merge_fleet if options.asset_column else merge_tables
    return stores.store_table(store, merge(tables, source, notes), notes)


def _restrict_options(
    options: TableOptions, raw: RawTable, raws: Sequence[RawTable]
) -> TableOptions:
    """Drops the column names that `raw` lacks and another of `raws` has."""

    def applies(name: str) -> bool:
        is_unknown = all(find_name(other.names, name) is None for other in raws)
        return is_unknown or find_name(raw.names, name) is not None

    # A file that a whole fleet shares, such as the weather, has a layout of its own.
    flags = ("asset_column", "time_column", "label_column", "tag_column")
    fields = dataclasses.asdict(options)
    for flag in flags if options.asset_column else ():
        fields[flag] = fields[flag] if fields[flag] and applies(fields[flag]) else None
    for flag in ("signals", "ignore"):
        fields[flag] = tuple(filter(applies, fields[flag]))
    return TableOptions(**fields)
