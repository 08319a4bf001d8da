"""Writes tables as CSV with Arrow, which is much faster than pandas.

Times are written in ISO 8601. Text that a spreadsheet would run as a formula is escaped with a
leading apostrophe, because names of signals and assets come from users' files.
"""

import csv
import io
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from zoo.utils import files

_FORMULA_START = r"^(\s*[=+\-@]|[\t\r])"
_UNITS = ("s", "ms", "us", "ns")


def write(path: Path, table: pd.DataFrame) -> None:
    """Writes a whole table atomically, without its index."""
    with files.open_atomically(path) as file:
        append(file, table)


def append(file: BinaryIO, table: pd.DataFrame, unit: str = "s") -> str:
    """Writes the rows of `table`, after its header if the file is empty.

    Args:
      file: A binary file, positioned at its end.
      table: The rows. Its index is not written.
      unit: The coarsest resolution for times: "s", "ms", "us" or "ns". A finer one is used if the
        times need it.

    Returns:
      The resolution of the column `time`, to pass as `unit` with the next rows.
    """
    if "time" in table and table["time"].dtype.kind == "M":
        unit = _find_time_unit(pd.DatetimeIndex(table["time"]), unit)
    if file.tell() == 0:
        file.write(format_header(list(table.columns)))
    columns = pa.table({str(i): _to_arrow(table[name], unit) for i, name in enumerate(table)})
    # Arrow can quote all text or none, so it quotes only if some cell needs it.
    needs_quotes = any(
        pc.any(pc.match_substring_regex(column, '[,"\r\n]')).as_py()
        for column in columns.itercolumns()
        if column.type == pa.string()
    )
    style = "needed" if needs_quotes else "none"
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=style)
    pyarrow.csv.write_csv(columns, file, options)
    return unit


def format_header(names: list[str]) -> bytes:
    """Returns the header line that `append` writes for these columns."""
    line = io.StringIO()
    csv.writer(line).writerow(_escape_formulas(pa.array(names)).to_pylist())
    return line.getvalue().removesuffix("\r\n").encode() + b"\n"


def unescape_formulas(cells: pd.Series) -> pd.Series:
    """Returns text cells as they were before `append` escaped those that look like formulas."""
    return cells.str.replace(f"^'(?={_FORMULA_START[1:]})", "", regex=True)


def _to_arrow(values: pd.Series, unit: str) -> pa.Array:
    if values.dtype.kind == "M":
        times = pd.DatetimeIndex(values)
        return _format_times(times, _find_time_unit(times, unit))
    column = pa.array(values, from_pandas=True)
    return column if values.dtype.kind in "biuf" else _escape_formulas(column)


def _escape_formulas(cells: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(cells.cast(pa.string()), _FORMULA_START, r"'\1")


def _find_time_unit(times: pd.DatetimeIndex, coarsest: str) -> str:
    """Returns the coarsest unit, from `coarsest` down, that holds all of `times` exactly."""
    instants = times.dropna().to_numpy(f"M8[{times.unit}]")
    units = _UNITS[_UNITS.index(coarsest) :]
    return next(unit for unit in units if (instants.astype(f"M8[{unit}]") == instants).all())


def _format_times(times: pd.DatetimeIndex, unit: str) -> pa.Array:
    instants, known = (times.tz_convert(None) if times.tz else times).to_numpy(), ~times.isna()
    text = pa.array(np.datetime_as_string(instants, unit=unit), pa.string(), mask=~known)  # type: ignore[call-overload]
    return text if times.tz is None else pc.binary_join_element_wise(text, "+00:00", "")
