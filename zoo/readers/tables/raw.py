"""What every container delivers: named columns of cells whose meaning is not yet known."""

import dataclasses
import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int64

from zoo.errors import InputError, warn
from zoo.utils.text import compose_accents, find_name, quote_names

FILE_INDEX_SHIFT = 40  # The bits of a position above these say which of several files it is in.


class NoRowsError(InputError):
    """A file holds nothing, which is no harm among other files."""


class Notes(dict[str, str]):
    """What was left out or decided: one sentence of each kind, however many rows and passes."""

    def add(self, kind: str, message: str) -> None:
        self.setdefault(kind, message)

    def warn(self, kind: str, message: str) -> None:
        if kind not in self:
            self[kind] = message
            warn(message)


class RawBatch(NamedTuple):
    """Consecutive rows: text, numbers or timestamps by column, and where each row stands."""

    columns: Sequence[pa.Array]
    positions: Int64[np.ndarray, " rows"]

    def take(self, rows: Int64[np.ndarray, " taken"]) -> "RawBatch":
        return RawBatch([cells.take(rows) for cells in self.columns], self.positions[rows])

    def filter(self, keep: Bool[np.ndarray, " rows"]) -> "RawBatch":
        return self if keep.all() else self.take(np.flatnonzero(keep))


class ColumnTypes(NamedTuple):
    """The columns that the first batch showed to hold plain numbers, and the one of ISO times."""

    numbers: frozenset[int]
    time: int | None
    asset: int | None = None


def concat_batches(batches: Sequence[RawBatch]) -> RawBatch:
    """One batch. A column whose type differs between them becomes text."""
    if len(batches) == 1:
        return batches[0]

    def join(parts: Sequence[pa.Array]) -> pa.Array:
        kinds = {part.type for part in parts}
        if len(kinds) > 1:
            is_numeric = all(pa.types.is_integer(k) or pa.types.is_floating(k) for k in kinds)
            parts = [
                part.cast(pa.float64() if is_numeric else pa.string(), safe=False) for part in parts
            ]
        if is_text(parts[0]) and sum(part.nbytes for part in parts) >= 1 << 31:
            parts = [part.cast(pa.large_string()) for part in parts]
        return pa.concat_arrays(parts)

    columns = zip(*(batch.columns for batch in batches), strict=True)
    return RawBatch(
        list(map(join, columns)), np.concatenate([batch.positions for batch in batches])
    )


@dataclasses.dataclass(frozen=True)
class RawTable:
    """A table as its container holds it.

    Attributes:
      source: What to call it in messages.
      names: The columns, all different.
      batches: Starts a pass over the rows. Every pass yields at least one batch.
      units: The unit of each column that has one.
      position_word: What `Batch.positions` counts.
      delimiter: What parts the cells, if it is text: a hint at the decimal mark.
      heading: The text above the rows: a hint at the order of dates.
      is_prose: Whether its first lines are text with no table in it.
      parts: The files, if it joins several.
      later_batches: Goes on after the first batch, faster for knowing what to expect.
      notes: Grows as the rows are read.
    """

    source: str
    names: tuple[str, ...]
    batches: Callable[[], Iterator[RawBatch]]
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    position_word: str = "line"
    delimiter: str | None = None
    heading: str = ""
    is_prose: bool = False
    parts: tuple[str, ...] = ()
    later_batches: Callable[[ColumnTypes], Iterator[RawBatch]] | None = None
    notes: Notes = dataclasses.field(default_factory=Notes)

    def locate(self, position: int, column: int) -> str:
        """The start of a message about one cell."""
        part, position = divmod(int(position), 1 << FILE_INDEX_SHIFT)
        source = self.parts[part] if self.parts else self.source
        return f"{source}, {self.position_word} {position}, column {self.names[column]!r}"

    def find(self, name: str, flag: str | None = None) -> int:
        """The column of this name, in another letter case if none matches exactly."""
        found = find_name(self.names, name)
        if found is not None:
            return found
        nearest = difflib.get_close_matches(name, self.names, n=8, cutoff=0)
        remedy = f"give --{flag} one of" if flag else "add it, or rename one of"
        raise InputError(f"{self.source} has no column {name!r}; {remedy} {quote_names(nearest)}.")


def deduplicate_names(header: Iterable[str]) -> tuple[str, ...]:
    """Names each blank column as pandas does, and numbers repeats: `T`, `T (2)`."""
    given = [compose_accents(name) or f"Unnamed: {i}" for i, name in enumerate(header)]
    reserved = set(given)
    names: dict[str, None] = {}
    copies = dict.fromkeys(given, 1)
    for name in given:
        candidate = name
        while candidate in names or (candidate != name and candidate in reserved):
            copies[name] += 1
            candidate = f"{name} ({copies[name]})"
        names[candidate] = None
    return tuple(names)


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def strip_cells(cells: pa.Array) -> pa.Array:
    """Cells as text without padding; a null is the empty text."""
    text = cells if is_text(cells) else cells.cast(pa.string())
    return pc.utf8_trim_whitespace(pc.fill_null(text, ""))


def to_mask(flags: pa.Array) -> Bool[np.ndarray, " rows"]:
    return pc.fill_null(flags, False).to_numpy(zero_copy_only=False)


def fullmatch_cells(cells: pa.Array, pattern: str) -> Bool[np.ndarray, " rows"]:
    return to_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$", ignore_case=True))


def try_cast(cells: pa.Array, to: pa.DataType) -> pa.Array | None:
    """The cells as another type, or None unless all of them convert."""
    try:
        cells[:16].cast(to)  # Failing is slow for each cell, so fail on a few.
        return cells.cast(to)
    except pa.ArrowInvalid:
        return None
