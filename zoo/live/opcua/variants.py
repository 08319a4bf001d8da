"""Converts cells of scores.csv to the data type of the node that they are written to."""

import math
from typing import TypeAlias

import numpy as np
import pandas as pd
from asyncua.ua import Variant, VariantType

from zoo.detector import Decision

_INTEGER_DTYPES = {VariantType.SByte: "int8", VariantType.Byte: "uint8"} | {
    VariantType[name]: name.lower()
    for name in ("Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64")
}
NUMERIC_TYPES = (VariantType.Double, VariantType.Float, *_INTEGER_DTYPES)
ALARM_STATES = ("alarm", "silence")  # These can be written as if they were columns.
_BOOLEAN_COLUMNS = (*ALARM_STATES, "change_point", "sampling_anomaly", "label")
_MAX_FLOAT32 = float(np.finfo(np.float32).max)

Cell: TypeAlias = float | str | pd.Timestamp | None


def get_allowed_types(column: str) -> tuple[VariantType, ...]:
    """Returns the types that can hold a column. The first is for a node of no fixed type."""
    if column in _BOOLEAN_COLUMNS:
        return (VariantType.Boolean, VariantType.String, *NUMERIC_TYPES)
    if column == "decision":
        return (VariantType.String, VariantType.Boolean, *NUMERIC_TYPES)
    if column == "time":
        return (VariantType.DateTime, VariantType.String)
    if column in ("root_cause", "asset", "path", "likely_class"):
        return (VariantType.String,)
    return (*NUMERIC_TYPES, VariantType.String)


def to_variant(column: str, cell: Cell, data_type: VariantType) -> Variant | None:
    """Converts a cell for writing.

    Args:
      column: A column of scores.csv, or one of `ALARM_STATES`.
      cell: Its value.
      data_type: The node's type: one of `get_allowed_types`, or `Variant` if it is not fixed.

    Returns:
      The value, or None if nothing is to be written because a number is missing or infinite.

    Raises:
      ValueError: The number is out of the type's range.
    """
    allowed = get_allowed_types(column)
    data_type = allowed[0] if data_type == VariantType.Variant else data_type
    is_infinite = isinstance(cell, float | np.floating) and math.isinf(cell)
    if cell is None or pd.isna(cell) or is_infinite:
        # A Bad status will not do: a server may ignore it, and act on the zero that comes with it.
        return Variant("", data_type) if allowed == (data_type,) else None
    if data_type == VariantType.String:
        if column in ALARM_STATES:
            cell = "on" if cell else "off"
        return Variant(cell.isoformat() if isinstance(cell, pd.Timestamp) else str(cell), data_type)
    if data_type == VariantType.DateTime:
        return Variant(pd.Timestamp(cell).to_pydatetime(warn=False), data_type)
    number = float(Decision[str(cell).upper()] if column == "decision" else cell)
    if data_type == VariantType.Boolean:
        return Variant(number == 1, data_type)
    if data_type in _INTEGER_DTYPES:
        return Variant(_to_integer(column, number, np.iinfo(_INTEGER_DTYPES[data_type])), data_type)
    if data_type == VariantType.Float and abs(number) > _MAX_FLOAT32:
        raise ValueError(f"{number:g} is out of its range")
    return Variant(number, data_type)


def _to_integer(column: str, number: float, limits: np.iinfo) -> int:
    # Limits are rounded outwards, so that the server calls nothing a fault that the model does not.
    if column.endswith(".low"):
        integer = max(math.floor(number), limits.min)
    elif column.endswith(".high"):
        integer = min(math.ceil(number), limits.max)
    else:
        integer = round(number)
    if not limits.min <= integer <= limits.max:
        raise ValueError(f"{number:g} is out of its range")
    return integer
