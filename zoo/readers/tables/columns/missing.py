"""Checks parsed columns for cells that hold no reading: sentinel numbers, and text."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from zoo.errors import InputError
from zoo.readers.tables.arrays import Matrix
from zoo.readers.tables.columns.numbers import ColumnStats
from zoo.readers.tables.raw import RawTable
from zoo.utils.text import quote, quote_names

_STARTS_LIKE_NUMBER = re.compile(r"\W*\d")
_LIKE_QUANTITY = re.compile(r"\W?[\d.,]+ ?[^\d\s]{0,6}")
_COMMON_SENTINELS = (-999, -999.9, -999.99, -999.25, -6999, -7999, -9999, -9999.9, -99999, -32768)


def mask_sentinels(
    raw: RawTable, values: Matrix, columns: Sequence[int], given: Sequence[str]
) -> None:
    """Replaces infinities and the given sentinels with NaN, in place.

    Args:
      raw: The table, for messages.
      values: The parsed cells.
      columns: The index in `raw` of each column of `values`.
      given: The numbers of --missing. Without any, a likely sentinel is kept, with a warning.
    """
    lowest, highest = (ufunc.reduce(values, None, initial=0) for ufunc in (np.fmin, np.fmax))
    if np.isinf([lowest, highest]).any():
        values[np.isinf(values)] = np.nan
    if given:
        values[np.isin(values, np.array(given, float))] = np.nan
    elif lowest <= -999 and "sentinel" not in raw.notes:
        suspects = values <= -999
        suspects[suspects] = np.isin(values[suspects], _COMMON_SENTINELS)
        for i in np.flatnonzero(suspects.any(axis=0)).tolist():
            number, others = values[suspects[:, i], i][0], values[~suspects[:, i], i]
            # A real signal may pass through such a number, but then other readings are near it.
            if not (others < number / 2).any():
                problem = f"{raw.locate_column(columns[i])}: {number:g} is read as a number"
                remedy = f"if it stands for no reading, give --missing={number:g}."
                raw.notes.warn("sentinel", f"{problem}; {remedy}")


def report_text_cells(raw: RawTable, signals: Mapping[int, ColumnStats]) -> None:
    """Notes the text cells among signals, and warns of those like `12.5 kW` or `<0.1`.

    Raises:
      InputError: Every signal has a column name among its cells, so a second header was missed.
    """
    names = set(raw.names)
    if len(signals) > 1 and all(names.intersection(s.text_examples) for s in signals.values()):
        raise InputError(f"{raw.source} has another header among its rows; split the file there.")
    for j, stats in signals.items():
        if stats.text_count:
            cells = f"{stats.text_count:,} cells like {quote_names(stats.text_examples, 3)}"
            raw.notes.add(f"text {j}", f"{raw.locate_column(j)}: {cells} are missing.")
        for text in filter(_STARTS_LIKE_NUMBER.match, stats.text_examples):
            problem = f"{raw.locate_column(j)}: cells like {quote(text)} are read as missing"
            raw.notes.warn("malformed", f"{problem}; leave only the number in them.")


def warn_of_quantity_columns(raw: RawTable, rejected: Mapping[int, ColumnStats]) -> None:
    """Warns of a column like `950 W`, `1.2 kW`, which nobody would expect to be left out."""
    for j, stats in rejected.items():
        if len(texts := stats.text_examples) > 1 and all(map(_LIKE_QUANTITY.fullmatch, texts)):
            problem = f"{raw.locate_column(j)} is left out for cells like {quote_names(texts, 2)}"
            raw.notes.warn("quantities", f"{problem}; export plain numbers in one unit.")
