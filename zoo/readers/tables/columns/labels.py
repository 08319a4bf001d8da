"""Parses a column of ground truth."""

import numpy as np

from zoo.data.table import UNLABELLED
from zoo.errors import InputError
from zoo.readers.tables.arrays import Labels, is_text
from zoo.readers.tables.columns.numbers import MISSING_PATTERN, parse_numbers
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.utils.text import quote

_NORMAL = "normal|no|falsch|faux|falso"
_ANOMALOUS = "anomalous|anomaly|abnormal|fault|yes|wahr|vrai|verdadero"


def parse_labels(raw: RawTable, batch: RawBatch, column: int) -> Labels:
    """Parses a column of labels, written as numbers from 0 to 1, as booleans or as words.

    Args:
      raw: The table, for messages.
      batch: The rows.
      column: The index of the label column.

    Returns:
      0 for normal, 1 for anomalous (a number of 0.5 or more), and -1 for a missing label.

    Raises:
      InputError: A cell is none of these.
    """
    cells = batch.columns[column]
    values, stats = parse_numbers(cells)
    if stats.first_ambiguous and "," in stats.first_ambiguous[1]:  # No label is in the thousands.
        values, _ = parse_numbers(cells, decimal=",")
    # A written -1 is refused, since some tools mean "not given" by it, and others "anomalous".
    is_invalid = (values < 0) | (values > 1)
    if is_text(cells) and stats.text_count:
        words = [batch.match(column, _NORMAL), batch.match(column, _ANOMALOUS)]
        values = np.select(words, [0, 1], values)
        is_invalid |= np.isnan(values) & ~batch.match(column, MISSING_PATTERN)
    if is_invalid.any():
        row = int(is_invalid.argmax())
        raise InputError(
            f"{raw.locate(batch.positions[row], column)}: {quote(cells[row].as_py())} is no label; "
            "write 0 or 1, true or false, normal or anomalous, or leave it out with --ignore."
        )
    return np.where(np.isnan(values), UNLABELLED, values >= 0.5).astype(np.int8)
