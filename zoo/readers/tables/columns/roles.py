"""Says what each column is for: time, ground truth, signal or nothing."""

import dataclasses
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zoo.errors import InputError
from zoo.readers.tables.columns.adjacent_tables import second_table_start
from zoo.readers.tables.columns.assets import of_one_asset
from zoo.readers.tables.columns.numbers import MOST_STATUS_WORDS, ColumnStats, parse_numbers
from zoo.readers.tables.columns.quality import assumed_good, count_codes, detect_quality_scheme
from zoo.readers.tables.columns.vocabulary import (
    LABEL_NAMES,
    date_part,
    is_counter_name,
    is_quality_name,
    is_time_name,
    is_value_name,
    looks_like_unit,
    match_truth_name,
    normalise_name,
)
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable, is_text
from zoo.readers.tables.time.date_order import DateOrderCheck
from zoo.readers.tables.time.time_columns import CellSamples, find_time, holds_moments, sample
from zoo.readers.tables.time.time_source import TimeColumns
from zoo.readers.tables.time.timestamps import looks_like_time_of_day, looks_like_timestamp
from zoo.utils.text import find_name, quote

# A frame of a few live rows must give the same signals as the next one.
FEWEST_COUNTED_TYPED_ROWS = 32
_SECOND_TIME = "a second time"


@dataclasses.dataclass(frozen=True)
class Roles:
    """Columns by number. A candidate becomes a signal if its cells turn out to be numbers.

    `qualities` gives a candidate's quality column, its scheme and good codes. `suffixes` gives
    the unit that is written in each of its cells.
    """

    time: TimeColumns | None
    label: int | None
    candidates: tuple[int, ...]
    ignored: dict[int, str]
    qualities: dict[int, tuple[int, str, tuple[str, ...]]] = dataclasses.field(default_factory=dict)
    unit_suffixes: dict[int, str] = dataclasses.field(default_factory=dict)
    asset: int | None = None


def assign_roles(raw: RawTable, first: RawBatch, options: TableOptions) -> Roles:
    """Roles by the options, the names and the first rows, before --signals narrows them."""
    chosen = {find_name(raw.names, name) for name in options.signals}
    unwanted = (find_name(raw.names, name) for name in options.ignore)  # Others may be tags.
    ignored = {j: "left out by --ignore" for j in unwanted if j is not None}
    asset = _asset_column(raw, options)
    free = [j for j in range(len(raw.names)) if j not in ignored and j != asset]
    free = [j for j in free if j != find_name(raw.names, options.tag_column or "")]
    label: int | None
    if options.label_column:
        label = raw.find(options.label_column, "label_column")
    else:
        found = (j for name in LABEL_NAMES for j in free if match_truth_name(raw.names[j]) == name)
        label = next(found, None)
    free = [j for j in free if j != label]
    ignored |= {j: "ground truth" for j in free if match_truth_name(raw.names[j])}

    samples = {j: sample(first.columns[j]) for j in range(len(raw.names))}
    open_columns = [j for j in free if j not in ignored and j not in chosen]
    time = find_time(raw, first, samples, open_columns, options)
    taken = {label, *(time.columns if time else ())}
    for j in sorted(j for j in chosen if j is not None and (j in taken or j in ignored)):
        role = ignored.get(j, "ground truth" if j == label else "the time")
        raise InputError(
            f"{raw.source}: column {raw.names[j]!r} is {role}; take it out of --signals."
        )
    open_columns = [j for j in open_columns if j not in taken]
    ignored |= _other_tables(raw, first, samples, time, open_columns, options)
    # A counter may run through the whole fleet, or through each asset.
    for rows in [first] if asset is None else [first, of_one_asset(first, asset)]:
        for j in open_columns:
            if j not in ignored and (reason := _reason_at_sight(raw, rows, samples, j, bool(time))):
                ignored[j] = reason
    if time:
        time = _with_evidence(raw, first, samples, time, open_columns, ignored, options)
    candidates = [j for j in free if j not in taken and j not in ignored]
    suffixes = {j: unit for j in candidates if (unit := _unit_in_cells(samples[j]))}
    return Roles(time, label, tuple(candidates), ignored, unit_suffixes=suffixes, asset=asset)


def _asset_column(raw: RawTable, options: TableOptions) -> int | None:
    if not options.asset_column:
        return None
    asset = raw.find(options.asset_column, "asset_column")
    for flag in ("signals", "ignore", "time_column", "label_column", "tag_column"):
        given = getattr(options, flag) or ()
        if asset in (
            find_name(raw.names, n) for n in ([given] if isinstance(given, str) else given)
        ):
            raise InputError(
                f"{raw.source}: column {raw.names[asset]!r} names the assets; take it out of "
                f"--{flag}."
            )
    return asset


def _unit_in_cells(cells: list[str]) -> str | None:
    """The unit, if all the readings are written like `12.5 kW`."""
    readings = [re.fullmatch(r"([-+]?[\d.,]*\d) ?(.{0,12})", cell) for cell in cells]
    units = {found[2] for found in readings if found}
    is_usual = len(units) == 1 and 2 * sum(map(bool, readings)) > len(cells)
    return min(units) if is_usual and looks_like_unit(min(units)) and min(units) != "-" else None


def select_wide_columns(
    raw: RawTable, first: RawBatch, roles: Roles, options: TableOptions
) -> Roles:
    """The roles in a table with a column for each signal."""
    for name in options.ignore:
        raw.find(name, "ignore")
    chosen = dict.fromkeys(raw.find(name, "signals") for name in options.signals)
    ignored, qualities, candidates = dict(roles.ignored), {}, set(roles.candidates)
    for j in roles.candidates:
        is_beside = j - 1 in candidates and j - 1 not in ignored and j not in chosen
        if is_beside and _names_quality_of(raw, j, len(candidates) == 2):
            codes = count_codes(first.columns[j])
            good = options.good_quality
            if not detect_quality_scheme(raw.names[j], codes, good) and is_value_name(
                raw.names[j - 1]
            ):
                good = (
                    assumed_good(raw, j, codes)
                    if "status" not in normalise_name(raw.names[j])
                    else ()
                )
            scheme = detect_quality_scheme(raw.names[j], codes, good)
            # `Power quality` may be a signal, and `Status` a machine's state.
            is_status = "status" in normalise_name(raw.names[j])
            is_coded = scheme and (
                not is_status or {"good", "192"} & set(map(normalise_name, codes))
            )
            if scheme and is_coded and len(codes) <= 16:
                qualities[j - 1] = j, scheme, good
                ignored[j] = f"the quality of {raw.names[j - 1]!r}"
    if chosen:
        others = (j for j in roles.candidates if j not in chosen and j not in ignored)
        ignored |= dict.fromkeys(others, "not among --signals")
    kept = tuple(chosen or (j for j in roles.candidates if j not in ignored))
    timed = [
        j
        for j in kept
        if looks_like_timestamp(raw.names[j]) or looks_like_time_of_day(raw.names[j])
    ]
    if 2 * len(timed) > len(kept):
        message = "has times for names, which are read as signals; write one row a moment."
        raw.notes.warn("sideways", f"{raw.source} {message}")
    return dataclasses.replace(roles, candidates=kept, ignored=ignored, qualities=qualities)


def _names_quality_of(raw: RawTable, column: int, is_alone: bool) -> bool:
    """True of `Flow quality` after `Flow`, and of a bare `Quality` that can mean nothing else."""
    signal, name = (re.sub(r" \(\d+\)$", "", raw.names[j]) for j in (column - 1, column))
    if is_quality_name(name):
        return is_alone or name != raw.names[column] or f"{name} (2)" in raw.names
    stem, _, last = normalise_name(name).rpartition(" ")
    return bool(stem) and normalise_name(signal).startswith(stem) and is_quality_name(last)


def explain_non_signal(tally: ColumnStats, is_typed: bool) -> str | None:
    """Why a whole column is no signal, if it is none."""
    if is_typed:
        return None
    if not tally.number_count and not tally.text_count:
        return "empty"
    # A sensor may be down most of the time, but it then repeats a few status words.
    is_prose = (
        tally.text_count > tally.number_count and len(tally.text_examples) > MOST_STATUS_WORDS
    )
    return (
        f"text, such as {quote(tally.text_examples[0])}"
        if is_prose or not tally.number_count
        else None
    )


def _other_tables(
    raw: RawTable,
    first: RawBatch,
    samples: CellSamples,
    time: TimeColumns | None,
    columns: list[int],
    options: TableOptions,
) -> dict[int, str]:
    """The columns that are not in the table which holds the time."""
    start, end = 0, second_table_start(raw, first, samples, time)
    if time and options.time_column:  # It may name the time of a later table.
        earliest = find_time(raw, first, samples, columns, TableOptions())
        if earliest and second_table_start(raw, first, samples, earliest) <= time.column:
            start = time.column
    beside = [j for j in columns if not start <= j < end]
    if end < len(raw.names) and not start and not options.signals:
        raw.notes.warn(
            "beside",
            f"{raw.source}: a second table, from column {raw.names[end]!r} on, is left out; "
            "to read it instead, give its --time_column.",
        )
    for name in options.signals:
        if time and (j := find_name(raw.names, name)) is not None and not start <= j < end:
            raise InputError(
                f"{raw.source}: column {name!r} is in another table than the times in "
                f"{raw.names[time.column]!r}; give its own with --time_column."
            )
    filled = [j for j in beside if samples[j] or raw.names[j] != f"Unnamed: {j}"]
    return dict.fromkeys(filled, "in another table, beside the one that is read")


def _with_evidence(
    raw: RawTable,
    first: RawBatch,
    samples: CellSamples,
    time: TimeColumns,
    columns: list[int],
    ignored: dict[int, str],
    options: TableOptions,
) -> TimeColumns:
    """Leaves out copies of the time, and lets them and the heading speak on the order of dates."""
    witness, favoured = DateOrderCheck(first, time), set()
    for j in columns:
        part = date_part(raw.names[j])
        if part and j not in ignored and witness.has_part_in(j, part):
            ignored[j] = "a part of the time"
        is_known = ignored.get(j) == _SECOND_TIME
        is_large = len(set(samples[j])) > 2 and re.match(r"\d{5}|\d[.,]\d+e", samples[j][0].lower())
        if is_known or (is_large and j not in ignored):
            orders = witness.orders_copied_by(j)
            if orders:
                ignored[j] = _SECOND_TIME
            if len(orders & {"dmy", "mdy"}) == 1:
                favoured |= orders
    heading = f"{raw.heading} {raw.names[time.column]}"
    file_name = re.split(r"[/\\]", raw.parts[0] if raw.parts else raw.source)[-1]
    favoured = favoured or witness.orders_named_in(f"{heading} {file_name}")
    if not favoured and options.dayfirst is None and (favoured := witness.orders_of_days()):
        message = "the dates are read as days of one month; if they are months, give --dayfirst."
        raw.notes.warn("days", f"{raw.source}: {message}")
    is_rounded = any(re.fullmatch(r"\d[.,]\d{1,5}E\+\d+", cell) for cell in samples[time.column])
    if is_rounded:
        message = "a spreadsheet has rounded the times to a few digits; give the file it imported."
        raw.notes.warn("rounded", f"{raw.source}: {message}")
    return time._replace(favoured=frozenset(favoured))


def _reason_at_sight(
    raw: RawTable, first: RawBatch, samples: CellSamples, column: int, has_time: bool
) -> str | None:
    name, cells = raw.names[column], first.columns[column]
    if holds_moments(cells, samples[column]):
        return _SECOND_TIME
    if is_time_name(name) and name.casefold() != "ts":  # Ts is also a temperature.
        return _SECOND_TIME if has_time else "a time with no date; rows keep their order"
    if is_counter_name(name) and _counts_rows(cells):
        return "a row counter"
    return None


def _counts_rows(cells: pa.Array) -> bool:
    """Whole numbers that mostly step by one. Only the name tells this from a meter."""
    if len(cells) < (2 if is_text(cells) else FEWEST_COUNTED_TYPED_ROWS):
        return False
    present = pc.drop_null(cells)
    numbers, _ = parse_numbers(present, np.arange(len(present)))
    numbers = numbers[np.isfinite(numbers)]
    if len(numbers) < max(2, 0.9 * len(present)) or (numbers != np.rint(numbers)).any():
        return False
    return any(np.mean(np.abs(np.diff(run)) == 1) >= 0.8 for run in (numbers, np.sort(numbers)))
