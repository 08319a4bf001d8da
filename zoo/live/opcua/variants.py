"""Cells of scores.csv in the data type of the node that they go to."""

import math
from typing import Any

import numpy as np
import pandas as pd
from asyncua import ua

from zoo.detector import Decision
from zoo.live.opcua.nodes import INTEGERS, NUMBERS

STATES = ("alarm", "silence")
_FLAGS = (*STATES, "change_point", "sampling_anomaly", "label")
_TYPES = ua.VariantType
_LARGEST_FLOAT = float(np.finfo(np.float32).max)


def kinds_for(column: str) -> tuple[ua.VariantType, ...]:
    """The types that can hold the column. The first is for a node that leaves its type open."""
    if column in _FLAGS:
        return (_TYPES.Boolean, _TYPES.String, *NUMBERS)
    if column == "decision":
        return (_TYPES.String, _TYPES.Boolean, *NUMBERS)
    if column == "time":
        return (_TYPES.DateTime, _TYPES.String)
    if column in ("root_cause", "asset", "path", "likely_class"):
        return (_TYPES.String,)
    return (*NUMBERS, _TYPES.String)


def variant_of(column: str, cell: Any, kind: ua.VariantType) -> ua.Variant | None:
    """None where there is nothing to write. Raises ValueError if the type cannot hold the cell."""
    if pd.isna(cell) or (isinstance(cell, float | np.floating) and math.isinf(cell)):
        # A server may ignore a Bad status, and act on the zero that comes with it.
        return ua.Variant("", kind) if kinds_for(column) == (kind,) else None
    if kind == _TYPES.String:
        if column in STATES:
            cell = "on" if cell else "off"
        return ua.Variant(cell.isoformat() if isinstance(cell, pd.Timestamp) else str(cell), kind)
    if kind == _TYPES.DateTime:
        return ua.Variant(pd.Timestamp(cell).to_pydatetime(warn=False), kind)
    number = float(Decision[cell.upper()] if column == "decision" else cell)
    if kind == _TYPES.Boolean:
        return ua.Variant(number == 1, kind)
    if kind in INTEGERS:
        return ua.Variant(_whole(column, number, *INTEGERS[kind]), kind)
    if kind == _TYPES.Float and abs(number) > _LARGEST_FLOAT:
        raise ValueError(f"{number:g} is out of its range")
    return ua.Variant(number, kind)


def _whole(column: str, number: float, lowest: int, end: int) -> int:
    """Limits are rounded outwards, so that the server calls nothing a fault that we do not."""
    if column.endswith(".low"):
        whole = max(math.floor(number), lowest)
    elif column.endswith(".high"):
        whole = min(math.ceil(number), end - 1)
    else:
        whole = round(number)
    if not lowest <= whole < end:
        raise ValueError(f"{number:g} is out of its range")
    return whole
