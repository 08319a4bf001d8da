"""Named columns of a file that is no table of signals, such as scores or a manifest."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int8

from zoo.errors import InputError
from zoo.readers.tables.columns.labels import parse_labels
from zoo.readers.tables.columns.numbers import MISSING, parse_column
from zoo.readers.tables.opening import open_files
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable, concat_batches, fullmatch_cells, strip_cells
from zoo.readers.tables.time.parser import read_times
from zoo.readers.tables.time.time_columns import time_source_at
from zoo.utils.text import find_name, quote


@dataclasses.dataclass(frozen=True)
class Columns:
    """A file's columns, in input order. Names match in any letter case."""

    _raw: RawTable
    _rows: RawBatch
    _options: TableOptions

    @property
    def names(self) -> tuple[str, ...]:
        return self._raw.names

    def __len__(self) -> int:
        return len(self._rows.positions)

    def __contains__(self, name: str) -> bool:
        return find_name(self.names, name) is not None

    def locate(self, row: int, name: str) -> str:
        """File, line and column, to begin a message about one cell."""
        return self._raw.locate(self._rows.positions[row], self._raw.find(name))

    def get_text(self, name: str) -> list[str]:
        """The cells without padding."""
        return strip_cells(self._rows.columns[self._raw.find(name)]).to_pylist()

    def parse_numbers(self, name: str) -> Float64[np.ndarray, " rows"]:
        """Infinities stay, a missing value is NaN, and any other text is an error."""
        column = self._raw.find(name)
        cells = self._rows.columns[column]
        values, tally = parse_column(self._raw, self._rows, column, self._options.decimal)
        if tally.text_count:
            row = int((np.isnan(values) & ~fullmatch_cells(strip_cells(cells), MISSING)).argmax())
            raise InputError(
                f"{self.locate(row, name)}: {quote(cells[row].as_py())} is no number; "
                "mend or remove the row."
            )
        return values

    def parse_labels(self, name: str) -> Int8[np.ndarray, " rows"]:
        """0 normal, 1 anomalous, -1 not given."""
        return parse_labels(self._raw, self._rows, self._raw.find(name))

    def parse_times(self, name: str, time_of_day: str | None = None) -> pd.DatetimeIndex:
        """In UTC if the file or the options give the zone. `time_of_day` names a second column."""
        source = time_source_at(self._rows, self._raw.find(name))
        if time_of_day is not None:
            source = source._replace(clock_column=self._raw.find(time_of_day))
        return read_times(self._raw, self._rows, np.arange(len(self)), source, self._options)


def read_columns(
    source: Any,
    options: TableOptions = DEFAULT_OPTIONS,
    known_names: Collection[str] = ("path", "score"),
) -> Columns:
    """Reads into memory any file or files that `read_table` takes.

    The header is the first row with one of `known_names`, or else where `read_table` finds it.
    """
    raw, *others = open_files(source, options, [name.casefold() for name in known_names])
    if others:
        raise InputError(
            f"{others[0].source} has other columns or another format than {raw.source}; "
            "give files that are alike."
        )
    return load_columns(raw, options)


def load_columns(raw: RawTable, options: TableOptions) -> Columns:
    """Reads any container's table into memory."""
    return Columns(raw, concat_batches(list(raw.batches())), options)
