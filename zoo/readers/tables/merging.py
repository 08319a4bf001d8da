"""Makes one series of tables whose columns differ."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from zoo.data.table import UNLABELLED, SignalTable
from zoo.errors import InputError
from zoo.readers.tables.describe import describe_table, merge_descriptions
from zoo.readers.tables.limits import check_filling, check_signals
from zoo.readers.tables.long.alignment import Samples, align_assets
from zoo.readers.tables.opening import common_units
from zoo.readers.tables.raw import Notes
from zoo.utils.text import quote_names


def merge(tables: Sequence[SignalTable], source: str, notes: Notes) -> SignalTable:
    """Other signals of the same period are aligned like tags; else rows follow rows."""
    check_times_agree(tables)
    names = tuple(dict.fromkeys(name for table in tables for name in table.names))
    check_signals(source, len(names))
    columns = {name: j for j, name in enumerate(names)}
    places = [np.array([columns[name] for name in table.names]) for table in tables]
    labels = [
        np.full(len(table), UNLABELLED, np.int8) if table.labels is None else table.labels
        for table in tables
    ]
    indexes = [table.times for table in tables if table.times is not None]
    owners = [table.assets for table in tables if table.assets is not None]
    assets = np.concatenate(owners) if owners else None
    if indexes and any(_stand_side_by_side(*pair) for pair in combinations(tables, 2)):
        widths = list(map(len, places))
        samples = Samples(
            np.concatenate([np.repeat(i.asi8, n) for i, n in zip(indexes, widths, strict=True)]),
            np.concatenate([np.tile(p, len(t)) for p, t in zip(places, tables, strict=True)]),
            readings := np.concatenate([table.values.ravel() for table in tables]),
            np.ones(len(readings), bool),
            np.concatenate([np.repeat(part, n) for part, n in zip(labels, widths, strict=True)]),
        )
        if assets is not None:
            assets = np.repeat(assets, np.repeat(widths, list(map(len, tables))))
        ticks, values, label, _, assets = align_assets(samples, assets, len(names), source)
        times = pd.DatetimeIndex(ticks.view("datetime64[ns]")).tz_localize(indexes[0].tz)
        notes.add("aligned", f"{source}: files with different signals are aligned by time.")
    else:
        rows, given = sum(map(len, tables)), sum(table.values.size for table in tables)
        check_filling(source, rows * len(names), given, "read the files apart")
        values, label, start = np.full((rows, len(names)), np.nan), np.concatenate(labels), 0
        for table, place in zip(tables, places, strict=True):
            values[start : start + len(table), place] = table.values
            start += len(table)
            if lacking := [name for name in names if name not in {*table.names, *table.ignored}]:
                message = f"{table.source} lacks {quote_names(lacking)}, missing in its rows."
                notes.warn("lacking", message)
        times = indexes[0].append(indexes[1:]) if indexes else None
    return SignalTable(
        names,
        values,
        times,
        label if any(table.labels is not None for table in tables) else None,
        common_units(tables),
        {name: why for t in tables for name, why in t.ignored.items() if name not in columns},
        source,
        logged=merge_descriptions(list(map(describe_table, tables))),
        assets=assets,
        asset_column=tables[0].asset_column,
    )


def check_times_agree(tables: Sequence[SignalTable]) -> None:
    def kind(table: SignalTable) -> str:
        if table.times is None:
            return "no times"
        return "times with an offset" if table.times.tz else "times without an offset"

    first = tables[0]
    for table in tables[1:]:
        if kind(table) != kind(first):
            has_times = first.times is not None and table.times is not None
            raise InputError(
                f"{first.source} has {kind(first)}, and {table.source} has {kind(table)}; "
                + ("give --timezone." if has_times else "name only the files of one series.")
            )


def _stand_side_by_side(left: SignalTable, right: SignalTable) -> bool:
    assert left.times is not None
    assert right.times is not None
    overlap = left.times[0] <= right.times[-1] and right.times[0] <= left.times[-1]
    if left.assets is not None and right.assets is not None:
        overlap &= not set(left.assets).isdisjoint(right.assets)
    return overlap and set(left.names) != set(right.names)
