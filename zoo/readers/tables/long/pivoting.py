"""Pivots long format to a column for each tag. The whole table is held in memory."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.data.table import SignalTable
from zoo.errors import InputError
from zoo.readers.tables.arrays import AssetNames, Floats, Ints, Mask, fullmatch_cells, strip_cells
from zoo.readers.tables.columns import missing, numbers, quality, vocabulary
from zoo.readers.tables.columns.assets import group_rows, parse_assets
from zoo.readers.tables.columns.labels import parse_labels
from zoo.readers.tables.columns.roles import Roles
from zoo.readers.tables.describe import SignalSummary, merge_descriptions
from zoo.readers.tables.limits import check_signals
from zoo.readers.tables.long.alignment import align_to_table
from zoo.readers.tables.long.long_format import LongLayout, factorize, factorize_pairs
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable, concat_batches, deduplicate_names
from zoo.readers.tables.time.parser import parse_times
from zoo.readers.tables.time.time_columns import TimeColumns
from zoo.utils.text import find_name, quote, quote_names, quote_nearest

MARKER_PATTERN = r"\$.*\$|<.*>|[*=#-]{3,}.*"
"""Matches the tags of rows that mark an event in the log, such as WinCC's `$RT_OFF$`."""


class _Signal(NamedTuple):
    """The rows of one tag, and their readings in one value column."""

    rows: Ints
    values: Floats


def pivot(
    raw: RawTable,
    batches: Iterable[RawBatch],
    roles: Roles,
    layout: LongLayout,
    options: TableOptions,
) -> SignalTable:
    """Reads a table in long format as one signal for each tag.

    Args:
      raw: The table.
      batches: All its rows.
      roles: The roles of its columns, which include a time.
      layout: The result of `find_long_layout`.
      options: The user's overrides. `signals` and `ignore` may name tags as well as columns.

    Returns:
      The aligned rows. Their `logged` describes the samples as they were before the alignment.

    Raises:
      InputError: No tag has good numbers, a tag has several units, or a cell is not valid.
    """
    assert roles.time is not None
    table = _LongTable(raw, concat_batches(batches), roles, layout, options)
    table.drop_untagged_rows()
    is_bad = table.find_bad_quality()
    assets = None if roles.asset is None else parse_assets(raw, table.rows, roles.asset)
    tags = table.group_by_tag(roles.time, assets)
    signals = table.select_signals(table.parse_signals(tags, is_bad))
    check_signals(raw.source, len(signals))

    # Times are parsed tag by tag, so that each tag passes a repeated hour in its own order.
    rows = np.concatenate([signal.rows for signal in signals.values()])
    indices, distinct_rows = pd.factorize(rows)
    times = parse_times(raw, table.rows, distinct_rows, roles.time, options, assets)[indices]
    labels = None if roles.label is None else parse_labels(raw, table.rows, roles.label)[rows]
    units, ignored = table.find_units(signals), table.ignored
    del table, indices, distinct_rows  # The alignment needs their memory.
    if not (good := ~is_bad[rows]).any():
        raise InputError(f"{raw.source} has no good sample of these tags; check --good_quality.")

    no_values = np.empty((len(rows), 0))
    keys = SignalTable(tuple(signals), no_values, times, labels, units, ignored, raw.source)
    if roles.asset is not None and assets is not None:
        keys = dataclasses.replace(keys, assets=assets[rows], asset_column=raw.names[roles.asset])
    columns = np.repeat(np.arange(len(signals)), [len(signal.rows) for signal in signals.values()])
    values = np.concatenate([signal.values for signal in signals.values()])
    aligned, held_count = align_to_table(keys, columns, values, good)
    held = f", with {held_count:,} values held from earlier rows" if held_count else ""
    raw.notes.add("long", f"{raw.source}: each tag in {raw.names[layout.tag]!r} is a signal{held}.")

    descriptions = []
    for name, signal in signals.items():
        summary = SignalSummary([name])
        summary.update(signal.values[~is_bad[signal.rows], None])
        descriptions.append(summary.to_json())
    span = {"first": times[good].min().isoformat(), "last": times[good].max().isoformat()}
    return dataclasses.replace(aligned, logged=merge_descriptions(descriptions) | span)


class _LongTable:
    """All the rows of a table in long format. The steps add what they leave out to `ignored`."""

    def __init__(
        self, raw: RawTable, rows: RawBatch, roles: Roles, layout: LongLayout, options: TableOptions
    ) -> None:
        self.raw, self.rows, self.layout, self.options = raw, rows, layout, options
        reasons = dict.fromkeys(roles.candidates, "beside the tag, time and value of long format")
        reasons |= roles.ignored | dict.fromkeys(layout.qualities, "the quality of each sample")
        unused = reasons.keys() - {layout.tag, layout.unit, *layout.values}
        self.ignored = {raw.names[j]: reasons[j] for j in sorted(unused) if not raw.is_unnamed(j)}

    def drop_untagged_rows(self) -> None:
        """Drops the rows whose tag is blank or a marker."""
        raw, encoded = self.raw, strip_cells(self.rows.columns[self.layout.tag]).dictionary_encode()
        tags, codes = encoded.dictionary, encoded.indices.to_numpy()
        is_marker = fullmatch_cells(tags, MARKER_PATTERN)
        self.ignored |= dict.fromkeys(tags.filter(is_marker).to_pylist(), "a marker row")
        if (blank := fullmatch_cells(tags, "")[codes]).any():
            place = raw.locate(self.rows.positions[blank.argmax()], self.layout.tag)
            raw.notes.warn("untagged", f"{place}: {blank.sum():,} rows with no tag are left out.")
        if not (keep := ~is_marker[codes] & ~blank).any():
            raise InputError(f"{raw.source} has only marker rows; export it again with data.")
        self.rows = self.rows.filter(keep)

    def find_bad_quality(self) -> Mask:
        """Returns which rows any quality column marks as bad."""
        raw, columns, good = self.raw, self.layout.qualities, self.options.good_quality
        codes = {j: quality.count_codes(self.rows.columns[j]) for j in columns}
        if good:  # --good_quality applies to the first column that has such a code.
            bad_counts = {j: len(quality.find_bad_codes("given", codes[j], good)) for j in columns}
            columns = ([j for j in columns if bad_counts[j] < len(codes[j])] or columns)[:1]
        schemes = {j: quality.detect_quality_scheme(raw.names[j], codes[j], good) for j in columns}
        bad_codes = {j: quality.find_bad_codes(s, codes[j], good) for j, s in schemes.items() if s}
        if not bad_codes and (varying := [j for j in columns if len(codes[j]) > 1]):
            good = quality.guess_good_codes(raw, j := varying[0], codes[j])
            bad_codes[j] = quality.find_bad_codes("given", codes[j], good)
        is_bad = np.zeros(self.rows.num_rows, bool)
        for j in filter(bad_codes.get, bad_codes):
            found = quality.has_code(self.rows.columns[j], bad_codes[j])
            is_bad |= found
            samples = f"{found.sum():,} samples of bad quality ({quote_names(bad_codes[j], 4)})"
            raw.notes.add(f"quality {j}", f"{raw.locate_column(j)}: {samples} are left out.")
        return is_bad

    def group_by_tag(self, time: TimeColumns, assets: AssetNames | None) -> dict[str, Ints]:
        """Returns each tag's rows.

        Another key, such as the device, becomes part of the tag if it tells apart rows of one tag
        and time, or if it is named like a tag.
        """
        cells, layout = self.rows.columns, self.layout
        keys, codes = [layout.tag], factorize(cells[layout.tag])
        times = owners = np.zeros_like(codes) if assets is None else pd.factorize(assets)[0]
        for j in time.columns if layout.key_candidates else ():
            times = factorize_pairs(times, factorize(cells[j]))
        for j in layout.key_candidates:
            finer = factorize_pairs(codes, factorize(cells[j]))
            is_finer = factorize_pairs(finer, owners).max() > factorize_pairs(codes, owners).max()
            if not is_finer or 2 * finer.max() >= len(codes):
                continue
            after, before = factorize_pairs(finer, times).max(), factorize_pairs(codes, times).max()
            if after > 1.05 * before or vocabulary.rank_tag_name(self.raw.names[j]):
                keys, codes = sorted([*keys, j]), finer
        # The limit is loose here, since --signals may yet choose among the tags.
        check_signals(self.raw.source, (codes.max() + 1) // 10)
        groups = group_rows(codes)
        parts = [strip_cells(cells[j].take([rows[0] for rows in groups])).to_pylist() for j in keys]
        names = deduplicate_names(".".join(filter(None, key)) for key in zip(*parts, strict=True))
        return dict(zip(names, groups, strict=True))

    def parse_signals(self, tags: dict[str, Ints], is_bad: Mask) -> dict[str, _Signal]:
        """Returns a signal for each tag and value column that has a good number."""
        raw, columns, signals = self.raw, {}, {}
        for j in self.layout.values:
            values, stats = numbers.parse_column(raw, self.rows, j, self.options.decimal)
            columns[j] = np.where(is_bad, np.nan, values)
            missing.mask_sentinels(raw, columns[j][:, None], [j], self.options.missing)
            missing.report_text_cells(raw, {j: stats})
        for tag, rows in tags.items():
            filled = [j for j, values in columns.items() if not np.isnan(values[rows]).all()]
            for j in filled:
                # Some historians have a column for each type of value, and fill one for each tag.
                is_only_value = len(filled) == 1 and vocabulary.is_value_name(raw.names[j])
                name = tag if len(columns) == 1 or is_only_value else f"{tag}.{raw.names[j]}"
                signals[name] = _Signal(rows, columns[j][rows])
            if not filled:
                cell = self.rows.get_text(rows[0], self.layout.values[0])
                reason = f"text, such as {quote(cell)}" if cell else "empty"
                self.ignored[tag] = "no sample of good quality" if is_bad[rows].any() else reason
        return signals

    def select_signals(self, signals: dict[str, _Signal]) -> dict[str, _Signal]:
        """Applies the names in --signals and --ignore that are tags, rather than columns."""
        source, known = self.raw.source, [*signals, *self.ignored]

        def find_tag(name: str, flag: str) -> str:
            if (i := find_name(known, name)) is None:
                remedy = f"give --{flag} one of {quote_nearest(name, known)}."
                raise InputError(f"{source} has no tag {name!r}; {remedy}")
            return known[i]

        def find_tags(names: tuple[str, ...], flag: str) -> list[str]:
            return [find_tag(n, flag) for n in names if find_name(self.raw.names, n) is None]

        wanted = find_tags(self.options.signals, "signals") or signals
        unwanted = find_tags(self.options.ignore, "ignore")
        empty = _Signal(np.arange(0), np.zeros(0))
        kept = {name: signals.get(name, empty) for name in wanted if name not in unwanted}
        if not any(len(signal.rows) for signal in kept.values()):
            problem = f"has no tag with numbers of good quality among {quote_names(known)}"
            raise InputError(f"{source} {problem}; check --tag_column and --good_quality.")
        self.ignored |= {name: "not among --signals" for name in signals if name not in wanted}
        self.ignored |= dict.fromkeys(unwanted, "left out by --ignore")
        self.ignored = {name: why for name, why in self.ignored.items() if name not in kept}
        return kept

    def find_units(self, signals: dict[str, _Signal]) -> dict[str, str]:
        """Returns each signal's unit, from the unit column or else from its name."""
        units = {name: unit for name in signals if (unit := vocabulary.extract_unit(name))}
        if self.layout.unit is None:
            return units
        for name, (rows, values) in signals.items():
            cells = self.rows.columns[self.layout.unit].take(rows[~np.isnan(values)])
            if len(found := list(quality.count_codes(cells))) > 1:
                problem = f"{self.raw.source} has {name!r} in the units {quote_names(found)}"
                remedy = "convert them to one, or leave the tag out with --ignore."
                raise InputError(f"{problem}; {remedy}")
            if found:
                units[name] = found[0]
        return units
