"""Recognises long format: a row for each tag and time."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int64

from zoo.errors import InputError
from zoo.readers.tables.columns.assets import of_one_asset
from zoo.readers.tables.columns.numbers import parse_numbers
from zoo.readers.tables.columns.quality import count_codes, detect_quality_scheme
from zoo.readers.tables.columns.roles import Roles
from zoo.readers.tables.columns.vocabulary import (
    is_quality_name,
    is_remark_name,
    is_unit_name,
    is_value_name,
    normalise_name,
    rank_tag_name,
)
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable, strip_cells
from zoo.readers.tables.time.time_source import likeliest_times
from zoo.utils.text import find_name

_JUDGED_CELLS = 2048


class LongLayout(NamedTuple):
    """Columns by number. `others` hold text that may tell apart tags of one name."""

    tag: int
    values: list[int]
    qualities: list[int]
    unit: int | None
    key_candidates: list[int]


def find_long_layout(
    raw: RawTable, first: RawBatch, roles: Roles, options: TableOptions
) -> LongLayout | None:
    """By the names where they are plain, else by how times repeat among the first rows."""
    first = of_one_asset(first, roles.asset)
    given = raw.find(options.tag_column, "tag_column") if options.tag_column else None
    columns = [j for j in roles.candidates if j != given]
    names = raw.names
    numeric, worded = _kinds(first, columns)
    chosen = [j for name in options.signals if (j := find_name(names, name)) in columns]
    named = [j for j in columns if is_value_name(names[j])]
    qualities = [j for j in columns if j not in chosen and _is_quality(raw, first, j, bool(named))]
    unit = next((j for j in worded if is_unit_name(names[j])), None)
    numeric = [j for j in numeric if j not in qualities]
    texts = [j for j in worded if j not in (*qualities, *named, unit)]
    texts = [j for j in texts if not is_remark_name(names[j])]
    # A `state` is the value only where it holds numbers, or nothing else does.
    plain = [j for j in named if normalise_name(names[j]) != "state"]
    has_value = bool(plain) or any(j in numeric or not numeric for j in named)
    ids = [j for j in numeric if plain and rank_tag_name(names[j]) and _are_ids(first.columns[j])]
    tags = sorted(texts + ids, key=lambda j: -rank_tag_name(names[j]))

    def values_beside(tag: int) -> list[int]:
        return chosen or plain or [j for j in numeric if j != tag] or named

    def is_tag(j: int) -> bool:
        codes = codes_in(first.columns[j])
        count = int(codes.max()) + 1
        rank = rank_tag_name(names[j])
        is_lone_value = has_value and len(set(numeric) - {j, *named}) == 0
        recurs = 2 * count <= len(codes)
        if (has_value and rank == 2) or (is_lone_value and rank and recurs and j not in ids):
            return True
        if count < 2 or not recurs or not values_beside(j):
            return False
        takes_turns = np.mean(np.diff(codes) != 0) > 0.9
        if (rank == 2 and len(values_beside(j)) == 1) or (takes_turns and (rank == 2 or plain)):
            return True
        return _times_recur(first, roles, codes, [first.columns[k] for k in tags])

    tag = given if given is not None else next(filter(is_tag, tags), None)
    if tag is None:
        return None
    if roles.time is None:
        if given is None and not codes_in(first.columns[tag]).any():
            return None
        raise InputError(
            f"{raw.source} holds several tags in column {names[tag]!r}, but no times to align "
            "them by; give --time_column, or leave that column out with --ignore."
        )
    if not (values := values_beside(tag)):
        raise InputError(f"{raw.source} has no numbers beside {names[tag]!r}; check --tag_column.")
    for j in numeric:
        if j not in (tag, *values) and not chosen and not _is_copy_or_id(first, j, values[0]):
            raw.notes.warn(
                "beside",
                f"{raw.source}: column {names[j]!r} is left out; to read it for each tag too, "
                f"give --signals={names[values[0]]},{names[j]}.",
            )
    return LongLayout(tag, values, qualities, unit, [j for j in tags if j != tag])


def codes_in(cells: pa.Array) -> Int64[np.ndarray, " rows"]:
    """Numbers the different cells in the order in which they first come."""
    return strip_cells(cells).dictionary_encode().indices.to_numpy().astype(np.int64)


def paired(
    left: Int64[np.ndarray, " rows"], right: Int64[np.ndarray, " rows"]
) -> Int64[np.ndarray, " rows"]:
    """Numbers the different pairs of codes in the order in which they first come."""
    pairs = pa.array(left * (right.max() + 1) + right)
    return pairs.dictionary_encode().indices.to_numpy().astype(np.int64)


def _kinds(first: RawBatch, columns: list[int]) -> tuple[list[int], list[int]]:
    """The columns with numbers, and those that are text in most rows."""
    rows = np.arange(0, len(first.positions), max(1, len(first.positions) // _JUDGED_CELLS))
    tallies = {j: parse_numbers(first.columns[j].take(rows), rows)[1] for j in columns}
    worded = [
        j for j in columns if tallies[j].text_count > max(tallies[j].number_count, 0.5 * len(rows))
    ]
    return [j for j in columns if tallies[j].number_count and j not in worded], worded


def _is_quality(raw: RawTable, first: RawBatch, column: int, has_value: bool) -> bool:
    name = raw.names[column]
    if name.isdigit():  # With no header, the codes must speak for themselves.
        codes = count_codes(first.columns[column][:_JUDGED_CELLS])
        return 0 < len(codes) <= 8 and max(codes, key=codes.__getitem__).lower() in ("192", "good")
    if not is_quality_name(name):
        return False
    return has_value or detect_quality_scheme(name, count_codes(first.columns[column])) is not None


def _are_ids(cells: pa.Array) -> bool:
    numbers, _ = parse_numbers(cells, np.arange(len(cells)))
    is_whole = np.nan_to_num(numbers) == np.rint(np.nan_to_num(numbers))
    return bool(is_whole.all() and 2 * len(np.unique(numbers)) <= len(numbers))


def _is_copy_or_id(first: RawBatch, column: int, value: int) -> bool:
    return first.columns[column].equals(first.columns[value]) or _are_ids(first.columns[column])


def _times_recur(
    first: RawBatch, roles: Roles, codes: Int64[np.ndarray, " rows"], keys: list[pa.Array]
) -> bool:
    """Whether the tags cover the same period, which the states of one machine do not."""
    if roles.time is None:
        return False
    times = likeliest_times(first, roles.time)
    moments = np.unique(times, return_inverse=True)[1]
    if 4 * (moments.max() + 1) <= 3 * len(times):
        with_all_keys = moments
        for cells in keys:
            with_all_keys = paired(with_all_keys, codes_in(cells))
        splits = paired(moments, codes).max() + 1 >= 1.25 * (moments.max() + 1)
        return bool(splits and with_all_keys.max() + 1 >= 0.9 * len(times))
    # Else one tag may follow another, each from the beginning.
    advances, changes = np.sign(np.diff(moments)), np.diff(codes) != 0
    if changes.sum() != codes.max():
        return False
    direction = advances[~changes].mean()
    return bool(abs(direction) > 0.9 and np.mean(advances[changes] * direction < 0) > 0.5)
