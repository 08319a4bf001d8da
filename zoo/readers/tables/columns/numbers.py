"""Parses cells as numbers, and infers each column's decimal mark.

Only a cell like 1,234 or 1.234 is ambiguous. Any other has one reading, which is evidence of the
decimal mark for the ambiguous cells of its column, and failing that of the whole table.
"""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zoo.errors import InputError
from zoo.readers.tables import arrays
from zoo.readers.tables.arrays import Floats, Ints, contains, fullmatch_cells, strip_cells
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.utils.text import quote

MISSING_PATTERN = r"|[+-]?nan|na|n/a|#n/a|null|none|-+"
MAX_STATUS_WORDS = 8
SAMPLE_ROWS = 256  # A first guess at a column's type and decimal mark rests on so many cells.
_SPACES = "[ '\u2019\u00a0\u202f\u2009]"  # These may separate thousands.
# Typesetters write a negative number with a long dash, and ledgers as (1.5) or 1.5-.
_NEGATIVE = r"^(?:[\x{2212}\x{2013}](.+)|\((\d.*)\)|(\d.*)-)$"
_FULL_WIDTH = r"[.,+-]*[\x{ff0b}-\x{ff19}][\x{ff0b}-\x{ff19}.,+-]*"
_AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_MANY_AMBIGUOUS = 40


def _make_number_pattern(mark: str, separator: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d\d)*(?:(?:{separator}|{_SPACES})\d{{3}})+"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?"


_PATTERNS = {".": _make_number_pattern(r"\.", ","), ",": _make_number_pattern(",", r"\.")}
_NUMBER = re.compile(f"[\u2212\u2013]?(?:{'|'.join(_PATTERNS.values())})-?", re.IGNORECASE)
_WORDS = {"true": 1.0, "false": 0.0, r"\+?inf(inity)?": np.inf, "-inf(inity)?": -np.inf}


@dataclasses.dataclass(frozen=True)
class ColumnStats:
    """What kinds of cell a column had. The statistics of its batches are combined with `+`.

    Attributes:
      number_count: How many cells are numbers.
      text_count: How many are neither numbers nor a usual spelling of a missing value.
      text_examples: The first few distinct texts.
      decimal_marks: The decimal marks that some cell proves.
      ambiguous_count: How many cells depend on the decimal mark. A batch may omit those that it
        read with a mark that it also proves.
      first_ambiguous: The position and the text of the first such cell.
      hundreds_count: How many are whole numbers from 100 to 999, in batches with ambiguous cells.
    """

    number_count: int = 0
    text_count: int = 0
    text_examples: tuple[str, ...] = ()
    decimal_marks: frozenset[str] = frozenset()
    ambiguous_count: int = 0
    first_ambiguous: tuple[int, str] | None = None
    hundreds_count: int = 0

    def __add__(self, later: "ColumnStats") -> "ColumnStats":
        return ColumnStats(
            self.number_count + later.number_count,
            self.text_count + later.text_count,
            tuple(dict.fromkeys(self.text_examples + later.text_examples))[: MAX_STATUS_WORDS + 1],
            self.decimal_marks | later.decimal_marks,
            self.ambiguous_count + later.ambiguous_count,
            self.first_ambiguous or later.first_ambiguous,
            self.hundreds_count + later.hundreds_count,
        )


def looks_like_number(cell: str) -> bool:
    """Returns whether a cell is a number with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def parse_numbers(
    cells: pa.Array, positions: Ints | None = None, decimal: str = "."
) -> tuple[Floats, ColumnStats]:
    """Parses cells of any type as numbers.

    Args:
      cells: The cells.
      positions: Each cell's position in its file, for messages. By default it is the cell's index.
      decimal: The decimal mark of the ambiguous cells. Other cells are read by their own spelling.

    Returns:
      The correctly rounded values, with NaN where a cell is no number, and the cells' statistics.

    Example:
      >>> values, stats = parse_numbers(pa.array(["1.234", "0,5", "Bad"]), decimal=",")
      >>> values.tolist(), stats.ambiguous_count, stats.text_examples
      ([1234.0, 0.5, nan], 1, ('Bad',))
    """
    if pa.types.is_temporal(cells.type):
        cells = strip_cells(cells)
    if not arrays.is_text(cells):
        values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return values, ColumnStats(_count_numbers(values))
    return _parse_plain(cells, decimal) or _parse_general(strip_cells(cells), positions, decimal)


def sample_stats(cells: pa.Array) -> ColumnStats:
    """Returns the statistics of a column's first cells."""
    return parse_numbers(cells[:SAMPLE_ROWS])[1]


def parse_column(
    raw: RawTable, rows: RawBatch, column: int, decimal: str | None
) -> tuple[Floats, ColumnStats]:
    """Parses a whole column as `parse_numbers` does, inferring the decimal mark unless it is given.

    Raises:
      InputError: The decimal mark matters, and the column does not show it.
    """
    cells = rows.columns[column]
    guess = decimal or min(sample_stats(cells).decimal_marks, default=".")
    values, stats = parse_numbers(cells, rows.positions, guess)
    mark = decimal or resolve_decimal_marks(raw, {column: stats})[column]
    is_right = mark == guess or not stats.ambiguous_count
    return (values, stats) if is_right else parse_numbers(cells, rows.positions, mark)


def _parse_plain(cells: pa.Array, decimal: str) -> tuple[Floats, ColumnStats] | None:
    """Casts bare numbers quickly. Returns None unless they prove `decimal`, or have no mark."""
    mark = "," if contains(cells[:SAMPLE_ROWS], ",") else "."
    if mark == "," and (decimal != "," or contains(cells, ".")):
        return None
    text = pc.replace_substring(cells, ",", ".") if mark == "," else cells
    if (floats := arrays.try_cast(text, pa.float64())) is None:
        return None
    values = floats.to_numpy(zero_copy_only=False)
    for part in (cells[:SAMPLE_ROWS], cells):
        marked = part.filter(pc.match_substring(part, mark))
        if not fullmatch_cells(marked, _AMBIGUOUS).all():
            stats = ColumnStats(_count_numbers(values), decimal_marks=frozenset(mark))
            return (values, stats) if mark == decimal else None
    return None if len(marked) else (values, ColumnStats(_count_numbers(values)))


def _parse_general(
    cells: pa.Array, positions: Ints | None, decimal: str
) -> tuple[Floats, ColumnStats]:
    # Each distinct cell is parsed once, since status words and coarse readings repeat.
    encoded = cells.dictionary_encode()
    distinct, rows = encoded.dictionary, encoded.indices.to_numpy()
    if (is_full_width := fullmatch_cells(distinct, _FULL_WIDTH)).any():
        distinct = pc.if_else(is_full_width, pc.utf8_normalize(distinct, "NFKC"), distinct)
    distinct = pc.replace_substring_regex(distinct, _NEGATIVE, r"-\1\2\3")
    fits = {mark: fullmatch_cells(distinct, pattern) for mark, pattern in _PATTERNS.items()}

    values, proven = np.full(len(distinct), np.nan), frozenset[str]()
    for mark, other in ((".", ","), (",", ".")):
        proves = fits[mark] & ~fits[other]
        proven |= {mark} if proves.any() else set()
        chosen = fits[mark] if mark == decimal else proves
        bare = pc.replace_substring_regex(distinct.filter(chosen), f"[{other}]|{_SPACES}", "")
        values[chosen] = pc.replace_substring(bare, ",", ".").cast(pa.float64()).to_numpy()
    words = np.flatnonzero(np.isnan(values))
    for word, value in _WORDS.items():
        values[words[fullmatch_cells(distinct.take(words), word)]] = value

    is_other = np.isnan(values) & ~fullmatch_cells(distinct, MISSING_PATTERN)
    examples = tuple(encoded.dictionary.filter(is_other)[: MAX_STATUS_WORDS + 1].to_pylist())
    values, first, hundreds = values[rows], None, 0
    if len(ambiguous := np.flatnonzero(fullmatch_cells(distinct, _AMBIGUOUS)[rows])):
        row = int(ambiguous[0])
        first = row if positions is None else positions[row], cells[row].as_py()
        hundreds = int(fullmatch_cells(distinct, r"-?[1-9]\d\d")[rows].sum())
    numbers, texts = _count_numbers(values), int(is_other[rows].sum())
    return values, ColumnStats(numbers, texts, examples, proven, len(ambiguous), first, hundreds)


def _count_numbers(values: Floats) -> int:
    return len(values) - int(np.count_nonzero(np.isnan(values)))


def infer_decimal_marks(columns: Mapping[int, ColumnStats]) -> dict[int, str | None]:
    """Returns the decimal mark that each column proves, else that the others do, else None."""
    in_table = frozenset().union(*(stats.decimal_marks for stats in columns.values()))
    proven = {j: stats.decimal_marks or in_table for j, stats in columns.items()}
    return {j: min(marks) if len(marks) == 1 else None for j, marks in proven.items()}


def resolve_decimal_marks(raw: RawTable, columns: Mapping[int, ColumnStats]) -> dict[int, str]:
    """Returns each column's decimal mark, by custom where no cell proves it.

    Args:
      raw: The table.
      columns: The statistics of whole columns, by index.

    Raises:
      InputError: A column has ambiguous cells, and no custom settles them.
    """
    marks = infer_decimal_marks(columns)
    return {j: mark or _choose_customary_mark(raw, j, columns[j]) for j, mark in marks.items()}


def _choose_customary_mark(raw: RawTable, column: int, stats: ColumnStats) -> str:
    if stats.first_ambiguous is None:
        return "."
    position, cell = stats.first_ambiguous
    mark, other = (",", ".") if "," in cell else (".", ",")
    if not stats.decimal_marks:
        # Semicolons go with either mark. There, 987 beside 1.234 may well be counting thousands.
        if stats.ambiguous_count == stats.number_count if raw.delimiter == ";" else mark == ".":
            return mark
        # Were these decimals, a writer that shortens 987,000 would have shortened one of so many.
        if stats.ambiguous_count >= _MANY_AMBIGUOUS and stats.hundreds_count >= 3:
            return other
    raise InputError(
        f"{raw.locate(position, column)}: {quote(cell)} may hold a decimal mark or a thousands "
        "separator; give the decimal mark with --decimal=. or --decimal=,"
    )
