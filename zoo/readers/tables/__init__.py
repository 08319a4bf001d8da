"""Reads tables of signals from files, DataFrames and arrays.

`reading` has the entry points. A call of `read_table("pump.csv")` takes these steps:

1. **Find the files.** `sources` expands folders, patterns and archives into `ByteSource`s.
2. **Find the table.** `opening` picks a module of `formats` by the file's content. For a CSV,
   `formats.delimited` detects the encoding, and `formats.layout` the delimiter, the header and the
   first row. Every format returns a `RawTable`: column names, and batches of unparsed cells.
3. **Assign roles.** From the first batch, `columns.roles` decides which columns hold the time, the
   label and the asset, and which may be signals.
4. **Reshape.** If a row is one sample of one tag, `long` pivots the table to a column a tag.
5. **Parse.** `parsing` converts each batch with `time.parser` and `columns.numbers`, and appends it
   to a store of `stores`, in memory or on disk. If late rows contradict the decimal mark or the
   date order that the first rows suggested, it reads the file again.
6. **Check.** `parsing` and `columns.missing` leave out the columns that turned out to be text, and
   warn of values that look wrong. The store then returns the `SignalTable`, sorted by time.

Files with the same columns are concatenated in step 2. Files with different columns take the steps
separately, and `merging` joins the results. `parsing.parse_table` runs steps 3 to 6, so a new way
of reshaping belongs there. A step that only rearranges cells can map one `RawTable` to another, as
`parsing.strip_unit_suffixes` does.

`options` holds the user's overrides, `limits` the bounds on size, and `arrays` the helpers for
Arrow columns. `row_filters` drops comments, totals and footers. `describe` summarises a table for
`zoo inspect`. `named_columns` stops after step 2, for files such as manifests and scores.
`incremental` applies the same steps to rows that are still arriving.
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
