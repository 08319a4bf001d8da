"""Assigns each column its role: time, label, asset, candidate signal, or ignored with a reason."""

import dataclasses
import re

import numpy as np
import pyarrow as pa

from zoo.errors import InputError
from zoo.readers.tables.arrays import is_text
from zoo.readers.tables.columns import quality, vocabulary
from zoo.readers.tables.columns.adjacent_tables import find_adjacent_columns
from zoo.readers.tables.columns.assets import select_commonest_asset
from zoo.readers.tables.columns.numbers import MAX_STATUS_WORDS, ColumnStats, parse_numbers
from zoo.readers.tables.columns.preview import Preview
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.readers.tables.time.date_order import DateOrderCheck
from zoo.readers.tables.time.time_columns import TimeColumns, find_time
from zoo.readers.tables.time.timestamps import looks_like_time_of_day, looks_like_timestamp
from zoo.utils.text import find_name, quote

# A DataFrame with fewer rows is never taken to have a row counter, so that each of a series of
# small live frames gives the same signals.
MIN_TYPED_COUNTER_ROWS = 32
_SECOND_TIME = "a second time"


@dataclasses.dataclass(frozen=True)
class Roles:
    """The roles of a table's columns, by index.

    Attributes:
      time: The columns that hold the time, if any.
      label: The column of ground truth, if any.
      candidates: The columns that become signals if their cells turn out to be numbers.
      ignored: The columns that are left out, each with the reason.
      qualities: For a candidate with a quality column: that column, its scheme and the good codes.
      unit_suffixes: For a candidate with cells like `12.5 kW`: the unit.
      asset: The column of asset names, if any.
    """

    time: TimeColumns | None
    label: int | None
    candidates: tuple[int, ...]
    ignored: dict[int, str]
    qualities: dict[int, tuple[int, str, tuple[str, ...]]] = dataclasses.field(default_factory=dict)
    unit_suffixes: dict[int, str] = dataclasses.field(default_factory=dict)
    asset: int | None = None


def assign_roles(raw: RawTable, first: RawBatch, options: TableOptions) -> Roles:
    """Assigns the roles that wide and long format have in common.

    Args:
      raw: The table.
      first: Its first batch.
      options: The user's overrides. A name in `signals` or `ignore` need not be a column yet, since
        in long format it may be a tag.

    Raises:
      InputError: An option names an absent column, or gives one column two roles.
    """
    names, preview = raw.names, Preview(raw, first)
    chosen = {j for name in options.signals if (j := find_name(names, name)) is not None}
    unwanted = (find_name(names, name) for name in options.ignore)
    ignored = {j: "left out by --ignore" for j in unwanted if j is not None}
    asset, tag = _find_asset_column(raw, options), find_name(names, options.tag_column or "")
    free = [j for j in range(len(names)) if j not in ignored and j not in (asset, tag)]

    truths = {j: name for j in free if (name := vocabulary.match_truth_name(names[j]))}
    label = next((j for name in vocabulary.LABEL_NAMES for j in truths if truths[j] == name), None)
    label = raw.find(options.label_column, "label_column") if options.label_column else label
    ignored |= {j: "ground truth" for j in truths if j != label}

    undecided = [j for j in free if j not in ignored and j not in chosen and j != label]
    time = find_time(preview, undecided, options.time_column)
    taken = {label, *(time.columns if time else ())}
    for j in sorted(chosen.intersection([*taken, *ignored])):
        role = ignored.get(j, "ground truth" if j == label else "the time")
        raise InputError(f"{raw.source}: column {names[j]!r} is {role}; take it out of --signals.")
    undecided = [j for j in undecided if j not in taken]

    adjacent = find_adjacent_columns(preview, time, undecided, options)
    ignored |= dict.fromkeys(adjacent, "in another table, beside the one that is read")
    # A row counter may run through the whole fleet, or through each asset.
    batches = [first] if asset is None else [first, select_commonest_asset(first, asset)]
    for j in [j for j in undecided if j not in ignored]:
        name = names[j]
        if j in preview.dated:
            ignored[j] = _SECOND_TIME
        elif vocabulary.is_time_name(name) and name.casefold() != "ts":  # Ts may be a temperature.
            ignored[j] = _SECOND_TIME if time else "a time with no date; rows keep their order"
        elif vocabulary.is_counter_name(name) and any(_counts_rows(b.columns[j]) for b in batches):
            ignored[j] = "a row counter"
    if time:
        time = _collect_date_evidence(preview, time, undecided, ignored, options.dayfirst)
    candidates = tuple(j for j in free if j not in taken and j not in ignored)
    suffixes = {j: unit for j in candidates if (unit := _find_unit_suffix(preview.samples[j]))}
    return Roles(time, label, candidates, ignored, unit_suffixes=suffixes, asset=asset)


def select_wide_columns(
    raw: RawTable, first: RawBatch, roles: Roles, options: TableOptions
) -> Roles:
    """Completes the roles of a table that has a column for each signal.

    Quality columns are paired with their signals, and --signals narrows the candidates.

    Args:
      raw: The table.
      first: Its first batch.
      roles: The result of `assign_roles`.
      options: The user's overrides.

    Raises:
      InputError: `options.signals` or `options.ignore` names an absent column.
    """
    for name in options.ignore:
        raw.find(name, "ignore")
    chosen = dict.fromkeys(raw.find(name, "signals") for name in options.signals)
    ignored, qualities, candidates = dict(roles.ignored), {}, set(roles.candidates)
    for j in roles.candidates:
        follows_signal = j - 1 in candidates and j - 1 not in ignored and j not in chosen
        if not follows_signal or not _names_quality(raw.names, j, len(candidates) == 2):
            continue
        # `Power quality` may be a signal, and `Status` a machine's state, so the codes must agree.
        name, good = raw.names[j], options.good_quality
        codes = quality.count_codes(first.columns[j])
        is_status = "status" in vocabulary.normalise_name(name)
        if is_status and not {"good", "192"} & set(map(vocabulary.normalise_name, codes)):
            continue
        scheme = quality.detect_quality_scheme(name, codes, good)
        if not scheme and not is_status and vocabulary.is_value_name(raw.names[j - 1]):
            good = quality.guess_good_codes(raw, j, codes)
            scheme = quality.detect_quality_scheme(name, codes, good)
        if scheme and len(codes) <= 16:
            qualities[j - 1], ignored[j] = (j, scheme, good), f"the quality of {raw.names[j - 1]!r}"
    kept = chosen or dict.fromkeys(j for j in roles.candidates if j not in ignored)
    ignored = {j: "not among --signals" for j in candidates if j not in kept} | ignored
    names = [raw.names[j] for j in kept]
    if 2 * sum(looks_like_timestamp(n) or looks_like_time_of_day(n) for n in names) > len(kept):
        message = "has times for names, which are read as signals; write one row a moment."
        raw.notes.warn("transposed", f"{raw.source} {message}")
    return dataclasses.replace(roles, candidates=tuple(kept), ignored=ignored, qualities=qualities)


def explain_non_signal(stats: ColumnStats, is_typed: bool) -> str | None:
    """Returns why a candidate column is not a signal, or None if it is one.

    Args:
      stats: The statistics of the whole column.
      is_typed: Whether the source gave it a numeric type, which makes it a signal even if empty.
    """
    if is_typed:
        return None
    if not stats.number_count and not stats.text_count:
        return "empty"
    # A sensor may be down most of the time, but it then repeats only a few status words.
    is_prose = stats.text_count > stats.number_count and len(stats.text_examples) > MAX_STATUS_WORDS
    is_signal = stats.number_count and not is_prose
    return None if is_signal else f"text, such as {quote(stats.text_examples[0])}"


def _find_asset_column(raw: RawTable, options: TableOptions) -> int | None:
    if not options.asset_column:
        return None
    asset = raw.find(options.asset_column, "asset_column")
    for flag in ("signals", "ignore", "time_column", "label_column", "tag_column"):
        given = getattr(options, flag) or ()
        names = [given] if isinstance(given, str) else given
        if any(find_name(raw.names, name) == asset for name in names):
            problem = f"{raw.source}: column {raw.names[asset]!r} names the assets"
            raise InputError(f"{problem}; take it out of --{flag}.")
    return asset


def _counts_rows(cells: pa.Array) -> bool:
    """Returns whether the cells are whole numbers that mostly step by one, as a meter's may too."""
    if len(cells) < (2 if is_text(cells) else MIN_TYPED_COUNTER_ROWS):
        return False
    present, _ = parse_numbers(cells.drop_null())
    numbers = present[np.isfinite(present)]
    if len(numbers) < max(2, 0.9 * len(present)) or (numbers != np.rint(numbers)).any():
        return False
    return any(np.mean(np.abs(np.diff(run)) == 1) >= 0.8 for run in (numbers, np.sort(numbers)))


def _collect_date_evidence(
    preview: Preview,
    time: TimeColumns,
    columns: list[int],
    ignored: dict[int, str],
    dayfirst: bool | None,
) -> TimeColumns:
    """Adds copies of the time to `ignored`, and returns `time` with the favoured date orders."""
    raw, check, favoured = preview.raw, DateOrderCheck(preview.batch, time), set()
    for j in columns:
        part, sample = vocabulary.match_date_part(raw.names[j]), preview.samples[j]
        if part and j not in ignored and check.repeats_part(j, part):
            ignored[j] = "a part of the time"
        is_large = len(set(sample)) > 2 and re.match(r"\d{5}|\d[.,]\d+e", sample[0].lower())
        may_be_copy = ignored[j] == _SECOND_TIME if j in ignored else is_large
        if may_be_copy and (orders := check.match_copy(j)):
            ignored[j] = _SECOND_TIME
            favoured |= orders if len(orders & {"dmy", "mdy"}) == 1 else set()
    file_name = re.split(r"[/\\]", raw.files[0] if raw.files else raw.source)[-1]
    favoured = favoured or check.match_text(f"{raw.heading} {raw.names[time.column]} {file_name}")
    if not favoured and dayfirst is None and (favoured := check.match_consecutive_days()):
        message = "the dates are read as days of one month; if they are months, give --dayfirst."
        raw.notes.warn("days", f"{raw.source}: {message}")
    if any(re.fullmatch(r"\d[.,]\d{1,5}E\+\d+", cell) for cell in preview.samples[time.column]):
        message = "a spreadsheet has rounded the times to a few digits; give the file it imported."
        raw.notes.warn("rounded", f"{raw.source}: {message}")
    return time._replace(favoured_orders=frozenset(favoured))


def _find_unit_suffix(cells: list[str]) -> str | None:
    """Returns the unit if most cells are like `12.5 kW`, and all in that one unit."""
    units = [m[1] for cell in cells if (m := re.fullmatch(r"[-+]?[\d.,]*\d ?(.{0,12})", cell))]
    is_uniform = len(set(units)) == 1 and 2 * len(units) > len(cells) and units[0] != "-"
    return units[0] if is_uniform and vocabulary.looks_like_unit(units[0]) else None


def _names_quality(names: tuple[str, ...], column: int, is_only_pair: bool) -> bool:
    """Returns whether a name is like `Flow quality` after `Flow`, or an unambiguous `Quality`."""
    signal, name = (re.sub(r" \(\d+\)$", "", names[j]) for j in (column - 1, column))
    if vocabulary.is_quality_name(name):
        return is_only_pair or name != names[column] or f"{name} (2)" in names
    stem, _, last = vocabulary.normalise_name(name).rpartition(" ")
    follows_its_signal = bool(stem) and vocabulary.normalise_name(signal).startswith(stem)
    return follows_its_signal and vocabulary.is_quality_name(last)
