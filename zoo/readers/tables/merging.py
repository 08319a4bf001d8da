"""Merges parsed tables whose columns differ into one series, or into one fleet."""

import dataclasses
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from zoo.data.table import UNLABELLED, SignalTable, concatenate_tables
from zoo.errors import InputError
from zoo.readers.tables.arrays import Floats, Ints
from zoo.readers.tables.describe import describe_table, merge_descriptions
from zoo.readers.tables.limits import check_signals, check_sparsity
from zoo.readers.tables.long.alignment import align_to_table, estimate_step
from zoo.readers.tables.opening import merge_units
from zoo.readers.tables.raw import Notes, deduplicate_names
from zoo.readers.tables.stores import drop_values
from zoo.utils.text import quote_names

# A signal that is logged on change has a gap after so many times its 90th percentile step.
_GAP_FACTOR = 3


def merge_tables(tables: Sequence[SignalTable], source: str, notes: Notes) -> SignalTable:
    """Merges tables into one with all their signals.

    If two tables cover the same period with different signals, all readings are aligned by time,
    as the tags of long format are. Otherwise the rows are stacked, with NaN for absent signals.

    Args:
      tables: The tables, each in time order.
      source: The merged table's name in messages.
      notes: Receives the messages about the merge.

    Returns:
      The merged table, which need not be in time order.

    Raises:
      InputError: The tables' kinds of time or units differ, or the result exceeds a limit.
    """
    _check_times_agree(tables)
    names = tuple(dict.fromkeys(name for table in tables for name in table.names))
    check_signals(source, len(names))
    index = {name: j for j, name in enumerate(names)}
    columns = [np.array([index[name] for name in table.names]) for table in tables]
    rows, lengths = concatenate_tables(list(map(drop_values, tables))), list(map(len, tables))
    rows = dataclasses.replace(rows, names=names, source=source)
    if rows.times is not None and any(_need_alignment(*pair) for pair in combinations(tables, 2)):
        widths = np.repeat(list(map(len, columns)), lengths)
        cells = rows[np.repeat(np.arange(len(rows)), widths)]
        signals = np.concatenate(list(map(np.tile, columns, lengths)))
        readings = np.concatenate([table.values.ravel() for table in tables])
        rows, _ = align_to_table(cells, signals, readings, np.ones(len(cells), bool))
        values = rows.values
        notes.add("aligned", f"{source}: files with different signals are aligned by time.")
    else:
        reading_count = sum(table.values.size for table in tables)
        check_sparsity(source, len(rows) * len(names), reading_count, "read the files apart")
        values = np.full((len(rows), len(names)), np.nan)
        for table, indices, end in zip(tables, columns, np.cumsum(lengths), strict=True):
            values[end - len(table) : end, indices] = table.values
            present = {*table.names, *table.ignored}
            if absent := quote_names([name for name in names if name not in present]):
                notes.warn("lacking", f"{table.source} lacks {absent}, missing in its rows.")
    ignored = {n: why for table in tables for n, why in table.ignored.items() if n not in index}
    units, logged = merge_units(tables), merge_descriptions(list(map(describe_table, tables)))
    return dataclasses.replace(rows, values=values, units=units, ignored=ignored, logged=logged)


def merge_fleet(tables: Sequence[SignalTable], source: str, notes: Notes) -> SignalTable:
    """Merges the tables of a fleet, some of which may be shared by all assets, as the weather is.

    The assets' tables are merged by `merge_tables`, whose arguments and errors these are. Each row
    then gets the latest reading of every shared signal.
    """
    shared = [table for table in tables if _is_shared(table, tables)]
    if not shared:
        return merge_tables(tables, source, notes)
    by_asset = [table for table in tables if table not in shared]
    if not by_asset:
        raise InputError(f"{source}: --signals names no signal of the assets themselves; add one.")
    fleet = by_asset[0] if len(by_asset) == 1 else merge_tables(by_asset, source, notes)
    for table in shared:
        problem = f"{table.source} has no column {fleet.asset_column!r}"
        if table.times is None:
            problem += ", and no times by which every asset could share it"
            raise InputError(f"{problem}; add either.")
        if set(table.names) <= set(fleet.names) and 2 * len(table.names) > len(fleet.names):
            remedy = "add the column, or rename the signals if they belong to every asset."
            raise InputError(f"{problem}, though it has the assets' signals; {remedy}")
    _check_times_agree([fleet, *shared])
    return dataclasses.replace(_join_shared(fleet, shared, notes), source=source)


def _check_times_agree(tables: Sequence[SignalTable]) -> None:
    def describe_times(table: SignalTable) -> str:
        if table.times is None:
            return "no times"
        return "times with an offset" if table.times.tz else "times without an offset"

    first, *kinds = map(describe_times, tables)
    for table, kind in zip(tables[1:], kinds, strict=True):
        if kind != first:
            problem = f"{tables[0].source} has {first}, and {table.source} has {kind}"
            if "no times" in (first, kind):
                raise InputError(f"{problem}; name only the files of one series.")
            raise InputError(f"{problem}; give --timezone.")


def _need_alignment(left: SignalTable, right: SignalTable) -> bool:
    """Returns whether two tables have different signals of the same period and assets."""
    assert left.times is not None and right.times is not None
    overlap = left.times[0] <= right.times[-1] and right.times[0] <= left.times[-1]
    if left.assets is not None and right.assets is not None:
        overlap &= not set(left.assets).isdisjoint(right.assets)
    return overlap and set(left.names) != set(right.names)


def _is_shared(table: SignalTable, tables: Sequence[SignalTable]) -> bool:
    """Returns whether a table names no asset, or only one station that is unlike all the assets."""
    if table.assets is None:
        return True
    if table.times is None or (table.assets != table.assets[0]).any():
        return False
    others = [(t.assets, t.names) for t in tables if t is not table and t.assets is not None]
    signals = _find_varying_signals(table)
    if any(table.assets[0] in assets or signals.intersection(names) for assets, names in others):
        return False
    return bool(signals) and any(len(set(assets)) > 1 for assets, _ in others)


def _find_varying_signals(table: SignalTable) -> set[str]:
    varies = np.fmax.reduce(table.values) > np.fmin.reduce(table.values)
    return {table.names[j] for j in np.flatnonzero(varies)}


def _join_shared(fleet: SignalTable, shared: Sequence[SignalTable], notes: Notes) -> SignalTable:
    """Adds the shared tables' signals and labels to the fleet's rows, by an as-of join."""
    assert fleet.times is not None
    queries, rows = np.unique(fleet.times.as_unit("ns").asi8, return_inverse=True)
    columns: dict[str, Floats] = {}
    ignored: dict[str, str] = {}
    labels, units = fleet.labels, merge_units(shared)
    for table in shared:
        assert table.times is not None
        times, varying = table.times.as_unit("ns").asi8, _find_varying_signals(table)
        # A constant that the assets have too, such as the plant's number, is not added again.
        names = [name for name in table.names if name in varying or name not in fleet.names]
        found = [_look_up(times, table.values[:, table.names.index(n)], queries) for n in names]
        for name, column in zip(names, found, strict=True):
            columns[name] = np.where(np.isnan(column), columns.get(name, np.nan), column)
        if table.labels is not None:
            given = np.nan_to_num(_look_up(times, table.labels, queries), nan=UNLABELLED)[rows]
            labels = np.maximum(given.astype(np.int8), UNLABELLED if labels is None else labels)
        ignored |= table.ignored
        if np.isnan(found).all():
            message = "has no reading at the assets' times; check its period, and --timezone."
            notes.warn(f"shared {table.source}", f"{table.source} {message}")
        else:
            message = f"is of no asset: every asset gets its latest {quote_names(names)}."
            notes.add(f"shared {table.source}", f"{table.source} {message}")
    all_names = deduplicate_names([*fleet.names, *columns])
    check_signals(fleet.source, len(all_names))
    renamed = zip(columns, all_names[len(fleet.names) :], strict=True)
    joined = dataclasses.replace(
        fleet,
        names=all_names,
        values=np.column_stack([fleet.values, *(column[rows] for column in columns.values())]),
        labels=labels,
        units={**fleet.units, **{new: units[old] for old, new in renamed if old in units}},
        ignored={n: why for n, why in {**ignored, **fleet.ignored}.items() if n not in all_names},
        logged=None,
    )
    if fleet.logged is None:
        return joined
    described, logged = describe_table(joined), dict(fleet.logged)
    logged |= {key: described.get(key, {}) | logged.get(key, {}) for key in ("signals", "missing")}
    return dataclasses.replace(joined, logged=logged)


def _look_up(times: Ints, values: Floats, queries: Ints) -> Floats:
    """Returns the last reading at or before each query time, or NaN once the next is overdue."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if not len(times):
        return np.full(len(queries), np.nan)
    step, is_regular = estimate_step(times)
    if step and not is_regular:
        step = _GAP_FACTOR * np.quantile(np.diff(np.unique(times)), 0.9)
    latest = np.searchsorted(times, queries, side="right") - 1
    before_gap = np.append(np.diff(times) > 1.5 * step, True)
    is_stale = before_gap[latest] & (queries - times[latest] >= max(step, 1))
    return np.where((latest < 0) | is_stale, np.nan, values[latest])
