"""Reads columns by name from a file that is not a table of signals, such as a manifest."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from zoo.errors import InputError
from zoo.readers.tables.arrays import Floats, Labels, strip_cells
from zoo.readers.tables.columns import labels, numbers
from zoo.readers.tables.opening import open_files
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.readers.tables.raw import RawTable
from zoo.readers.tables.sources import FileSource
from zoo.readers.tables.time import parser, time_columns
from zoo.utils.text import find_name, quote


class Columns:
    """A table in memory, in input order, whose columns are parsed on request.

    Names match in any letter case. A name that matches no column raises `InputError`.

    Attributes:
      names: The column names.
    """

    def __init__(self, raw: RawTable, options: TableOptions) -> None:
        self._raw, self._options, self.names = raw, options, raw.names
        self._rows = raw.read_all()

    def __len__(self) -> int:
        return self._rows.num_rows

    def __contains__(self, name: str) -> bool:
        return find_name(self.names, name) is not None

    def locate(self, row: int, name: str) -> str:
        """Returns a cell's file, line and column, to begin a message about it."""
        return self._raw.locate(self._rows.positions[row], self._raw.find(name))

    def get_text(self, name: str) -> list[str]:
        """Returns a column's cells without surrounding spaces."""
        return strip_cells(self._rows.columns[self._raw.find(name)]).to_pylist()

    def parse_numbers(self, name: str) -> Floats:
        """Parses a column of numbers. Infinities are kept, and a missing value is NaN.

        Raises:
          InputError: A cell holds any other text, or the decimal mark is ambiguous.
        """
        column = self._raw.find(name)
        values, stats = numbers.parse_column(self._raw, self._rows, column, self._options.decimal)
        if stats.text_count:
            is_missing = self._rows.match(column, numbers.MISSING_PATTERN)
            row = int((np.isnan(values) & ~is_missing).argmax())
            problem = f"{quote(self._rows.columns[column][row].as_py())} is no number"
            raise InputError(f"{self.locate(row, name)}: {problem}; mend or remove the row.")
        return values

    def parse_labels(self, name: str) -> Labels:
        """Parses a column of ground truth into 0 (normal), 1 (anomalous) and -1 (not given)."""
        return labels.parse_labels(self._raw, self._rows, self._raw.find(name))

    def parse_times(self, name: str, time_of_day: str | None = None) -> pd.DatetimeIndex:
        """Parses a column of times.

        Args:
          name: The column of times or dates.
          time_of_day: The column of the time of day, if that is separate.

        Returns:
          The times: in UTC if the file or the options give a zone, and otherwise without one.
        """
        time = time_columns.use_as_time(self._rows, self._raw.find(name))
        if time_of_day is not None:
            time = time._replace(time_of_day=self._raw.find(time_of_day))
        return parser.parse_times(self._raw, self._rows, np.arange(len(self)), time, self._options)


def read_columns(
    source: FileSource,
    options: TableOptions = DEFAULT_OPTIONS,
    known_names: Collection[str] = ("path", "score"),
) -> Columns:
    """Reads files into memory without assigning roles to their columns.

    Args:
      source: The files, as for `read_table`.
      options: Overrides for what is otherwise detected.
      known_names: The first row with one of these names is the header. Without such a row, the
        header is found as `read_table` finds it.

    Raises:
      InputError: A file cannot be read, or the files have different columns.
    """
    raw, *others = open_files(source, options, [name.casefold() for name in known_names])
    if others:
        problem = f"has other columns or another format than {raw.source}"
        raise InputError(f"{others[0].source} {problem}; give files that are alike.")
    return Columns(raw, options)
