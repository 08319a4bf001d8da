"""Joins tables that belong to every asset of a fleet, such as the weather, to the fleet's rows."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float64, Int64

from zoo.data.table import UNLABELLED, SignalTable
from zoo.errors import InputError
from zoo.readers.tables.describe import describe_table
from zoo.readers.tables.limits import check_signals
from zoo.readers.tables.long.alignment import usual_step
from zoo.readers.tables.merging import check_times_agree, merge
from zoo.readers.tables.opening import common_units
from zoo.readers.tables.raw import Notes, deduplicate_names
from zoo.utils.text import quote_names

_BY_SIGNAL = "signals", "missing"
_LONG_PAUSES = 3


def merge_fleet(tables: Sequence[SignalTable], source: str, notes: Notes) -> SignalTable:
    """Returns the rows of the assets' tables, with the signals of the shared tables beside them."""
    shared = [table for table in tables if _is_shared(table, tables)]
    if not shared:
        return merge(tables, source, notes)
    own = [table for table in tables if table not in shared]
    if not own:
        raise InputError(f"{source}: --signals names no signal of the assets themselves; add one.")
    fleet = own[0] if len(own) == 1 else merge(own, source, notes)
    for table in shared:
        _check_shared(table, fleet)
    check_times_agree([fleet, *shared])
    return dataclasses.replace(_join(fleet, shared, notes), source=source)


def _is_shared(table: SignalTable, tables: Sequence[SignalTable]) -> bool:
    """Returns whether a table names no asset, or only one sensor that is unlike all the assets."""
    if table.assets is None:
        return True
    if table.times is None or (table.assets != table.assets[0]).any():
        return False
    others = [other for other in tables if other is not table and other.assets is not None]
    if any(table.assets[0] in other.assets for other in others):  # type: ignore[operator]
        return False
    signals = set(_varying(table))
    if not signals or any(signals.intersection(other.names) for other in others):
        return False
    return any(len(set(other.assets)) > 1 for other in others)  # type: ignore[arg-type]


def _varying(table: SignalTable) -> list[str]:
    """Returns the signals that are more than a constant, such as a plant's number."""
    varies = np.fmax.reduce(table.values) > np.fmin.reduce(table.values)
    return [name for name, is_varying in zip(table.names, varies, strict=True) if is_varying]


def _check_shared(table: SignalTable, fleet: SignalTable) -> None:
    lacks = f"{table.source} has no column {fleet.asset_column!r}"
    if table.times is None:
        raise InputError(f"{lacks}, and no times by which every asset could share it; add either.")
    if set(table.names) <= set(fleet.names) and 2 * len(table.names) > len(fleet.names):
        raise InputError(
            f"{lacks}, though it has the assets' signals; add the column, or rename the signals if "
            "they belong to every asset."
        )


def _join(fleet: SignalTable, shared: Sequence[SignalTable], notes: Notes) -> SignalTable:
    assert fleet.times is not None
    moments, rows = np.unique(fleet.times.as_unit("ns").asi8, return_inverse=True)
    columns: dict[str, Float64[np.ndarray, " moments"]] = {}
    ignored: dict[str, str] = {}
    labels, units = fleet.labels, common_units(shared)
    for table in shared:
        assert table.times is not None
        ticks, varying = table.times.as_unit("ns").asi8, _varying(table)
        # A constant that the assets have too, such as the plant's number, is there already.
        names = [name for name in table.names if name in varying or name not in fleet.names]
        found = [_latest(ticks, table.values[:, table.names.index(n)], moments) for n in names]
        for name, column in zip(names, found, strict=True):
            columns[name] = np.where(np.isnan(column), columns.get(name, np.nan), column)
        if table.labels is not None:
            given = np.nan_to_num(_latest(ticks, table.labels, moments), nan=UNLABELLED)[rows]
            labels = np.maximum(given.astype(np.int8), UNLABELLED if labels is None else labels)
        ignored |= table.ignored
        _note(table, names, bool(np.isnan(found).all()), notes)
    names = list(deduplicate_names([*fleet.names, *columns]))
    check_signals(fleet.source, len(names))
    renamed = dict(zip(columns, names[len(fleet.names) :], strict=True))
    joined = dataclasses.replace(
        fleet,
        names=tuple(names),
        values=np.column_stack([fleet.values, *(column[rows] for column in columns.values())]),
        labels=labels,
        units={**fleet.units, **{renamed[name]: units[name] for name in renamed if name in units}},
        ignored={n: why for n, why in {**ignored, **fleet.ignored}.items() if n not in names},
        logged=None,
    )
    if fleet.logged is None:
        return joined
    described = describe_table(joined)
    logged = {key: described.get(key, {}) | fleet.logged.get(key, {}) for key in _BY_SIGNAL}
    return dataclasses.replace(joined, logged={**fleet.logged, **logged})


def _note(table: SignalTable, names: list[str], is_unused: bool, notes: Notes) -> None:
    if is_unused:
        message = "has no reading at the assets' times; check its period, and --timezone."
        notes.warn(f"shared {table.source}", f"{table.source} {message}")
    else:
        message = f"every asset gets its latest {quote_names(names)}."
        notes.add(f"shared {table.source}", f"{table.source} is of no asset: {message}")


def _latest(
    ticks: Int64[np.ndarray, " samples"],
    values: Float64[np.ndarray, " samples"],
    moments: Int64[np.ndarray, " moments"],
) -> Float64[np.ndarray, " moments"]:
    """Returns the last reading at or before each moment, and NaN from when the next was due."""
    ticks, values = ticks[~np.isnan(values)], values[~np.isnan(values)]
    if not len(ticks):
        return np.full(len(moments), np.nan)
    step, is_steady = usual_step(ticks)
    if step and not is_steady:  # logged on change, so only an unusually long pause is a gap
        step = _LONG_PAUSES * np.quantile(np.diff(np.unique(ticks)), 0.9)
    latest = np.searchsorted(ticks, moments, side="right") - 1
    before_gap = np.append(np.diff(ticks) > 1.5 * step, True)
    is_stale = before_gap[latest] & (moments - ticks[latest] >= max(step, 1))
    return np.where((latest < 0) | is_stale, np.nan, values[latest])
