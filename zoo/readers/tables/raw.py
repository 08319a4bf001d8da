"""The unparsed table that every file format returns."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from zoo.errors import InputError, warn
from zoo.readers.tables.arrays import Ints, Mask, fullmatch_cells, is_text, strip_cells
from zoo.utils.text import compose_accents, find_name, quote_nearest


class NoRowsError(InputError):
    """A file has no rows. If it is one of several files, it is skipped with a warning."""


class Notes(dict[str, str]):
    """Messages on what was left out or assumed in reading, by kind.

    Only the first message of a kind is kept, so that batches and second passes do not repeat it.
    """

    def add(self, kind: str, message: str) -> None:
        """Records a message for `SignalTable.notes`."""
        self.setdefault(kind, message)

    def warn(self, kind: str, message: str) -> None:
        """Records a message, and also issues it as an `InputWarning`."""
        if kind not in self:
            self[kind] = message
            warn(message)


class RawBatch(NamedTuple):
    """Some rows of a `RawTable`.

    Attributes:
      columns: The cells of each column, as text, numbers or timestamps.
      positions: Each row's line or record number in its file, for messages.
    """

    columns: Sequence[pa.Array]
    positions: Ints

    @property
    def num_rows(self) -> int:
        """The number of rows."""
        return len(self.positions)

    def get_text(self, row: int, column: int) -> str:
        """Returns one cell as text, without surrounding spaces."""
        return strip_cells(self.columns[column][row : row + 1])[0].as_py()

    def match(self, column: int, pattern: str) -> Mask:
        """Returns which cells of a column match `pattern`, ignoring case and surrounding spaces."""
        return fullmatch_cells(strip_cells(self.columns[column]), pattern)

    def take(self, rows: Ints) -> "RawBatch":
        """Returns the rows with these indices."""
        return RawBatch([cells.take(rows) for cells in self.columns], self.positions[rows])

    def filter(self, keep: Mask) -> "RawBatch":
        """Returns the rows where `keep` is true."""
        return self if keep.all() else self.take(np.flatnonzero(keep))


class ColumnTypes(NamedTuple):
    """The types that the first batch showed, with which later batches can be converted faster.

    Attributes:
      numbers: The columns of plain numbers with a decimal point.
      time: The column of ISO 8601 times, if any.
      asset: The column of asset names, if any.
    """

    numbers: frozenset[int]
    time: int | None
    asset: int | None


@dataclasses.dataclass(frozen=True)
class RawTable:
    """A table whose header is known, but whose columns have no roles and are not parsed yet.

    Attributes:
      source: The table's name in messages.
      names: The column names, all different.
      batches: Starts a pass over the rows. Every pass yields at least one batch.
      units: The unit of each column that has one, by name.
      position_word: What `RawBatch.positions` counts: "line", "row" or "record".
      delimiter: The delimiter of a text file, which is a hint at its decimal mark.
      heading: The text above the rows, which may hint at the date order.
      is_prose: Whether the first lines are running text with no table in it.
      files: The names of the files, if several were concatenated.
      resume_typed: Continues after the last batch that was read, converting cells to the given
        types where that is safe. It is None if the format has no such fast path.
      notes: The messages so far. Parsing adds to them.
    """

    # In a table of several files, a row's position is `file index << this | line number`.
    FILE_INDEX_SHIFT = 40

    source: str
    names: tuple[str, ...]
    batches: Callable[[], Iterator[RawBatch]]
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    position_word: str = "line"
    delimiter: str | None = None
    heading: str = ""
    is_prose: bool = False
    files: tuple[str, ...] = ()
    resume_typed: Callable[[ColumnTypes], Iterator[RawBatch]] | None = None
    notes: Notes = dataclasses.field(default_factory=Notes)

    def locate(self, position: int, column: int) -> str:
        """Returns a cell's place for a message, such as `pump.csv, line 7, column 'flow'`."""
        file, position = divmod(int(position), 1 << self.FILE_INDEX_SHIFT)
        source = self.files[file] if self.files else self.source
        return f"{source}, {self.position_word} {position}, column {self.names[column]!r}"

    def read_all(self) -> RawBatch:
        """Returns all the rows as one batch."""
        return concat_batches(self.batches())

    def locate_column(self, column: int) -> str:
        """Returns a column's place for a message, such as `pump.csv, column 'flow'`."""
        return f"{self.source}, column {self.names[column]!r}"

    def is_unnamed(self, column: int) -> bool:
        """Returns whether the column's header cell was blank."""
        return self.names[column] == f"Unnamed: {column}"

    def find(self, name: str, flag: str | None = None) -> int:
        """Returns the index of a column.

        Args:
          name: The column's name. Without an exact match, case is ignored.
          flag: The flag that gave the name, if any, for the error message.

        Raises:
          InputError: There is no such column.
        """
        if (found := find_name(self.names, name)) is not None:
            return found
        nearest = quote_nearest(name, self.names)
        remedy = f"give --{flag} one of" if flag else "add it, or rename one of"
        raise InputError(f"{self.source} has no column {name!r}; {remedy} {nearest}.")


def concat_batches(batches: Iterable[RawBatch]) -> RawBatch:
    """Concatenates batches. A column whose type differs between them becomes float or text."""
    columns, positions = zip(*batches, strict=True)
    if len(columns) == 1:
        return RawBatch(columns[0], positions[0])
    cells = [_concat_cells(parts) for parts in zip(*columns, strict=True)]
    return RawBatch(cells, np.concatenate(positions))


def _concat_cells(parts: Sequence[pa.Array]) -> pa.Array:
    if len(types := {part.type for part in parts}) > 1:
        is_numeric = all(pa.types.is_integer(t) or pa.types.is_floating(t) for t in types)
        parts = [part.cast("float64" if is_numeric else "string", safe=False) for part in parts]
    if is_text(parts[0]) and sum(part.nbytes for part in parts) >= 1 << 31:
        parts = [part.cast(pa.large_string()) for part in parts]
    return pa.concat_arrays(parts)


def deduplicate_names(header: Iterable[str]) -> tuple[str, ...]:
    """Returns unique column names: a blank becomes `Unnamed: 3`, and a second `T` `T (2)`."""
    given = [compose_accents(name) or f"Unnamed: {i}" for i, name in enumerate(header)]
    copies = dict.fromkeys(given, 1)
    names: dict[str, None] = {}
    for name in given:
        candidate = name
        while candidate in names or (candidate != name and candidate in copies):
            copies[name] += 1
            candidate = f"{name} ({copies[name]})"
        names[candidate] = None
    return tuple(names)
