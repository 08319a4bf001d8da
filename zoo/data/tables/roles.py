"""Says what each column is for: time, ground truth, signal or nothing."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zoo.data.tables.clock import TimeSource
from zoo.data.tables.numbers import MOST_STATUS_WORDS, Tally, looks_like_number, parse_numbers
from zoo.data.tables.options import TableOptions
from zoo.data.tables.raw import Batch, RawTable, is_text, quote, trimmed
from zoo.data.tables.timestamps import looks_like_clock, looks_like_moment, numeric_time_unit
from zoo.data.tables.vocabulary import LABEL_NAMES, is_counter_name, is_time_name, truth_name
from zoo.errors import InputError

# A frame of a few live rows must give the same signals as the next one.
FEWEST_COUNTED_TYPED_ROWS = 32
_SAMPLE_CELLS = 24


@dataclasses.dataclass(frozen=True)
class Roles:
    """Columns by number. A candidate becomes a signal if its cells turn out to be numbers."""

    time: TimeSource | None
    label: int | None
    candidates: tuple[int, ...]
    ignored: dict[int, str]


def assign_roles(raw: RawTable, first: Batch, options: TableOptions) -> Roles:
    """Roles by the options, the names and the first rows."""
    chosen = [raw.find(name, "signals") for name in options.signals]
    ignored = {raw.find(name, "ignore"): "left out by --ignore" for name in options.ignore}
    free = [j for j in range(len(raw.names)) if j not in ignored]
    label: int | None
    if options.label_column:
        label = raw.find(options.label_column, "label_column")
    else:
        found = (j for name in LABEL_NAMES for j in free if truth_name(raw.names[j]) == name)
        label = next(found, None)
    free = [j for j in free if j != label]
    ignored |= {j: "ground truth" for j in free if truth_name(raw.names[j])}

    samples = {j: _sample(first.columns[j]) for j in range(len(raw.names))}
    open_columns = [j for j in free if j not in ignored and j not in chosen]
    time = _find_time(raw, first, samples, open_columns, options)
    taken = {label, *(time[:2] if time else ())}
    for j in chosen:
        if j in taken or j in ignored:
            role = ignored.get(j, "ground truth" if j == label else "the time")
            raise InputError(
                f"{raw.source}: column {raw.names[j]!r} is {role}; take it out of --signals."
            )
    beside = _second_table_start(raw, samples, time)
    for j in open_columns:
        reason = _reason_at_sight(raw.names[j], first.columns[j], samples[j], time is not None)
        if j >= beside:
            reason = "in a second table, which has its own times"
        if j not in taken and (reason or chosen):
            ignored[j] = reason or "not among --signals"
    candidates = chosen or [j for j in open_columns if j not in taken and j not in ignored]
    return Roles(time, label, tuple(dict.fromkeys(candidates)), ignored)


def reason_against(tally: Tally, is_typed: bool) -> str | None:
    """Why a whole column is no signal, if it is none."""
    if is_typed:
        return None
    if not tally.numbers and not tally.texts:
        return "empty"
    # A sensor may be down most of the time, but it then repeats a few status words.
    is_prose = tally.texts > tally.numbers and len(tally.words) > MOST_STATUS_WORDS
    return f"text, such as {quote(tally.words[0])}" if is_prose or not tally.numbers else None


def time_source_at(first: Batch, column: int) -> TimeSource:
    """A column taken as the time. Numbers that are no recent moment count seconds from 1970."""
    sample = _sample(first.columns[column])
    is_numeric = _mostly(looks_like_number, sample)
    return TimeSource(column, unit=(_numeric_unit(sample) or "s") if is_numeric else None)


def _sample(cells: pa.Array) -> list[str]:
    present = cells.drop_null()
    spread = present.take(np.arange(0, len(present), max(1, len(present) // _SAMPLE_CELLS)))
    return [cell for cell in trimmed(spread).to_pylist() if cell]


def _mostly(test: Callable[[str], bool], sample: list[str]) -> bool:
    return 2 * sum(map(test, sample)) >= len(sample) > 0


def _numeric_unit(sample: list[str]) -> str | None:
    """The unit in which nearly all of these numbers are recent moments."""
    numbers, _ = parse_numbers(pa.array(sample, pa.string()), np.arange(len(sample)))
    units = [numeric_time_unit(float(number)) for number in numbers]
    best = max(units, key=units.count, default=None)
    # Elapsed seconds pass through the range of Excel's dates, but do not stay in it.
    return best if units.count(best) >= 0.9 * len(units) else None


def _find_time(
    raw: RawTable,
    first: Batch,
    samples: dict[int, list[str]],
    columns: list[int],
    options: TableOptions,
) -> TimeSource | None:
    clocks = [j for j in columns if _mostly(looks_like_clock, samples[j])]
    dates = [
        j
        for j in columns
        if pa.types.is_timestamp(first.columns[j].type) or _mostly(looks_like_moment, samples[j])
    ]

    def source(j: int) -> TimeSource:
        unit = time_source_at(first, j).unit
        has_clock = any(":" in cell and "00:00:00" not in cell for cell in samples[j])
        others = [k for k in clocks if k != j and (is_time_name(raw.names[k]) or k == j + 1)]
        joins = others and not has_clock and unit in (None, "digits")
        return TimeSource(j, others[0] if joins else None, unit)

    if options.time_column:
        j = raw.find(options.time_column, "time_column")
        return source(dates[0] if j in clocks and j not in dates and dates else j)
    named = [j for j in columns if is_time_name(raw.names[j])]
    dates = [j for j in dates if j not in clocks] or [j for j in dates if j in named]
    if dates:
        return source(next((j for j in dates if j == 0 or j in named), dates[0]))
    for j in named:
        is_numeric = _mostly(looks_like_number, samples[j])
        # Text under the name of a time is taken as one, so that an unknown format is an error.
        if _numeric_unit(samples[j]) if is_numeric else samples[j] and j not in clocks:
            return source(j)
    return None


def _second_table_start(
    raw: RawTable, samples: dict[int, list[str]], time: TimeSource | None
) -> int:
    """The first column of dates that stands past a blank column, else the table's width."""
    for j in range(time.column + 3 if time else len(samples), len(samples)):
        follows_gap = raw.names[j - 1] == f"Unnamed: {j - 1}" and not samples[j - 1]
        if follows_gap and _mostly(looks_like_moment, samples[j]):
            return j
    return len(samples)


def _reason_at_sight(name: str, cells: pa.Array, sample: list[str], has_time: bool) -> str | None:
    if pa.types.is_timestamp(cells.type) or _mostly(looks_like_moment, sample):
        return "a second time"
    if is_time_name(name) and name.casefold() != "ts":  # Ts is also a temperature.
        if not has_time:
            return "a time with no date; rows keep their order"
        return "a second time"
    if is_counter_name(name) and _counts_rows(cells):
        return "a row counter"
    return None


def _counts_rows(cells: pa.Array) -> bool:
    """Whole numbers that mostly step by one. Only the name tells this from a meter."""
    if len(cells) < (2 if is_text(cells) else FEWEST_COUNTED_TYPED_ROWS):
        return False
    present = pc.drop_null(cells)
    numbers, _ = parse_numbers(present, np.arange(len(present)))
    if len(numbers) < 2 or not (np.isfinite(numbers) & (numbers == np.rint(numbers))).all():
        return False
    return any(np.mean(np.abs(np.diff(run)) == 1) >= 0.8 for run in (numbers, np.sort(numbers)))
