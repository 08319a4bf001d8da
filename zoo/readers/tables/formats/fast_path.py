"""The fastest path: a block of plain numbers and ISO times, which pandas converts as it splits."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zoo.readers.tables.formats.layout import Layout
from zoo.readers.tables.raw import ColumnTypes, RawBatch, is_text, try_cast

# Before that, its quick converter did not round correctly, and was no quicker than Arrow's.
IS_AVAILABLE = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def split_clean(
    data: bytes, layout: Layout, expected: ColumnTypes, line: int, count: int
) -> RawBatch | None:
    """None unless each line is one full row as expected, so that text would give the same."""
    width, delimiter = len(layout.header), layout.delimiter.encode()
    opening = data[: data.index(b"\n")].rstrip(b"\r").split(delimiter)
    if len(opening) != width or len(delimiter) > 1 or b'"' in data or b"\0" in data:
        return None
    if count * width > len(data):
        return None
    dates = [] if expected.time is None else [expected.time]
    # pandas takes the format from the first cell, and would guess at the order of any other date.
    if dates and try_cast(pa.array([opening[dates[0]].decode()]), pa.timestamp("ns")) is None:
        return None
    kinds = {j: float if j in expected.numbers else str for j in range(width) if j not in dates}
    try:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=layout.delimiter,
            header=None,
            dtype=kinds,
            parse_dates=dates,
            keep_default_na=False,
            na_values=["", "NaN", "nan", "NAN"],
            skip_blank_lines=False,
        )
    except ValueError:
        return None
    if frame.shape != (count, width) or any(frame[j].dtype.kind != "M" for j in dates):
        return None
    if any(frame[j].hasnans for j in {0, *dates}):  # Perhaps a blank row, or one of totals.
        return None
    if expected.asset is not None and frame[expected.asset].hasnans:  # It may be named NaN.
        return None
    if frame[width - 1].hasnans and data.count(delimiter) != count * (width - 1):
        return None
    columns = [_as_cells(column) for _, column in frame.items()]
    if is_text(columns[0]) and pc.any(pc.match_substring(columns[0], "#")).as_py():
        return None
    return RawBatch(columns, line + np.arange(count))


def _as_cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "fM":
        return pa.array(column.to_numpy())
    cells = pa.array(column, from_pandas=True).cast(pa.string())
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
