"""Cells that hold no reading: status text, and numbers that stand for none."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float64

from zoo.errors import InputError
from zoo.readers.tables.columns.numbers import ColumnStats
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawTable
from zoo.utils.text import quote, quote_names

_STARTS_LIKE_A_READING = re.compile(r"\W*\d")
_LIKE_A_QUANTITY = re.compile(r"\W?[\d.,]+ ?[^\d\s]{0,6}")
_USUAL_STAND_INS = (-999, -999.9, -999.99, -999.25, -6999, -7999, -9999, -9999.9, -99999, -32768)


def blank_out(
    raw: RawTable,
    values: Float64[np.ndarray, "rows columns"],
    columns: Sequence[int],
    options: TableOptions,
) -> None:
    """Makes infinities and --missing NaN, in place. A likely stand-in is only pointed out."""
    lowest, highest = (ufunc.reduce(values, None, initial=0) for ufunc in (np.fmin, np.fmax))
    if np.isinf([lowest, highest]).any():
        values[np.isinf(values)] = np.nan
    if options.missing:
        values[np.isin(values, np.array(options.missing, float))] = np.nan
    elif lowest <= -999 and "stand-in" not in raw.notes:
        low = values <= -999
        low[low] = np.isin(values[low], _USUAL_STAND_INS)
        # A reading may pass through such a number, but not with nothing near it.
        for i in np.flatnonzero(low.any(axis=0)).tolist():
            number, others = values[low[:, i], i][0], values[~low[:, i], i]
            if not (others < number / 2).any():
                raw.notes.warn(
                    "stand-in",
                    f"{raw.source}, column {raw.names[columns[i]]!r}: {number:g} is read as a "
                    f"number; if it stands for no reading, give --missing={number:g}.",
                )


def note_texts(raw: RawTable, signals: Mapping[int, ColumnStats]) -> None:
    """A status word is plainly missing, but `12.5 kW` or `<0.1` was meant as a reading."""
    names = set(raw.names)
    if len(signals) > 1 and all(
        names.intersection(tally.text_examples) for tally in signals.values()
    ):
        raise InputError(f"{raw.source} has another header among its rows; split the file there.")
    for j, tally in signals.items():
        place = f"{raw.source}, column {raw.names[j]!r}"
        if tally.text_count:
            words = quote_names(tally.text_examples, 3)
            raw.notes.add(
                f"text {j}", f"{place}: {tally.text_count:,} cells like {words} are missing."
            )
        for word in filter(_STARTS_LIKE_A_READING.match, tally.text_examples):
            raw.notes.warn(
                "spoilt",
                f"{place}: cells like {quote(word)} are read as missing; "
                "leave only the number in them.",
            )


def warn_of_spoilt_columns(raw: RawTable, left_out: Mapping[int, ColumnStats]) -> None:
    """Of a column like `950 W`, `1.2 kW`, whose loss nobody would expect."""
    for j, tally in left_out.items():
        if len(tally.text_examples) > 1 and all(
            map(_LIKE_A_QUANTITY.fullmatch, tally.text_examples)
        ):
            raw.notes.warn(
                "quantities",
                f"{raw.source}, column {raw.names[j]!r} is left out for cells like "
                f"{quote_names(tally.text_examples, 2)}; export plain numbers in one unit.",
            )
