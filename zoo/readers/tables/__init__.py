"""Reads tables of signals.

`sources` finds the files. A container (`delimited`, `workbooks`, `parquet`, `json_lines`, `frames`)
delivers a `RawTable`: named columns of cells, in batches. Everything after that is shared: `roles`
says what each column is for, `parsing` turns cells into times, numbers and labels, `pivoting` does
so for long format, and `reading` hands them out whole or in chunks.
"""

from zoo.readers.tables.describe import describe_table
from zoo.readers.tables.named_columns import Columns, read_columns
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.reading import TableSource, open_table, read_table
from zoo.readers.tables.stores import TableChunks

__all__ = [
    "Columns",
    "TableChunks",
    "TableOptions",
    "TableSource",
    "describe_table",
    "open_table",
    "read_columns",
    "read_table",
]
