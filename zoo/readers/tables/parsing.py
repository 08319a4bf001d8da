"""Turns a `RawTable` into signals: assigns roles, reshapes, parses the cells and checks them."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zoo.data.table import SignalTable
from zoo.errors import InputError
from zoo.readers.tables.arrays import contains, is_text, strip_cells, try_cast
from zoo.readers.tables.columns import missing, numbers, quality, vocabulary
from zoo.readers.tables.columns.assets import parse_assets
from zoo.readers.tables.columns.labels import parse_labels
from zoo.readers.tables.columns.numbers import SAMPLE_ROWS, ColumnStats
from zoo.readers.tables.columns.roles import (
    Roles,
    assign_roles,
    explain_non_signal,
    select_wide_columns,
)
from zoo.readers.tables.limits import check_signals
from zoo.readers.tables.long.long_format import find_long_layout, warn_if_long
from zoo.readers.tables.long.pivoting import pivot
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import ColumnTypes, RawBatch, RawTable
from zoo.readers.tables.row_filters import drop_untimed_rows
from zoo.readers.tables.stores import Schema, Store, store_table
from zoo.readers.tables.time.parser import TimeParser
from zoo.utils.text import quote_names


def parse_table(raw: RawTable, options: TableOptions, store: Store) -> Schema:
    """Parses a table into a store.

    Args:
      raw: The table.
      options: The user's overrides.
      store: An empty store, which receives every column that may be a signal.

    Returns:
      The schema, which says which of the stored columns are signals.

    Raises:
      InputError: The table has no signal, has a bad time or label, or is ambiguous.
    """
    batches = raw.batches()
    first = next(batches)
    roles = assign_roles(raw, first, options)
    if roles.unit_suffixes:
        raw = strip_unit_suffixes(raw, roles.unit_suffixes)
        batches = raw.batches()
        first = next(batches)

    if layout := find_long_layout(raw, first, roles, options):
        rows = (drop_untimed_rows(raw, batch, roles) for batch in chain([first], batches))
        return store_table(store, pivot(raw, rows, roles, layout, options), raw.notes)
    roles = select_wide_columns(raw, first, roles, options)

    # The first pass guesses the decimal marks and the date order from the first rows.
    samples = {j: numbers.sample_stats(first.columns[j]) for j in roles.candidates}
    marks = numbers.infer_decimal_marks(samples)
    guessed = {j: options.decimal or mark or "." for j, mark in marks.items()}
    types = None
    has_points = set(guessed.values()) == {"."}
    if raw.resume_typed and has_points and (types := _infer_types(raw, first, roles, samples)):
        batches = raw.resume_typed(types)
    parser = TimeParser(raw, roles.time, options) if roles.time else None
    stats = parse_batches(store, raw, chain([first], batches), roles, guessed, parser, options)
    for j in types.numbers if types else ():
        # Cells that arrived as floats had a decimal point, but can no longer show it.
        stats[j] += ColumnStats(decimal_marks=frozenset("."))

    reasons = {j: explain_non_signal(stats[j], not is_text(first.columns[j])) for j in stats}
    rejected = {j: reason for j, reason in reasons.items() if reason and not options.signals}
    signals = {j: stats[j] for j in stats if j not in rejected}
    if not signals:
        raise InputError(
            f"{raw.source} has no numeric column to use as a signal among {quote_names(raw.names)};"
            " give numbers in columns parted by commas, semicolons or tabs."
        )
    check_signals(raw.source, len(signals))

    # A second pass is needed only if the whole table contradicts a guess.
    decimals = guessed if options.decimal else guessed | numbers.resolve_decimal_marks(raw, signals)
    order = parser.resolve_order() if parser else None
    if order or any(decimals[j] != guessed[j] and stats[j].ambiguous_count for j in signals):
        store.clear()
        parser = TimeParser(raw, roles.time, options, order) if roles.time else None
        parse_batches(store, raw, raw.batches(), roles, decimals, parser, options)
        if parser:
            parser.resolve_order()  # This raises for a local time that does not exist.

    missing.report_text_cells(raw, signals)
    missing.warn_of_quantity_columns(raw, {j: stats[j] for j in rejected})
    texts = [j for j in rejected if len(stats[j].text_examples) > 1]
    warn_if_long(raw, first, roles, texts, list(signals))
    return _build_schema(raw, roles, rejected)


def strip_unit_suffixes(raw: RawTable, suffixes: Mapping[int, str]) -> RawTable:
    """Moves units out of cells like `12.5 kW`, into the table's `units`.

    Args:
      raw: The table.
      suffixes: The unit of each column to strip. A cell in another unit stays text, so that it is
        later read as missing, with a warning.
    """

    def read_batches() -> Iterator[RawBatch]:
        return (strip_batch_units(batch, suffixes) for batch in raw.batches())

    units = {**raw.units, **{raw.names[j]: unit for j, unit in suffixes.items()}}
    return dataclasses.replace(raw, batches=read_batches, units=units, resume_typed=None)


def strip_batch_units(batch: RawBatch, suffixes: Mapping[int, str]) -> RawBatch:
    """Returns one batch without the units in its cells. See `strip_unit_suffixes`."""
    columns = list(batch.columns)
    for j, unit in suffixes.items():
        pattern = rf"(\d) ?\Q{unit}\E$"
        columns[j] = pc.replace_substring_regex(strip_cells(columns[j]), pattern, r"\1")
    return RawBatch(columns, batch.positions)


def parse_batches(
    store: Store,
    raw: RawTable,
    batches: Iterable[RawBatch],
    roles: Roles,
    decimals: Mapping[int, str],
    time_parser: TimeParser | None,
    options: TableOptions,
) -> dict[int, ColumnStats]:
    """Parses batches of a table that has a column for each signal, and stores the rows.

    Args:
      store: Receives a `SignalTable` of all the candidate columns for each batch.
      raw: The table that the batches are from.
      batches: The rows to parse.
      roles: The roles of the columns.
      decimals: The decimal mark of each candidate column.
      time_parser: The parser of the time columns, or None if there are none.
      options: The user's overrides, of which `missing` applies.

    Returns:
      The statistics of each candidate column over all the batches.

    Raises:
      InputError: A time, a label or an asset is not valid, or no row has a time.
    """
    names = tuple(raw.names[j] for j in roles.candidates)
    stats = dict.fromkeys(roles.candidates, ColumnStats())
    file_spans: list[pd.DataFrame] = []
    row_count = bad_count = 0
    for batch in batches:
        batch = drop_untimed_rows(raw, batch, roles)
        if not batch.num_rows:
            continue
        assets = None if roles.asset is None else parse_assets(raw, batch, roles.asset)
        times = time_parser.parse(batch, assets) if time_parser else None
        labels = None if roles.label is None else parse_labels(raw, batch, roles.label)
        values = np.empty((batch.num_rows, len(names)))
        for i, j in enumerate(roles.candidates):
            cells = batch.columns[j]
            values[:, i], new = numbers.parse_numbers(cells, batch.positions, decimals[j])
            stats[j] += new
            if j in roles.qualities:
                column, scheme, good = roles.qualities[j]
                codes = quality.count_codes(flags := batch.columns[column])
                is_bad = quality.has_code(flags, quality.find_bad_codes(scheme, codes, good))
                values[is_bad, i], bad_count = np.nan, bad_count + is_bad.sum()
        missing.mask_sentinels(raw, values, roles.candidates, options.missing)
        store.append(SignalTable(names, values, times, labels, assets=assets))
        row_count += len(values)
        if raw.files and times is not None and assets is None:
            by_file = pd.Series(times.asi8).groupby(batch.positions >> raw.FILE_INDEX_SHIFT)
            file_spans.append(by_file.agg(["min", "max"]))
    if not row_count:
        raise InputError(f"{raw.source} has no row with a time; check --time_column.")
    if bad_count:
        raw.notes.add("quality", f"{raw.source}: {bad_count:,} values of bad quality are missing.")
    if file_spans and time_parser and time_parser.is_consistent():
        _warn_of_overlap(raw, file_spans)
    return stats


def _infer_types(
    raw: RawTable, first: RawBatch, roles: Roles, samples: Mapping[int, ColumnStats]
) -> ColumnTypes | None:
    """Returns the types for the fast path, or None unless the decimal mark is surely a point."""
    if first.num_rows < SAMPLE_ROWS:
        return None
    cells = {j: first.columns[j][:SAMPLE_ROWS] for j in roles.candidates}
    has_commas = any(contains(column, ",") for column in cells.values())
    is_proven = sum(samples.values(), ColumnStats()).decimal_marks == {"."}
    if not is_proven and (has_commas or raw.delimiter != ","):
        return None
    floats = {j: try_cast(column, pa.float64()) for j, column in cells.items()}
    plain = [j for j, cast in floats.items() if cast is not None and cast.null_count < SAMPLE_ROWS]
    time, iso_column = roles.time, None
    if time and len(time.columns) == 1 and not time.unit:
        stamps = try_cast(first.columns[time.column][:SAMPLE_ROWS], pa.timestamp("ns"))
        iso_column = None if stamps is None else time.column
    return ColumnTypes(frozenset(plain), iso_column, roles.asset) if plain else None


def _warn_of_overlap(raw: RawTable, file_spans: Sequence[pd.DataFrame]) -> None:
    spans = pd.concat(file_spans).groupby(level=0).agg({"min": "min", "max": "max"})
    for (earlier, _, end), (later, start, _) in pairwise(spans.sort_values("min").itertuples()):
        if start < end:
            raw.notes.warn(
                "overlap",
                f"{raw.files[earlier]} and {raw.files[later]} overlap in time, and all their rows "
                "are kept in one series; if they are of different assets, read them apart.",
            )


def _build_schema(raw: RawTable, roles: Roles, rejected: dict[int, str]) -> Schema:
    kept = [i for i, j in enumerate(roles.candidates) if j not in rejected]
    names = tuple(raw.names[roles.candidates[i]] for i in kept)
    units = {n: unit for n in names if (unit := raw.units.get(n) or vocabulary.extract_unit(n))}
    # An empty column without a name comes from a trailing delimiter, and is not worth a mention.
    reasons = sorted((roles.ignored | rejected).items())
    ignored = {raw.names[j]: why for j, why in reasons if why != "empty" or not raw.is_unnamed(j)}
    template = SignalTable(
        names,
        np.empty((0, len(names))),
        units=units,
        ignored=ignored,
        source=raw.source,
        notes=tuple(raw.notes.values()),
        asset_column=None if roles.asset is None else raw.names[roles.asset],
    )
    return Schema(template, kept)
