"""DataFrames, Series and arrays as tables."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from zoo.data.table import SignalTable
from zoo.errors import InputError
from zoo.readers.tables.columns.roles import FEWEST_COUNTED_TYPED_ROWS
from zoo.readers.tables.columns.vocabulary import (
    date_part,
    extract_unit,
    is_counter_name,
    is_time_name,
    is_value_name,
    match_truth_name,
    mentions_time,
    normalise_name,
)
from zoo.readers.tables.limits import check_columns, check_signals
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable, deduplicate_names
from zoo.utils.text import find_name

_SOURCE = "the data"


def to_dataframe(data: Any) -> pd.DataFrame:
    """A DataFrame with at least one row and column."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if not isinstance(frame, pd.DataFrame):
        frame = _frame_of_array(data)
    if 0 in frame.shape:
        raise InputError(f"{_SOURCE} is empty; give at least one row and one numeric column.")
    check_columns(_SOURCE, frame.shape[1])
    return frame


def is_fleet_of_dataframes(source: object, options: TableOptions) -> bool:
    """Returns whether the source is a fleet's DataFrames, such as the assets' and the weather."""
    is_list = bool(options.asset_column) and isinstance(source, list | tuple)
    return is_list and bool(source) and all(isinstance(part, pd.DataFrame) for part in source)  # type: ignore[attr-defined]


def _frame_of_array(data: Any) -> pd.DataFrame:
    try:
        array = np.asanyarray(data)
    except ValueError:
        raise InputError(f"{_SOURCE} has rows of different lengths; pad them with NaN.") from None
    if array.ndim not in (1, 2):
        raise InputError(
            f"a {type(data).__name__} of {array.ndim} dimensions is no table; "
            "give a path, a DataFrame, or an array of rows by signals."
        )
    return pd.DataFrame(array)


def read_clean_frame(frame: pd.DataFrame, options: TableOptions) -> SignalTable | None:
    """The table if the frame is just signals in order, else None. Live rows come this way."""
    times = frame.index if isinstance(frame.index, pd.DatetimeIndex) else None
    if times is None and not _is_row_number(frame.index):
        return None
    if times is not None and (times.hasnans or not times.is_monotonic_increasing):
        return None
    plain = _plain_names(tuple(map(str, frame.columns.tolist())), options, times is not None)
    if plain is None:
        return None
    names, units, may_count_rows = plain
    values = frame.to_numpy()
    if values.dtype.kind not in "fiub":
        return None
    if may_count_rows and len(values) >= FEWEST_COUNTED_TYPED_ROWS:
        return None
    values = np.array(values, np.float64, order="C")
    values[np.isinf(values)] = np.nan
    if times is not None and times.tz is not None:
        times = times.tz_convert("UTC")
    return SignalTable(names, values, times, units=dict(units))


@functools.lru_cache(maxsize=64)
def _plain_names(
    header: tuple[str, ...], options: TableOptions, has_times: bool
) -> tuple[tuple[str, ...], dict[str, str], bool] | None:
    names = deduplicate_names(name.strip() for name in header)
    if options not in (DEFAULT_OPTIONS, TableOptions(signals=names)):
        return None
    if any(map(is_value_name, names)) or any(_may_be_no_signal(name, has_times) for name in names):
        return None
    check_signals(_SOURCE, len(names))
    units = {name: unit for name in names if (unit := extract_unit(name))}
    return names, units, any(map(is_counter_name, names))


def _may_be_no_signal(name: str, has_times: bool) -> bool:
    may_be_time = not has_times and (mentions_time(name) or date_part(name) or name == "t")
    is_quality = normalise_name(name).endswith(("quality", "validity"))
    return bool(match_truth_name(name) or is_time_name(name) or may_be_time or is_quality)


def _is_row_number(index: pd.Index) -> bool:
    return pd.api.types.is_numeric_dtype(index.dtype) and not is_time_name(str(index.name))


def open_dataframe(frame: pd.DataFrame, asset_column: str | None = None) -> RawTable:
    """The frame's columns, after its index if that may hold the time or the asset."""

    def is_asset(name: object) -> bool:
        return bool(asset_column) and find_name([str(name).strip()], str(asset_column)) is not None

    header = [str(name).strip() for name in frame.columns]
    columns = [_as_arrow(column, is_asset(name)) for name, column in frame.items()]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if is_asset(index.name) or not _is_row_number(index):
            name = "index" if index.name is None else str(index.name)
            header.insert(0, f"{name} (index)" if name in header else name)
            columns.insert(0, _as_arrow(index, is_asset(index.name)))
    batch = RawBatch(columns, np.arange(len(frame)))
    return RawTable(_SOURCE, deduplicate_names(header), lambda: iter([batch]), position_word="row")


def _as_arrow(column: pd.Series | pd.Index, is_name: bool = False) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    if column.dtype.kind in ("f" if is_name else "fiub"):  # A long serial number fits no float.
        return pa.array(column.to_numpy(np.float64, na_value=np.nan), from_pandas=True)
    if pd.api.types.is_datetime64_any_dtype(column.dtype):
        return pa.array(pd.DatetimeIndex(column))
    cells = pa.array(column.astype("string"), pa.string(), from_pandas=True)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
