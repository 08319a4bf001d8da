"""Turns long format into a column for each tag. The whole table is held in memory."""

import dataclasses
import difflib
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int64

from zoo.data.table import UNLABELLED, SignalTable
from zoo.errors import InputError
from zoo.readers.tables.columns.assets import Assets, read_assets
from zoo.readers.tables.columns.labels import parse_labels
from zoo.readers.tables.columns.missing import blank_out, note_texts
from zoo.readers.tables.columns.numbers import parse_column
from zoo.readers.tables.columns.quality import (
    assumed_good,
    count_codes,
    detect_quality_scheme,
    find_bad_codes,
    rows_with,
)
from zoo.readers.tables.columns.roles import Roles
from zoo.readers.tables.columns.vocabulary import extract_unit, is_value_name, rank_tag_name
from zoo.readers.tables.describe import describe_samples
from zoo.readers.tables.limits import check_signals
from zoo.readers.tables.long.alignment import Samples, align_assets
from zoo.readers.tables.long.long_format import LongLayout, codes_in, paired
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import (
    RawBatch,
    RawTable,
    concat_batches,
    deduplicate_names,
    fullmatch_cells,
    strip_cells,
)
from zoo.readers.tables.time.parser import read_times
from zoo.readers.tables.time.time_source import TimeColumns
from zoo.utils.text import find_name, quote, quote_names

MARKER_PATTERN = r"\$.*\$|<.*>|[*=#-]{3,}.*"


@dataclasses.dataclass(frozen=True)
class _Signal:
    """The rows of one tag, and their readings in one column."""

    rows: Int64[np.ndarray, " samples"]
    values: Float64[np.ndarray, " samples"]


def pivot(
    raw: RawTable,
    batches: Iterable[RawBatch],
    roles: Roles,
    layout: LongLayout,
    options: TableOptions,
) -> SignalTable:
    assert roles.time is not None
    ignored = _unused_columns(raw, roles, layout)
    table = _without_markers(raw, concat_batches(list(batches)), layout.tag, ignored)
    bad = _of_bad_quality(raw, table, layout.qualities, options)
    assets = None if roles.asset is None else read_assets(raw, table, roles.asset)
    tags = _rows_by_tag(raw, table, layout, roles.time, assets)
    signals = _chosen(
        raw, _signals(raw, table, layout, tags, bad, options, ignored), options, ignored
    )
    check_signals(raw.source, len(signals))

    # Tag by tag, so that each shows the order of its own times through a change of clocks.
    rows = np.concatenate([signal.rows for signal in signals.values()])
    used = pd.unique(rows)
    index = read_times(raw, table, used, roles.time, options, assets)
    times = np.zeros(len(bad), np.int64)
    times[used] = index.asi8
    labels = np.full(len(bad), UNLABELLED, np.int8)
    if roles.label is not None:
        labels = parse_labels(raw, table, roles.label)
    units = _units(raw, table, layout, signals)
    del table
    samples = Samples(
        times[rows],
        np.repeat(np.arange(len(signals)), [len(signal.rows) for signal in signals.values()]),
        np.concatenate([signal.values for signal in signals.values()]),
        ~bad[rows],
        labels[rows],
    )
    if not samples.good.any():
        raise InputError(f"{raw.source} has no good sample of these tags; check --good_quality.")
    aligned = align_assets(
        samples, None if assets is None else assets[rows], len(signals), raw.source
    )
    held = f", with {aligned.held:,} values held from earlier rows" if aligned.held else ""
    raw.notes.add("long", f"{raw.source}: each tag in {raw.names[layout.tag]!r} is a signal{held}.")
    span = pd.to_datetime(times[rows][samples.good]).tz_localize(index.tz)
    own = {name: signal.values[~bad[signal.rows]] for name, signal in signals.items()}
    return SignalTable(
        tuple(signals),
        aligned.values,
        pd.DatetimeIndex(aligned.times.view("datetime64[ns]")).tz_localize(index.tz),
        None if roles.label is None else aligned.labels,
        units,
        ignored,
        raw.source,
        logged=describe_samples(own, span.min(), span.max()),
        assets=aligned.assets,
        asset_column=None if roles.asset is None else raw.names[roles.asset],
    )


def _unused_columns(raw: RawTable, roles: Roles, layout: LongLayout) -> dict[str, str]:
    reasons = dict.fromkeys(roles.candidates, "beside the tag, time and value of long format")
    reasons |= roles.ignored | dict.fromkeys(layout.qualities, "the quality of each sample")
    used = {layout.tag, layout.unit, *layout.values}
    return {
        raw.names[j]: why
        for j, why in sorted(reasons.items())
        if j not in used and raw.names[j] != f"Unnamed: {j}"
    }


def _without_markers(
    raw: RawTable, table: RawBatch, column: int, ignored: dict[str, str]
) -> RawBatch:
    encoded = strip_cells(table.columns[column]).dictionary_encode()
    is_marker = fullmatch_cells(encoded.dictionary, MARKER_PATTERN)
    ignored |= dict.fromkeys(encoded.dictionary.filter(is_marker).to_pylist(), "a marker row")
    codes = encoded.indices.to_numpy()
    untagged = fullmatch_cells(encoded.dictionary, "")[codes]
    if untagged.any():
        place = raw.locate(table.positions[untagged.argmax()], column)
        raw.notes.warn("untagged", f"{place}: {untagged.sum():,} rows with no tag are left out.")
    kept = ~is_marker[codes] & ~untagged
    if not kept.any():
        raise InputError(f"{raw.source} has only marker rows; export it again with data.")
    return table.filter(kept)


def _of_bad_quality(
    raw: RawTable, table: RawBatch, columns: list[int], options: TableOptions
) -> Bool[np.ndarray, " rows"]:
    bad = np.zeros(len(table.positions), bool)
    codes = {j: count_codes(table.columns[j]) for j in columns}
    good = options.good_quality
    if good:  # It speaks of the first column that has such a code.
        speaks = (
            j for j in columns if len(find_bad_codes("given", codes[j], good)) < len(codes[j])
        )
        columns = [next(speaks, j) for j in columns[:1]]
    schemes = {
        j: scheme
        for j in columns
        if (scheme := detect_quality_scheme(raw.names[j], codes[j], good))
    }
    refused = {j: find_bad_codes(scheme, codes[j], good) for j, scheme in schemes.items()}
    for j in [] if schemes else [j for j in columns if len(codes[j]) > 1][:1]:
        refused[j] = find_bad_codes("given", codes[j], assumed_good(raw, j, codes[j]))
    for j, found in refused.items():
        if found:
            rows = rows_with(table.columns[j], found)
            bad |= rows
            raw.notes.add(
                f"quality {j}",
                f"{raw.source}, column {raw.names[j]!r}: {rows.sum():,} samples of bad quality "
                f"({quote_names(found, 4)}) are left out.",
            )
    return bad


def _rows_by_tag(
    raw: RawTable, table: RawBatch, layout: LongLayout, time: TimeColumns, assets: Assets | None
) -> dict[str, Int64[np.ndarray, " samples"]]:
    """A tag is told by further columns, such as the device, where they part its repeated times."""
    keys, codes = [layout.tag], codes_in(table.columns[layout.tag])
    moments = owners = np.zeros(len(codes), np.int64) if assets is None else pd.factorize(assets)[0]
    for j in time.columns if layout.key_candidates else ():
        moments = paired(moments, codes_in(table.columns[j]))
    for j in layout.key_candidates:
        finer = paired(codes, codes_in(table.columns[j]))
        is_finer = paired(finer, owners).max() > paired(codes, owners).max()
        if not is_finer or 2 * finer.max() >= len(codes):
            continue
        parts_times = paired(finer, moments).max() > 1.05 * paired(codes, moments).max()
        if parts_times or rank_tag_name(raw.names[j]):
            keys, codes = sorted([*keys, j]), finer
    counts = np.bincount(codes)
    check_signals(raw.source, len(counts) // 10)  # --signals may yet choose among them.
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    firsts = [rows[0] for rows in groups]
    parts = [strip_cells(table.columns[j].take(firsts)).to_pylist() for j in keys]
    names = deduplicate_names(".".join(filter(None, name)) for name in zip(*parts, strict=True))
    return dict(zip(names, groups, strict=True))


def _signals(
    raw: RawTable,
    table: RawBatch,
    layout: LongLayout,
    tags: dict[str, Int64[np.ndarray, " samples"]],
    bad: Bool[np.ndarray, " rows"],
    options: TableOptions,
    ignored: dict[str, str],
) -> dict[str, _Signal]:
    columns = {}
    for j in layout.values:
        values, tally = parse_column(raw, table, j, options.decimal)
        columns[j] = np.where(bad, np.nan, values)
        blank_out(raw, columns[j][:, None], [j], options)
        note_texts(raw, {j: tally})
    signals = {}
    for tag, rows in tags.items():
        filled = [j for j, values in columns.items() if not np.isnan(values[rows]).all()]
        # Some historians have a column for each type of value, and fill one.
        named = [j for j in filled if is_value_name(raw.names[j])]
        for j in filled:
            is_only = len(columns) == 1 or filled == named == [j]
            signals[tag if is_only else f"{tag}.{raw.names[j]}"] = _Signal(rows, columns[j][rows])
        if not filled:
            cell = strip_cells(table.columns[layout.values[0]].take(rows[:1]))[0].as_py()
            reason = f"text, such as {quote(cell)}" if cell else "empty"
            ignored[tag] = "no sample of good quality" if bad[rows].any() else reason
    return signals


def _chosen(
    raw: RawTable, signals: dict[str, _Signal], options: TableOptions, ignored: dict[str, str]
) -> dict[str, _Signal]:
    """--signals and --ignore name tags here, as well as columns."""
    known = [*signals, *ignored]

    def tags(flag: str) -> list[str]:
        found = []
        for name in getattr(options, flag):
            if find_name(raw.names, name) is not None:
                continue
            if (i := find_name(known, name)) is None:
                nearest = quote_names(difflib.get_close_matches(name, known, n=8, cutoff=0))
                raise InputError(
                    f"{raw.source} has no tag {name!r}; give --{flag} one of {nearest}."
                )
            found.append(known[i])
        return found

    wanted, unwanted = tags("signals"), tags("ignore")
    ignored |= {name: "not among --signals" for name in signals if wanted and name not in wanted}
    ignored |= dict.fromkeys(unwanted, "left out by --ignore")
    nothing = _Signal(np.arange(0), np.zeros(0))
    kept = {name: signals.get(name, nothing) for name in wanted or signals if name not in unwanted}
    if not any(len(signal.rows) for signal in kept.values()):
        raise InputError(
            f"{raw.source} has no tag with numbers of good quality among {quote_names(known)}; "
            "check --tag_column and --good_quality."
        )
    for name in kept:
        ignored.pop(name, None)
    return kept


def _units(
    raw: RawTable, table: RawBatch, layout: LongLayout, signals: dict[str, _Signal]
) -> dict[str, str]:
    units = {name: unit for name in signals if (unit := extract_unit(name))}
    for name, signal in signals.items() if layout.unit is not None else ():
        rows = signal.rows[~np.isnan(signal.values)]
        found = list(count_codes(table.columns[layout.unit or 0].take(rows)))
        if len(found) > 1:
            raise InputError(
                f"{raw.source} has {name!r} in the units {quote_names(found)}; convert them to one, "
                "or leave the tag out with --ignore."
            )
        units |= dict.fromkeys([name] if found else [], "".join(found))
    return units
