"""What every container delivers: named columns of cells whose meaning is not yet known."""

import dataclasses
import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int64

from zoo.errors import InputError


class Batch(NamedTuple):
    """Consecutive rows: text, numbers or timestamps by column, and where each row stands."""

    columns: Sequence[pa.Array]
    positions: Int64[np.ndarray, " rows"]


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
    """

    source: str
    names: tuple[str, ...]
    batches: Callable[[], Iterator[Batch]]
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    position_word: str = "line"
    delimiter: str | None = None

    def place(self, position: int, column: int) -> str:
        """The start of a message about one cell."""
        return f"{self.source}, {self.position_word} {position}, column {self.names[column]!r}"

    def find(self, name: str, flag: str | None = None) -> int:
        """The column of this name, in another letter case if none matches exactly."""
        found = find_name(self.names, name)
        if found is not None:
            return found
        nearest = difflib.get_close_matches(name, self.names, n=8, cutoff=0)
        remedy = f"give --{flag} one of" if flag else "add it, or rename one of"
        raise InputError(f"{self.source} has no column {name!r}; {remedy} {listing(nearest)}.")


def read_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Splits the next batch while the caller converts this one. Arrow releases the GIL."""
    pool = ThreadPoolExecutor(max_workers=1)
    try:
        coming = pool.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = pool.submit(next, batches, None)
            yield batch
    finally:
        pool.shutdown(wait=False)  # After an error this runs in whichever thread collects it.


def find_name(names: Sequence[str], name: str) -> int | None:
    if name in names:
        return names.index(name)
    alike = [i for i, other in enumerate(names) if other.casefold() == name.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def distinct_names(header: Iterable[str]) -> tuple[str, ...]:
    """Names each blank column as pandas does, and numbers repeats: `T`, `T (2)`."""
    given = [name or f"Unnamed: {i}" for i, name in enumerate(header)]
    reserved = set(given)
    names: dict[str, None] = {}
    for name in given:
        candidate, copy = name, 1
        while candidate in names or (copy > 1 and candidate in reserved):
            copy += 1
            candidate = f"{name} ({copy})"
        names[candidate] = None
    return tuple(names)


def listing(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(map(quote, names[:most])) + (", ..." if len(names) > most else "")


def quote(cell: object) -> str:
    """A cell as it is shown in a message: short, and on one line."""
    text = "" if cell is None else str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def trimmed(cells: pa.Array) -> pa.Array:
    """Cells as text without padding; a null is the empty text."""
    return pc.utf8_trim_whitespace(pc.fill_null(cells.cast(pa.string()), ""))


def as_mask(flags: pa.Array) -> Bool[np.ndarray, " rows"]:
    return pc.fill_null(flags, False).to_numpy(zero_copy_only=False)


def matches(cells: pa.Array, pattern: str) -> Bool[np.ndarray, " rows"]:
    return as_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$", ignore_case=True))


def try_cast(cells: pa.Array, to: pa.DataType) -> pa.Array | None:
    """The cells as another type, or None unless all of them convert."""
    try:
        cells[:16].cast(to)  # Failing is slow for each cell, so fail on a few.
        return cells.cast(to)
    except pa.ArrowInvalid:
        return None
