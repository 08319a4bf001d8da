"""The first rows of a table, with a few sample cells of each column to judge it by."""

import pyarrow as pa

from zoo.readers.tables.arrays import is_mostly, spread_indices, strip_cells
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.readers.tables.time.timestamps import looks_like_timestamp

_SAMPLE_CELLS = 24


class Preview:
    """What the roles of a table's columns are decided from.

    Attributes:
      raw: The table.
      names: Its column names.
      batch: Its first rows.
      samples: A few filled cells of each column, as text.
      dated: The columns that hold timestamps.
    """

    def __init__(self, raw: RawTable, batch: RawBatch) -> None:
        self.raw, self.names, self.batch = raw, raw.names, batch
        self.samples = list(map(sample_cells, batch.columns))
        self.dated = {j for j, c in enumerate(batch.columns) if has_timestamps(c, self.samples[j])}

    def is_spacer(self, column: int) -> bool:
        """Returns whether a column has neither a name nor cells."""
        return self.raw.is_unnamed(column) and not self.samples[column]


def sample_cells(cells: pa.Array) -> list[str]:
    """Returns a few filled cells from all over a column, as text."""
    present = cells.drop_null()
    spread = present.take(spread_indices(len(present), _SAMPLE_CELLS))
    return [cell for cell in strip_cells(spread).to_pylist() if cell]


def has_timestamps(cells: pa.Array, sample: list[str]) -> bool:
    """Returns whether a column is typed as timestamps, or most of its sample looks like them."""
    return pa.types.is_timestamp(cells.type) or is_mostly(looks_like_timestamp, sample)
