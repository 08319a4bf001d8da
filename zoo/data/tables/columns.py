"""Named columns of a file that is no table of signals, such as scores or a manifest."""

import dataclasses
import os
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float64, Int8

from zoo.data.tables.clock import Clock
from zoo.data.tables.labels import parse_labels
from zoo.data.tables.numbers import MISSING, parse_numbers, settle_decimals
from zoo.data.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.data.tables.raw import Batch, RawTable, find_name, matches, quote, trimmed
from zoo.data.tables.reading import open_file
from zoo.data.tables.roles import time_source_at
from zoo.errors import InputError


@dataclasses.dataclass(frozen=True)
class Columns:
    """A file's columns, in input order. Names match in any letter case."""

    _raw: RawTable
    _rows: Batch
    _options: TableOptions

    @property
    def names(self) -> tuple[str, ...]:
        return self._raw.names

    def __len__(self) -> int:
        return len(self._rows.positions)

    def __contains__(self, name: str) -> bool:
        return find_name(self.names, name) is not None

    def place(self, row: int, name: str) -> str:
        """File, line and column, to begin a message about one cell."""
        return self._raw.place(self._rows.positions[row], self._raw.find(name))

    def text(self, name: str) -> list[str]:
        """The cells without padding."""
        return trimmed(self._rows.columns[self._raw.find(name)]).to_pylist()

    def numbers(self, name: str) -> Float64[np.ndarray, " rows"]:
        """Infinities stay, a missing value is NaN, and any other text is an error."""
        column = self._raw.find(name)
        cells, positions = self._rows.columns[column], self._rows.positions
        values, tally = parse_numbers(cells, positions, self._options.decimal or ".")
        if tally.texts:
            row = int((np.isnan(values) & ~matches(trimmed(cells), MISSING)).argmax())
            raise InputError(
                f"{self.place(row, name)}: {quote(cells[row].as_py())} is no number; "
                "mend or remove the row."
            )
        if self._options.decimal or not tally.doubtful:
            return values
        decimal = settle_decimals(self._raw, {column: tally})[column]
        return parse_numbers(cells, positions, decimal)[0]

    def labels(self, name: str) -> Int8[np.ndarray, " rows"]:
        """0 normal, 1 anomalous, -1 not given."""
        return parse_labels(self._raw, self._rows, self._raw.find(name))

    def times(self, name: str, time_of_day: str | None = None) -> pd.DatetimeIndex:
        """In UTC if the file or the options give the zone. `time_of_day` names a second column."""
        source = time_source_at(self._rows, self._raw.find(name))
        if time_of_day is not None:
            source = source._replace(clock_column=self._raw.find(time_of_day))
        clock = Clock(self._raw, source, self._options)
        times = clock.read(self._rows)
        clock.correction()  # One batch needs no second reading, but it may be ambiguous.
        return times


def read_columns(
    path: str | os.PathLike[str],
    options: TableOptions = DEFAULT_OPTIONS,
    known_names: Collection[str] = ("path", "score"),
) -> Columns:
    """Reads a delimited file into memory, in any dialect that `read_table` takes.

    The header is the first row with one of `known_names`, or else where `read_table` finds it.
    """
    return columns_of(open_file(path, options, [name.casefold() for name in known_names]), options)


def columns_of(raw: RawTable, options: TableOptions) -> Columns:
    """Reads any container's table into memory."""
    batches = list(raw.batches())
    columns = zip(*(batch.columns for batch in batches), strict=True)
    positions = np.concatenate([batch.positions for batch in batches])
    return Columns(raw, Batch([pa.concat_arrays(parts) for parts in columns], positions), options)
