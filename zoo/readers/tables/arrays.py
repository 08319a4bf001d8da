"""Array types, and operations on the Arrow arrays that hold a column's cells."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float64, Int8, Int64, Shaped

# The arrays that the readers pass around. Times are `Ints` of nanoseconds.
Floats = Float64[np.ndarray, " _rows"]
Ints = Int64[np.ndarray, " _rows"]
Mask = Bool[np.ndarray, " _rows"]
Labels = Int8[np.ndarray, " _rows"]
AssetNames = Shaped[np.ndarray, " _rows"]
Matrix = Float64[np.ndarray, "_rows _signals"]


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
