"""Reads ground truth."""

import numpy as np
import pyarrow as pa
from jaxtyping import Int8

from zoo.data.table import UNLABELLED
from zoo.errors import InputError
from zoo.readers.tables.columns.numbers import MISSING, parse_numbers
from zoo.readers.tables.raw import RawBatch, RawTable, fullmatch_cells, is_text, strip_cells
from zoo.utils.text import quote

_NORMAL = "normal|no|falsch|faux|falso"
_ANOMALOUS = "anomalous|anomaly|abnormal|fault|yes|wahr|vrai|verdadero"


def parse_labels(raw: RawTable, batch: RawBatch, column: int) -> Int8[np.ndarray, " rows"]:
    """0 normal, 1 anomalous, -1 not given. A fraction of 0.5 or more is anomalous."""
    cells: pa.Array = batch.columns[column]
    shares, tally = parse_numbers(cells, batch.positions)
    if tally.example and "," in tally.example[1]:  # No label is in the thousands.
        shares, _ = parse_numbers(cells, batch.positions, ",")
    unknown = np.zeros(len(shares), bool)
    if is_text(cells) and tally.text_count:
        words = strip_cells(cells)
        shares = np.select(
            [fullmatch_cells(words, _NORMAL), fullmatch_cells(words, _ANOMALOUS)], [0, 1], shares
        )
        unknown = np.isnan(shares) & ~fullmatch_cells(words, MISSING)
    # -1 is refused: some tools mean "not given" by it, and others "anomalous".
    unknown |= (shares < 0) | (shares > 1)
    if unknown.any():
        row = int(unknown.argmax())
        raise InputError(
            f"{raw.locate(batch.positions[row], column)}: {quote(cells[row].as_py())} is no label; "
            "write 0 or 1, true or false, normal or anomalous, or leave it out with --ignore."
        )
    return np.where(np.isnan(shares), UNLABELLED, shares >= 0.5).astype(np.int8)
