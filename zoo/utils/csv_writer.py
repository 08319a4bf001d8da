"""Tables as CSV, quickly, with users' text kept from running as a spreadsheet formula."""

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
    """A whole table. The file is either complete or as it was."""
    with files.open_atomically(path) as file:
        append(file, table)


def append(file: BinaryIO, table: pd.DataFrame, unit: str = "s") -> str:
    """Writes the rows of `table`, after its header if the file is empty.

    Times are written to `unit`, or finer where they need it. Returns the unit for the next rows.
    """
    if "time" in table and table["time"].dtype.kind == "M":
        unit = _unit_needed(pd.DatetimeIndex(table["time"]), unit)
    if file.tell() == 0:
        file.write(format_header(list(table.columns)))
    columns = pa.table({str(i): _column(table[name], unit) for i, name in enumerate(table.columns)})
    # Arrow quotes all text or none.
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
    line = io.StringIO()
    csv.writer(line).writerow(_as_text(pa.array(names)).to_pylist())
    return line.getvalue().removesuffix("\r\n").encode() + b"\n"


def unescape_formulas(cells: pd.Series) -> pd.Series:
    """Text as it was before it was written."""
    return cells.str.replace(f"^'(?={_FORMULA_START[1:]})", "", regex=True)


def _column(values: pd.Series, unit: str) -> pa.Array:
    if values.dtype.kind == "M":
        times = pd.DatetimeIndex(values)
        return _iso_times(times, _unit_needed(times, unit))
    column = pa.array(values, from_pandas=True)
    return column if values.dtype.kind in "biuf" else _as_text(column)


def _as_text(cells: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(cells.cast(pa.string()), _FORMULA_START, r"'\1")


def _unit_needed(times: pd.DatetimeIndex, coarsest: str) -> str:
    instants = times.dropna().to_numpy(f"M8[{times.unit}]")
    units = _UNITS[_UNITS.index(coarsest) :]
    return next(unit for unit in units if (instants.astype(f"M8[{unit}]") == instants).all())


def _iso_times(times: pd.DatetimeIndex, unit: str) -> pa.Array:
    instants, known = (times.tz_convert(None) if times.tz else times).to_numpy(), ~times.isna()
    text = pa.array(np.datetime_as_string(instants, unit=unit), pa.string(), mask=~known)  # type: ignore[call-overload]
    return text if times.tz is None else pc.binary_join_element_wise(text, "+00:00", "")
