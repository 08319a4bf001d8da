"""Recognises long format, and finds its tag, value, quality and unit columns."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from zoo.data.nanoseconds import NO_TIME
from zoo.errors import InputError
from zoo.readers.tables.arrays import Ints, spread_indices, strip_cells
from zoo.readers.tables.columns import vocabulary
from zoo.readers.tables.columns.assets import select_commonest_asset
from zoo.readers.tables.columns.numbers import parse_numbers
from zoo.readers.tables.columns.quality import count_codes, detect_quality_scheme
from zoo.readers.tables.columns.roles import Roles
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.readers.tables.time.time_columns import TimeColumns
from zoo.utils.text import find_name, quote_names

_SAMPLE_CELLS = 2048


class LongLayout(NamedTuple):
    """The columns of a table in long format, by index.

    Attributes:
      tag: The column that names each row's signal.
      values: The columns of readings.
      qualities: The columns of quality codes.
      unit: The column of units, if any.
      key_candidates: Other columns, such as the device, that may tell apart tags of one name.
    """

    tag: int
    values: list[int]
    qualities: list[int]
    unit: int | None
    key_candidates: list[int]


def find_long_layout(
    raw: RawTable, first: RawBatch, roles: Roles, options: TableOptions
) -> LongLayout | None:
    """Recognises long format by the column names, or else by how times repeat in the first rows.

    Args:
      raw: The table.
      first: Its first batch.
      roles: The result of `assign_roles`.
      options: The user's overrides, of which `tag_column` and `signals` apply.

    Returns:
      The layout, or None if the table has a column for each signal.

    Raises:
      InputError: The table has tags, but no times or no numbers.
    """
    first, names = select_commonest_asset(first, roles.asset), raw.names
    given = raw.find(options.tag_column, "tag_column") if options.tag_column else None
    columns = [j for j in roles.candidates if j != given]
    numeric, textual = _classify_columns(first, columns)
    chosen = [j for name in options.signals if (j := find_name(names, name)) in columns]
    named = [j for j in columns if vocabulary.is_value_name(names[j])]
    qualities = [j for j in columns if j not in chosen and _is_quality(raw, first, j, bool(named))]
    unit = next((j for j in textual if vocabulary.is_unit_name(names[j])), None)
    numeric = [j for j in numeric if j not in qualities]
    textual = [j for j in textual if j not in (*qualities, *named, unit)]
    textual = [j for j in textual if not vocabulary.is_remark_name(names[j])]
    # A column named `state` is the value only if it holds numbers, or if no other column does.
    surely_values = [j for j in named if vocabulary.normalise_name(names[j]) != "state"]
    has_value = bool(surely_values) or any(j in numeric or not numeric for j in named)
    ranks = {j: vocabulary.rank_tag_name(names[j]) for j in columns}
    ids = [j for j in numeric if surely_values and ranks[j] and _are_ids(first.columns[j])]
    keys = sorted(textual + ids, key=lambda j: -ranks[j])

    def find_values(tag: int) -> list[int]:
        return chosen or surely_values or [j for j in numeric if j != tag] or named

    def is_tag(j: int) -> bool:
        codes, is_tag_name = factorize(first.columns[j]), ranks[j] == 2
        count = int(codes.max()) + 1
        has_only_value = has_value and not set(numeric) - {j, *named}
        recurs = 2 * count <= len(codes)
        if (has_value and is_tag_name) or (has_only_value and ranks[j] and recurs and j not in ids):
            return True
        if count < 2 or not recurs or not find_values(j):
            return False
        alternates = np.mean(np.diff(codes) != 0) > 0.9
        has_one_value = len(find_values(j)) == 1
        if (is_tag_name and (alternates or has_one_value)) or (alternates and surely_values):
            return True
        return roles.time is not None and _cover_same_period(first, roles.time, codes, keys)

    tag = given if given is not None else next(filter(is_tag, keys), None)
    if tag is None:
        return None
    if roles.time is None:
        if given is None and not factorize(first.columns[tag]).any():
            return None
        raise InputError(
            f"{raw.source} holds several tags in column {names[tag]!r}, but no times to align "
            "them by; give --time_column, or leave that column out with --ignore."
        )
    if not (values := find_values(tag)):
        raise InputError(f"{raw.source} has no numbers beside {names[tag]!r}; check --tag_column.")
    for j in [j for j in numeric if j not in (tag, *values) and not chosen]:
        if not first.columns[j].equals(first.columns[values[0]]) and not _are_ids(first.columns[j]):
            remedy = f"to read it for each tag too, give --signals={names[values[0]]},{names[j]}."
            raw.notes.warn("beside", f"{raw.source}: column {names[j]!r} is left out; {remedy}")
    return LongLayout(tag, values, qualities, unit, [j for j in keys if j != tag])


def warn_if_long(
    raw: RawTable, first: RawBatch, roles: Roles, textual: list[int], signals: list[int]
) -> None:
    """Warns of a table that was read as one series, but may be long format after all.

    Args:
      raw: The table.
      first: Its first batch.
      roles: The roles of its columns.
      textual: The columns that were left out for holding several different texts.
      signals: The columns that were read as signals.
    """
    if roles.time is None:
        return
    tags = [j for j in textual if not vocabulary.is_remark_name(raw.names[j])]
    if roles.asset is not None:  # A column that is constant within an asset only describes it.
        first = select_commonest_asset(first, roles.asset)
        tags = [j for j in tags if len(first.columns[j].unique()) > 1]
    names, time_count = [raw.names[j] for j in tags], len(first.columns[roles.time.column].unique())
    repeats = len(roles.time.columns) == 1 and 2 * time_count <= first.num_rows
    if repeats and not tags and any(vocabulary.is_value_name(raw.names[j]) for j in signals):
        message = "has several values a time, and no tag to tell them apart; check --tag_column."
        raw.notes.warn("mixed", f"{raw.source} {message}")
    if tags and (repeats or len(signals) == 1 or any(map(vocabulary.rank_tag_name, names))):
        problem = f"is read as one series; if {quote_names(names)} tells several sensors apart"
        remedy = "give it as --tag_column; if assets, as --asset_column."
        raw.notes.warn("mixed", f"{raw.source} {problem}, {remedy}")


def factorize(cells: pa.Array) -> Ints:
    """Numbers the distinct cells from 0, in order of first appearance."""
    return strip_cells(cells).dictionary_encode().indices.to_numpy().astype(np.int64)


def factorize_pairs(left: Ints, right: Ints) -> Ints:
    """Numbers the distinct pairs of codes from 0, in order of first appearance."""
    return pd.factorize(left * (right.max() + 1) + right)[0]


def _classify_columns(first: RawBatch, columns: list[int]) -> tuple[list[int], list[int]]:
    """Returns the columns of numbers, and the columns that are text in most rows."""
    rows = spread_indices(first.num_rows, _SAMPLE_CELLS)
    stats = {j: parse_numbers(first.columns[j].take(rows))[1] for j in columns}
    textual = [j for j, s in stats.items() if s.text_count > max(s.number_count, len(rows) / 2)]
    return [j for j in columns if stats[j].number_count and j not in textual], textual


def _is_quality(raw: RawTable, first: RawBatch, column: int, has_value: bool) -> bool:
    name, cells = raw.names[column], first.columns[column]
    if name.isdigit():  # Without a header, only the codes can show it.
        codes = count_codes(cells[:_SAMPLE_CELLS])
        return 0 < len(codes) <= 8 and max(codes, key=codes.__getitem__).lower() in ("192", "good")
    if not vocabulary.is_quality_name(name):
        return False
    return has_value or detect_quality_scheme(name, count_codes(cells)) is not None


def _are_ids(cells: pa.Array) -> bool:
    """Returns whether the cells are whole numbers that repeat."""
    numbers, _ = parse_numbers(cells)
    is_whole = np.nan_to_num(numbers) == np.rint(np.nan_to_num(numbers))
    return bool(is_whole.all() and 2 * len(np.unique(numbers)) <= len(numbers))


def _cover_same_period(first: RawBatch, time: TimeColumns, codes: Ints, keys: list[int]) -> bool:
    """Returns whether the tags in `codes` share a period, which one machine's states do not."""
    times = min(time.parse(first).by_order.values(), key=lambda t: np.count_nonzero(t == NO_TIME))
    distinct, ranks = np.unique(times, return_inverse=True)
    if 4 * len(distinct) <= 3 * len(times):  # Times repeat, so the tags must tell those rows apart.
        with_keys = ranks
        for j in keys:
            with_keys = factorize_pairs(with_keys, factorize(first.columns[j]))
        tells_apart = factorize_pairs(ranks, codes).max() + 1 >= 1.25 * len(distinct)
        return bool(tells_apart and with_keys.max() + 1 >= 0.9 * len(times))
    # Otherwise one tag may follow another, each from the beginning of the period.
    advances, changes = np.sign(np.diff(ranks)), np.diff(codes) != 0
    if changes.sum() != codes.max():
        return False
    direction = advances[~changes].mean()
    return bool(abs(direction) > 0.9 and np.mean(advances[changes] * direction < 0) > 0.5)
