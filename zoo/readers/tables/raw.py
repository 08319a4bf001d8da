"""The unparsed table that every file format returns, and operations on its Arrow columns."""

import dataclasses
import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float64, Int8, Int64, Shaped

from zoo.errors import InputError, warn
from zoo.utils.text import compose_accents, find_name, quote_names

# The one-dimensional arrays that the readers pass around. Times are `Ints` of nanoseconds.
Floats = Float64[np.ndarray, " _rows"]
Ints = Int64[np.ndarray, " _rows"]
Mask = Bool[np.ndarray, " _rows"]
Labels = Int8[np.ndarray, " _rows"]
AssetNames = Shaped[np.ndarray, " _rows"]

# In a table of several files, a row's position is `file index << FILE_INDEX_SHIFT | line number`.
FILE_INDEX_SHIFT = 40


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
        file, position = divmod(int(position), 1 << FILE_INDEX_SHIFT)
        source = self.files[file] if self.files else self.source
        return f"{source}, {self.position_word} {position}, column {self.names[column]!r}"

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


def quote_nearest(name: str, names: Sequence[str]) -> str:
    """Returns the names that are most like `name`, quoted for a message."""
    return quote_names(difflib.get_close_matches(name, names, n=8, cutoff=0))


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


def is_text(cells: pa.Array) -> bool:
    """Returns whether the cells have a string type."""
    return cells.type in (pa.string(), pa.large_string())


def strip_cells(cells: pa.Array) -> pa.Array:
    """Returns cells of any type as text without surrounding spaces. A null becomes ""."""
    text = cells if is_text(cells) else cells.cast(pa.string())
    return pc.utf8_trim_whitespace(pc.fill_null(text, ""))


def format_cells(cells: pa.Array) -> pa.Array:
    """Returns the cells as `strip_cells` does, but writes whole floats in plain digits."""
    whole = try_cast(cells, pa.int64()) if pa.types.is_floating(cells.type) else None
    return strip_cells(cells if whole is None else whole).cast(pa.string())


def to_mask(flags: pa.Array) -> Mask:
    """Converts Arrow booleans to NumPy. A null becomes False."""
    return pc.fill_null(flags, False).to_numpy(zero_copy_only=False)


def is_blank(cells: pa.Array) -> Mask:
    """Returns which cells are null or hold only spaces."""
    return to_mask(pc.equal(strip_cells(cells), ""))


def contains(cells: pa.Array, text: str) -> bool:
    """Returns whether any cell contains `text`."""
    return bool(pc.any(pc.match_substring(cells, text)).as_py())


def fullmatch_cells(cells: pa.Array, pattern: str) -> Mask:
    """Returns which text cells match the RE2 `pattern` from start to end, ignoring case."""
    return to_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$", ignore_case=True))


def try_cast(cells: pa.Array, to: pa.DataType) -> pa.Array | None:
    """Returns the cells as another type, or None unless all of them convert."""
    try:
        cells[:16].cast(to)  # Each cell that fails is slow, so a few are tried first.
        return cells.cast(to)
    except pa.ArrowInvalid:
        return None


def spread_indices(length: int, count: int) -> Ints:
    """Returns about `count` evenly spaced indices below `length`."""
    return np.arange(0, length, max(1, length // count))


def is_mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    """Returns whether there are cells, and at least half of them pass the test."""
    return 2 * sum(map(test, cells)) >= len(cells) > 0
