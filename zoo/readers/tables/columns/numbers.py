"""Reads cells as numbers, and finds what a column's points and commas mean.

Only a cell like 1,234 or 1.234 depends on the decimal mark. Any other has one reading, and that
reading is evidence for the doubtful ones.
"""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float64, Int64

from zoo.errors import InputError
from zoo.readers.tables.raw import (
    RawBatch,
    RawTable,
    fullmatch_cells,
    is_text,
    strip_cells,
    try_cast,
)
from zoo.utils.text import quote

_SPACERS = "[ '\u2019\u00a0\u202f\u2009]"
_NEGATIVE = r"^(?:[\x{2212}\x{2013}](.+)|\((\d.*)\)|(\d.*)-)$"  # As typesetters and ledgers write.
_FULL_WIDTH = r"[.,+-]*[\x{ff0b}-\x{ff19}][\x{ff0b}-\x{ff19}.,+-]*"
_DOUBTFUL = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
MISSING = r"|[+-]?nan|na|n/a|#n/a|null|none|-+"
MOST_STATUS_WORDS = 8
_MANY_DOUBTFUL = 40


def _number_pattern(mark: str, grouper: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:{grouper}\d\d)*(?:(?:{grouper}|{_SPACERS})\d{{3}})+"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?"


_WITH_POINT = _number_pattern(r"\.", ",")
_WITH_COMMA = _number_pattern(",", r"\.")
_NUMBER = re.compile(f"[\u2212\u2013]?(?:{_WITH_POINT}|{_WITH_COMMA})-?", re.IGNORECASE)
_WORDS = {"true": 1.0, "false": 0.0, r"\+?inf(inity)?": np.inf, "-inf(inity)?": -np.inf}


@dataclasses.dataclass(frozen=True)
class ColumnStats:
    """What a column's cells were. The tallies of its batches add up.

    Attributes:
      numbers: How many cells are numbers.
      texts: How many are neither numbers nor plainly missing.
      words: A few of those texts.
      marks: The decimal marks that some cell proves.
      doubtful: How many cells depend on the decimal mark. A batch may omit those that
        it read with a mark that it also proves.
      example: The position and text of the first of them.
      hundreds: How many are whole numbers from 100 to 999, in batches with doubtful cells.
    """

    number_count: int = 0
    text_count: int = 0
    text_examples: tuple[str, ...] = ()
    decimal_marks: frozenset[str] = frozenset()
    ambiguous_count: int = 0
    example: tuple[int, str] | None = None
    hundreds: int = 0

    def __add__(self, later: "ColumnStats") -> "ColumnStats":
        return ColumnStats(
            self.number_count + later.number_count,
            self.text_count + later.text_count,
            tuple(dict.fromkeys(self.text_examples + later.text_examples))[: MOST_STATUS_WORDS + 1],
            self.decimal_marks | later.decimal_marks,
            self.ambiguous_count + later.ambiguous_count,
            self.example or later.example,
            self.hundreds + later.hundreds,
        )


def looks_like_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def parse_numbers(
    cells: pa.Array, positions: Int64[np.ndarray, " rows"], decimal: str = "."
) -> tuple[Float64[np.ndarray, " rows"], ColumnStats]:
    """Correctly rounded values, NaN where a cell is no number, and a tally of the cells."""
    if pa.types.is_temporal(cells.type):
        cells = strip_cells(cells)
    if not is_text(cells):
        floats = cells if cells.type == pa.float64() else cells.cast(pa.float64(), safe=False)
        values = floats.to_numpy(zero_copy_only=False)
        return values, ColumnStats(number_count=_count(values))
    return _parse_plain(cells, decimal) or _parse_any(strip_cells(cells), positions, decimal)


def parse_column(
    raw: RawTable, rows: RawBatch, column: int, decimal: str | None
) -> tuple[Float64[np.ndarray, " rows"], ColumnStats]:
    """A whole column, with the decimal mark that it shows unless one is given."""
    cells, positions = rows.columns[column], rows.positions
    guess = decimal or min(parse_numbers(cells[:256], positions)[1].decimal_marks, default=".")
    values, tally = parse_numbers(cells, positions, guess)
    if decimal or not tally.ambiguous_count:
        return values, tally
    settled = resolve_decimal_marks(raw, {column: tally})[column]
    return (values, tally) if settled == guess else parse_numbers(cells, positions, settled)


def _parse_plain(
    cells: pa.Array, decimal: str
) -> tuple[Float64[np.ndarray, " rows"], ColumnStats] | None:
    """The fast path: bare numbers with no mark, or with one that the first cells prove."""
    if _contains(cells[:256], ","):
        if decimal != "," or _contains(cells, "."):
            return None
        mark, floats = ",", try_cast(pc.replace_substring(cells, ",", "."), pa.float64())
    else:
        mark, floats = ".", try_cast(cells, pa.float64())
    if floats is None:
        return None
    values = floats.to_numpy(zero_copy_only=False)
    for part in (cells[:256], cells):
        marked = part.filter(pc.match_substring(part, mark))
        if not fullmatch_cells(marked, _DOUBTFUL).all():
            proof = ColumnStats(number_count=_count(values), decimal_marks=frozenset(mark))
            return (values, proof) if mark == decimal else None
    return None if len(marked) else (values, ColumnStats(number_count=_count(values)))


def _parse_any(
    cells: pa.Array, positions: Int64[np.ndarray, " rows"], decimal: str
) -> tuple[Float64[np.ndarray, " rows"], ColumnStats]:
    # Each different cell is read once: status words and coarse readings repeat.
    encoded = pc.fill_null(cells, "").dictionary_encode()
    rows = encoded.indices.to_numpy()
    distinct = _respelled(encoded.dictionary)
    as_point, as_comma = (
        fullmatch_cells(distinct, _WITH_POINT),
        fullmatch_cells(distinct, _WITH_COMMA),
    )
    only = {".": as_point & ~as_comma, ",": as_comma & ~as_point}

    values = np.full(len(distinct), np.nan)
    for mark, grouper in ((".", ","), (",", ".")):
        chosen = only[mark] | (as_point & as_comma & (mark == decimal))
        bare = pc.replace_substring_regex(distinct.filter(chosen), f"[{grouper}]|{_SPACERS}", "")
        values[chosen] = pc.replace_substring(bare, ",", ".").cast(pa.float64()).to_numpy()
    others = np.flatnonzero(~(as_point | as_comma))
    for word, value in _WORDS.items():
        values[others[fullmatch_cells(distinct.take(others), word)]] = value

    texts = np.isnan(values) & ~fullmatch_cells(distinct, MISSING)
    doubtful = np.flatnonzero(fullmatch_cells(distinct, _DOUBTFUL)[rows])
    return values[rows], ColumnStats(
        number_count=_count(values[rows]),
        text_count=int(texts[rows].sum()),
        text_examples=tuple(encoded.dictionary.filter(texts)[: MOST_STATUS_WORDS + 1].to_pylist()),
        decimal_marks=frozenset(mark for mark, proofs in only.items() if proofs.any()),
        ambiguous_count=len(doubtful),
        example=(positions[doubtful[0]], cells[doubtful[0]].as_py()) if len(doubtful) else None,
        hundreds=int(fullmatch_cells(distinct, r"-?[1-9]\d\d")[rows].sum()) if len(doubtful) else 0,
    )


def _respelled(cells: pa.Array) -> pa.Array:
    """With ASCII digits, and the minus sign in front."""
    is_full_width = fullmatch_cells(cells, _FULL_WIDTH)
    if is_full_width.any():
        cells = pc.if_else(is_full_width, pc.utf8_normalize(cells, "NFKC"), cells)
    return pc.replace_substring_regex(cells, _NEGATIVE, r"-\1\2\3")


def _contains(cells: pa.Array, text: str) -> bool:
    return bool(pc.any(pc.match_substring(cells, text)).as_py())


def _count(values: Float64[np.ndarray, " rows"]) -> int:
    return len(values) - int(np.count_nonzero(np.isnan(values)))


def infer_decimal_marks(tallies: Mapping[int, ColumnStats]) -> dict[int, str | None]:
    """Each column's decimal mark as it proves, else as the other columns do, else None."""
    in_table = frozenset().union(*(tally.decimal_marks for tally in tallies.values()))
    proved = {column: tally.decimal_marks or in_table for column, tally in tallies.items()}
    return {column: min(marks) if len(marks) == 1 else None for column, marks in proved.items()}


def resolve_decimal_marks(raw: RawTable, tallies: Mapping[int, ColumnStats]) -> dict[int, str]:
    """Each column's decimal mark, given the tallies of whole columns."""
    return {
        column: mark or _customary_decimal(raw, column, tallies[column])
        for column, mark in infer_decimal_marks(tallies).items()
    }


def _customary_decimal(raw: RawTable, column: int, tally: ColumnStats) -> str:
    if tally.example is None:
        return "."
    position, cell = tally.example
    mark = "," if "," in cell else "."
    # Semicolons go with either mark. There, 987 beside 1.234 may well be counting thousands.
    is_clear = tally.ambiguous_count == tally.number_count if raw.delimiter == ";" else mark == "."
    if is_clear and not tally.decimal_marks:
        return mark
    # Were these decimals, a writer that shortens 987,000 would have shortened one of so many.
    if tally.ambiguous_count >= _MANY_DOUBTFUL and tally.hundreds >= 3 and not tally.decimal_marks:
        return "." if mark == "," else ","
    raise InputError(
        f"{raw.locate(position, column)}: {quote(cell)} may hold a decimal mark or a thousands "
        "separator; give the decimal mark with --decimal=. or --decimal=,"
    )
