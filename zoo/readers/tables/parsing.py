"""Turns a raw table into signals, in one pass unless late rows overturn an early guess."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from itertools import chain, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zoo.data.table import SignalTable
from zoo.errors import InputError
from zoo.readers.tables.columns.assets import of_one_asset, read_assets
from zoo.readers.tables.columns.labels import parse_labels
from zoo.readers.tables.columns.missing import blank_out, note_texts, warn_of_spoilt_columns
from zoo.readers.tables.columns.numbers import (
    ColumnStats,
    infer_decimal_marks,
    parse_numbers,
    resolve_decimal_marks,
)
from zoo.readers.tables.columns.quality import count_codes, find_bad_codes, rows_with
from zoo.readers.tables.columns.roles import (
    Roles,
    assign_roles,
    explain_non_signal,
    select_wide_columns,
)
from zoo.readers.tables.columns.vocabulary import (
    extract_unit,
    is_remark_name,
    is_value_name,
    rank_tag_name,
)
from zoo.readers.tables.limits import check_signals
from zoo.readers.tables.long.long_format import find_long_layout
from zoo.readers.tables.long.pivoting import pivot
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import (
    FILE_INDEX_SHIFT,
    ColumnTypes,
    RawBatch,
    RawTable,
    is_text,
    strip_cells,
    try_cast,
)
from zoo.readers.tables.row_filters import drop_untimed_rows
from zoo.readers.tables.time.parser import TimeParser
from zoo.utils.text import quote_names

_FEWEST_TELLING_ROWS = 256


class Store(Protocol):
    """Holds parsed rows, in input order, until the whole table has been seen."""

    def append(self, rows: SignalTable, /) -> None: ...

    def clear(self) -> None: ...


class Verdict(NamedTuple):
    """Which of the stored columns are signals, and what is known about the table."""

    kept: list[int]
    names: tuple[str, ...]
    units: Mapping[str, str]
    ignored: Mapping[str, str]
    source: str
    notes: tuple[str, ...]
    logged: Mapping[str, Any] | None = None
    asset_column: str | None = None

    def apply(self, rows: SignalTable) -> SignalTable:
        keeps_all = len(self.kept) == rows.values.shape[1]
        return dataclasses.replace(
            rows,
            names=self.names,
            values=rows.values if keeps_all else rows.values.take(self.kept, axis=1),
            units=self.units,
            ignored=self.ignored,
            source=self.source,
            notes=self.notes,
            logged=self.logged,
            asset_column=self.asset_column,
        )


def store_whole(table: SignalTable, notes: Mapping[str, str], store: Store) -> Verdict:
    """For a table that had to be put together in memory."""
    store.append(table)
    facts = table.names, table.units, table.ignored, table.source, tuple(notes.values())
    return Verdict(list(range(len(table.names))), *facts, table.logged, table.asset_column)


def parse_table(raw: RawTable, options: TableOptions, store: Store) -> Verdict:
    """Fills the store with every column that may be a signal, and says which are."""
    batches = raw.batches()
    first = next(batches)
    roles = assign_roles(raw, first, options)
    if roles.unit_suffixes:
        raw = strip_unit_suffixes(raw, roles.unit_suffixes)
        batches = raw.batches()
        first = next(batches)
    if layout := find_long_layout(raw, first, roles, options):
        rows = (drop_untimed_rows(raw, batch, roles) for batch in chain([first], batches))
        return store_whole(pivot(raw, rows, roles, layout, options), raw.notes, store)
    roles = select_wide_columns(raw, first, roles, options)
    decimals = _guess_decimals(first, roles, options)
    clock = TimeParser(raw, roles.time, options) if roles.time else None
    expected = _expected(raw, first, roles, decimals) if raw.later_batches else None
    if expected and raw.later_batches:
        batches = raw.later_batches(expected)
    tallies = parse_batches(store, raw, chain([first], batches), roles, decimals, clock, options)
    for j in expected.numbers & tallies.keys() if expected else ():
        tallies[j] += ColumnStats(
            decimal_marks=frozenset(".")
        )  # Converted cells can no longer show it.

    reasons = {j: explain_non_signal(tallies[j], not is_text(first.columns[j])) for j in tallies}
    signals = {j: tallies[j] for j in tallies if options.signals or not reasons[j]}
    verdict = _verdict(raw, roles, signals, reasons)

    settled = decimals if options.decimal else decimals | resolve_decimal_marks(raw, signals)
    order = clock.resolve_order() if clock else None
    if order or any(settled[j] != decimals[j] and tallies[j].ambiguous_count for j in signals):
        store.clear()
        clock = TimeParser(raw, roles.time, options, order) if roles.time else None
        parse_batches(store, raw, raw.batches(), roles, settled, clock, options)
        if clock:
            clock.resolve_order()
    note_texts(raw, signals)
    warn_of_spoilt_columns(raw, {j: tallies[j] for j in tallies if j not in signals})
    _warn_if_long(
        raw, first, roles, [j for j in tallies if len(tallies[j].text_examples) > 1], signals
    )
    return verdict._replace(notes=tuple(raw.notes.values()))


def strip_unit_suffixes(raw: RawTable, suffixes: Mapping[int, str]) -> RawTable:
    """Moves units out of the cells. A cell in any other unit stays text, and is warned of."""

    def bare(batch: RawBatch) -> RawBatch:
        columns = list(batch.columns)
        for j, unit in suffixes.items():
            columns[j] = pc.replace_substring_regex(
                strip_cells(columns[j]), rf"(\d) ?\Q{unit}\E$", r"\1"
            )
        return RawBatch(columns, batch.positions)

    units = {**raw.units, **{raw.names[j]: unit for j, unit in suffixes.items()}}
    return dataclasses.replace(
        raw, batches=lambda: map(bare, raw.batches()), units=units, later_batches=None
    )


def _warn_if_long(
    raw: RawTable,
    first: RawBatch,
    roles: Roles,
    worded: list[int],
    signals: Mapping[int, ColumnStats],
) -> None:
    """Warns of what may be long format, though the names and the first rows did not prove it."""
    tags = [j for j in worded if j not in signals and not is_remark_name(raw.names[j])]
    if roles.time is None:
        return
    if roles.asset is not None:  # What never changes within an asset only describes it.
        first = of_one_asset(first, roles.asset)
        tags = [j for j in tags if len(first.columns[j].unique()) > 1]
    times = max(len(first.columns[j].unique()) for j in roles.time.columns)
    repeats = len(roles.time.columns) == 1 and 2 * times <= len(first.positions)
    if repeats and not tags and any(is_value_name(raw.names[j]) for j in signals):
        message = "has several values a time, and no tag to tell them apart; check --tag_column."
        raw.notes.warn("mixed", f"{raw.source} {message}")
    if tags and (repeats or len(signals) == 1 or any(rank_tag_name(raw.names[j]) for j in tags)):
        raw.notes.warn(
            "mixed",
            f"{raw.source} is read as one series; if {quote_names([raw.names[j] for j in tags])} "
            "tells several sensors apart, give it as --tag_column; if assets, as --asset_column.",
        )


def _expected(
    raw: RawTable, first: RawBatch, roles: Roles, decimals: Mapping[int, str]
) -> ColumnTypes | None:
    """What later rows are likely to hold, if the point is surely the table's decimal mark."""
    if len(first.positions) < _FEWEST_TELLING_ROWS or set(decimals.values()) != {"."}:
        return None
    heads = {j: first.columns[j][:256] for j in roles.candidates}
    seen = sum(
        (parse_numbers(cells, first.positions)[1] for cells in heads.values()), ColumnStats()
    )
    has_commas = any(pc.any(pc.match_substring(cells, ",")).as_py() for cells in heads.values())
    if seen.decimal_marks != {"."} and (has_commas or raw.delimiter != ","):
        return None
    floats = {j: try_cast(cells, pa.float64()) for j, cells in heads.items()}
    numbers = [j for j, cells in floats.items() if cells is not None and cells.null_count < 256]
    time = (
        roles.time.column
        if roles.time and len(roles.time.columns) == 1 and not roles.time.unit
        else None
    )
    if time is not None and try_cast(first.columns[time][:256], pa.timestamp("ns")) is None:
        time = None
    return ColumnTypes(frozenset(numbers), time, roles.asset) if numbers else None


def _guess_decimals(first: RawBatch, roles: Roles, options: TableOptions) -> dict[int, str]:
    if options.decimal:
        return dict.fromkeys(roles.candidates, options.decimal)
    tallies = {
        j: parse_numbers(first.columns[j][:256], first.positions)[1] for j in roles.candidates
    }
    return {j: mark or "." for j, mark in infer_decimal_marks(tallies).items()}


def parse_batches(
    store: Store,
    raw: RawTable,
    batches: Iterator[RawBatch],
    roles: Roles,
    decimals: Mapping[int, str],
    clock: TimeParser | None,
    options: TableOptions,
) -> dict[int, ColumnStats]:
    names = tuple(raw.names[j] for j in roles.candidates)
    tallies = dict.fromkeys(roles.candidates, ColumnStats())
    spans: list[pd.DataFrame] = []
    rows = refused = 0
    for batch in batches:
        batch = drop_untimed_rows(raw, batch, roles)
        if not len(batch.positions):
            continue
        assets = None if roles.asset is None else read_assets(raw, batch, roles.asset)
        times = clock.read(batch, assets) if clock else None
        labels = None if roles.label is None else parse_labels(raw, batch, roles.label)
        values = np.empty((len(batch.positions), len(names)))
        for i, j in enumerate(roles.candidates):
            values[:, i], tally = parse_numbers(batch.columns[j], batch.positions, decimals[j])
            tallies[j] += tally
            if j in roles.qualities:
                column, scheme, good = roles.qualities[j]
                cells = batch.columns[column]
                bad = rows_with(cells, find_bad_codes(scheme, count_codes(cells), good))
                values[bad, i], refused = np.nan, refused + bad.sum()
        blank_out(raw, values, roles.candidates, options)
        store.append(SignalTable(names, values, times, labels, assets=assets))
        rows += len(values)
        if raw.parts and times is not None and assets is None:
            parts = pd.Series(times.asi8).groupby(batch.positions >> FILE_INDEX_SHIFT)
            spans.append(parts.agg(["min", "max"]))
    if not rows:
        raise InputError(f"{raw.source} has no row with a time; check --time_column.")
    if refused:
        raw.notes.add("quality", f"{raw.source}: {refused:,} values of bad quality are missing.")
    if spans and clock and clock.is_settled():
        _warn_of_overlap(raw, pd.concat(spans))
    return tallies


def _warn_of_overlap(raw: RawTable, spans: pd.DataFrame) -> None:
    files = spans.groupby(level=0).agg({"min": "min", "max": "max"}).sort_values("min")
    for (one, _, end), (other, start, _) in pairwise(files.itertuples()):
        if start < end:
            raw.notes.warn(
                "overlap",
                f"{raw.parts[one]} and {raw.parts[other]} overlap in time, and all their rows are "
                "kept in one series; if they are of different assets, read them apart.",
            )


def _verdict(
    raw: RawTable, roles: Roles, signals: Collection[int], reasons: Mapping[int, str | None]
) -> Verdict:
    left_out = roles.ignored | {j: why for j, why in reasons.items() if why and j not in signals}
    ignored = {
        raw.names[j]: why
        for j, why in sorted(left_out.items())
        if not (why == "empty" and raw.names[j] == f"Unnamed: {j}")  # A trailing delimiter.
    }
    if not signals:
        raise InputError(
            f"{raw.source} has no numeric column to use as a signal among {quote_names(raw.names)}; "
            "give numbers in columns parted by commas, semicolons or tabs."
        )
    check_signals(raw.source, len(signals))
    names = tuple(raw.names[j] for j in signals)
    units = {name: unit for name in names if (unit := raw.units.get(name) or extract_unit(name))}
    stored = {j: i for i, j in enumerate(roles.candidates)}
    asset_column = None if roles.asset is None else raw.names[roles.asset]
    kept = [stored[j] for j in signals]
    return Verdict(kept, names, units, ignored, raw.source, (), None, asset_column)
