"""Opens DataFrames, Series and arrays as tables."""

import functools
from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
import pandas as pd
import pyarrow as pa

from zoo.data.table import SignalTable
from zoo.errors import InputError
from zoo.readers.tables.columns import vocabulary
from zoo.readers.tables.columns.roles import MIN_TYPED_COUNTER_ROWS
from zoo.readers.tables.limits import check_columns, check_signals
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable, deduplicate_names
from zoo.utils.text import find_name

_SOURCE = "the data"


def to_dataframe(data: object) -> pd.DataFrame:
    """Converts a Series, or an array of one or two dimensions, to a DataFrame.

    Raises:
      InputError: The data is empty, ragged or too wide, or has another number of dimensions.
    """
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if not isinstance(frame, pd.DataFrame):
        try:
            array = np.asanyarray(data)
        except ValueError:
            problem = f"{_SOURCE} has rows of different lengths"
            raise InputError(f"{problem}; pad them with NaN.") from None
        if array.ndim not in (1, 2):
            problem = f"a {type(data).__name__} of {array.ndim} dimensions is no table"
            remedy = "give a path, a DataFrame, or an array of rows by signals."
            raise InputError(f"{problem}; {remedy}")
        frame = pd.DataFrame(array)
    if 0 in frame.shape:
        raise InputError(f"{_SOURCE} is empty; give at least one row and one numeric column.")
    check_columns(_SOURCE, frame.shape[1])
    return frame


def is_fleet_of_dataframes(source: object, options: TableOptions) -> TypeGuard[Sequence[object]]:
    """Returns whether the source lists a fleet's DataFrames, such as assets and weather."""
    if not options.asset_column or not isinstance(source, list | tuple):
        return False
    return bool(source) and all(isinstance(part, pd.DataFrame) for part in source)


def read_plain_dataframe(frame: pd.DataFrame, options: TableOptions) -> SignalTable | None:
    """Returns the frame as a table if it holds only numeric signals in time order, else None.

    This shortcut matters for live use, where each new row is a DataFrame of its own.
    """
    times = frame.index if isinstance(frame.index, pd.DatetimeIndex) else None
    if times is None and not _is_row_number(frame.index):
        return None
    if times is not None and (times.hasnans or not times.is_monotonic_increasing):
        return None
    header = _read_plain_header(tuple(map(str, frame.columns.tolist())), options, times is not None)
    if header is None or (values := frame.to_numpy()).dtype.kind not in "fiub":
        return None
    names, units, may_have_counter = header
    if may_have_counter and len(values) >= MIN_TYPED_COUNTER_ROWS:
        return None
    values = np.array(values, np.float64, order="C")
    values[np.isinf(values)] = np.nan
    if times is not None and times.tz is not None:
        times = times.tz_convert("UTC")
    return SignalTable(names, values, times, units=dict(units))


@functools.lru_cache(maxsize=64)
def _read_plain_header(
    header: tuple[str, ...], options: TableOptions, has_times: bool
) -> tuple[tuple[str, ...], dict[str, str], bool] | None:
    """Returns the names, the units and whether any may count rows, or None unless all is plain."""
    names = deduplicate_names(name.strip() for name in header)
    has_options = options not in (DEFAULT_OPTIONS, TableOptions(signals=names))
    if has_options or any(_may_have_other_role(name, has_times) for name in names):
        return None
    check_signals(_SOURCE, len(names))
    units = {name: unit for name in names if (unit := vocabulary.extract_unit(name))}
    return names, units, any(map(vocabulary.is_counter_name, names))


def _may_have_other_role(name: str, has_times: bool) -> bool:
    is_hint = vocabulary.mentions_time(name) or vocabulary.match_date_part(name) or name == "t"
    is_time = vocabulary.is_time_name(name) or (is_hint and not has_times)
    is_quality = vocabulary.normalise_name(name).endswith(("quality", "validity"))
    is_label = vocabulary.match_truth_name(name)
    return bool(is_time or is_quality or is_label or vocabulary.is_value_name(name))


def _is_row_number(index: pd.Index) -> bool:
    is_numeric = pd.api.types.is_numeric_dtype(index.dtype)
    return is_numeric and not vocabulary.is_time_name(str(index.name))


def open_dataframe(frame: pd.DataFrame, asset_column: str | None = None) -> RawTable:
    """Opens a DataFrame as a table of one batch.

    Args:
      frame: The data. Each level of its index that may hold the time or the asset becomes a column.
      asset_column: The name of the column or index level of asset names, if any.
    """

    def is_asset(name: object) -> bool:
        return bool(asset_column) and find_name([str(name).strip()], str(asset_column)) is not None

    header = [str(name).strip() for name in frame.columns]
    columns = [_to_arrow(column, is_asset(name)) for name, column in frame.items()]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if is_asset(index.name) or not _is_row_number(index):
            name = "index" if index.name is None else str(index.name)
            header.insert(0, f"{name} (index)" if name in header else name)
            columns.insert(0, _to_arrow(index, is_asset(index.name)))
    batch = RawBatch(columns, np.arange(len(frame)))
    return RawTable(_SOURCE, deduplicate_names(header), lambda: iter([batch]), position_word="row")


def _to_arrow(column: pd.Series | pd.Index, is_asset: bool) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    # An asset's long serial number would lose digits as a float, so it becomes text.
    if column.dtype.kind in ("f" if is_asset else "fiub"):
        return pa.array(column.to_numpy(np.float64, na_value=np.nan), from_pandas=True)
    if pd.api.types.is_datetime64_any_dtype(column.dtype):
        return pa.array(pd.DatetimeIndex(column))
    return to_arrow_text(column.astype("string"))


def to_arrow_text(column: pd.Series | pd.Index) -> pa.Array:
    """Converts a pandas column of strings to one Arrow array."""
    cells = pa.array(column, from_pandas=True).cast(pa.string())
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
