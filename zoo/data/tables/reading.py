"""Reads a table of signals, whole or in chunks."""

import contextlib
import os
import tempfile
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

from zoo.data.table import SignalTable
from zoo.data.tables.delimited import open_delimited
from zoo.data.tables.frames import as_frame, open_frame, read_clean_frame
from zoo.data.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.data.tables.parsing import parse_table
from zoo.data.tables.raw import RawTable
from zoo.data.tables.spool import Spool, TableChunks

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | npt.ArrayLike


def read_table(source: TableSource, options: TableOptions = DEFAULT_OPTIONS) -> SignalTable:
    """Reads a file, a DataFrame, a Series or an array of rows by signals.

    Raises:
      InputError: If it cannot be read, or can be read in two ways.
    """
    if isinstance(source, str | os.PathLike):
        raw = open_file(source, options)
    else:
        frame = as_frame(source)
        if (clean := read_clean_frame(frame, options)) is not None:
            return clean
        raw = open_frame(frame)
    parts: list[SignalTable] = []
    verdict = parse_table(raw, options, parts)
    table = verdict.apply(_concatenate(parts))
    if table.times is None or table.times.is_monotonic_increasing:
        return table
    return table[np.argsort(table.times.asi8, kind="stable")]


@contextlib.contextmanager
def open_table(
    path: str | os.PathLike[str], options: TableOptions = DEFAULT_OPTIONS
) -> Iterator[TableChunks]:
    """The rows of `read_table` in chunks. Memory stays flat if the file is in time order.

    The whole file is parsed into a temporary folder on entry, so any error is raised there.
    """
    raw = open_file(path, options)
    with tempfile.TemporaryDirectory(prefix="zoo-table-") as folder:
        spool = Spool(Path(folder) / "rows")
        yield TableChunks(spool, parse_table(raw, options, spool))


def open_file(
    path: str | os.PathLike[str], options: TableOptions, known_names: Collection[str] = ()
) -> RawTable:
    """The one place that chooses a file's container."""
    # Unlike Path's, this leaves alone a name like ~$plant.csv.
    expanded = os.path.expanduser(path)  # noqa: PTH111
    return open_delimited(Path(expanded), options.encoding, known_names)


def _concatenate(parts: Sequence[SignalTable]) -> SignalTable:
    first, *later = parts
    if not later:
        return first
    labels = [part.labels for part in parts if part.labels is not None]
    return SignalTable(
        first.names,
        np.concatenate([part.values for part in parts]),
        None if first.times is None else first.times.append([part.times for part in later]),
        np.concatenate(labels) if labels else None,
    )
