"""Finds the columns of a second table that stands beside the one that is read."""

import re

import numpy as np

from zoo.errors import InputError
from zoo.readers.tables.arrays import is_blank, is_mostly, strip_cells
from zoo.readers.tables.columns.numbers import looks_like_number
from zoo.readers.tables.columns.preview import Preview
from zoo.readers.tables.columns.vocabulary import is_time_name, mentions_time
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.time.date_order import DateOrderCheck
from zoo.readers.tables.time.time_columns import TimeColumns, find_time
from zoo.utils.text import find_name


def find_adjacent_columns(
    preview: Preview, time: TimeColumns | None, columns: list[int], options: TableOptions
) -> list[int]:
    """Returns those of `columns` that are outside the table that holds the time, with a warning.

    Raises:
      InputError: `options.signals` names such a column.
    """
    raw, names = preview.raw, preview.names
    start, end = 0, _find_next_table(preview, time)
    if time and options.time_column:  # The user may have named the time of a later table.
        earliest = find_time(preview, columns, None)
        if earliest and _find_next_table(preview, earliest) <= time.column:
            start = time.column
    if end < len(names) and not start and not options.signals:
        problem = f"{raw.source}: a second table, from column {names[end]!r} on, is left out"
        raw.notes.warn("beside", f"{problem}; to read it instead, give its --time_column.")
    for name in options.signals:
        if time and (j := find_name(names, name)) is not None and not start <= j < end:
            raise InputError(
                f"{raw.source}: column {name!r} is in another table than the times in "
                f"{names[time.column]!r}; give its own with --time_column."
            )
    return [j for j in columns if not start <= j < end and not preview.is_spacer(j)]


def _find_next_table(preview: Preview, time: TimeColumns | None) -> int:
    """Returns the first column of the next table to the right of `time`, else the width."""
    names, samples, width = preview.names, preview.samples, len(preview.names)
    after_time = range(max(time.columns) + 1 if time else 0, width)
    first_signal = next((j for j in after_time if not preview.is_spacer(j)), width)
    dated = {j for j in preview.dated if j > first_signal}
    for j in range(first_signal + 2, width):
        if preview.is_spacer(j - 1) and not preview.is_spacer(j):
            has_time = bool({j, j + 1} & dated) or is_time_name(names[j].removesuffix(" (2)"))
            if has_time or names[j] == f"{names[0]} (2)" or _is_list_of_captions(preview, j):
                return j
    if not time or not dated or time.date_parts:
        return width

    # Trend views write each signal beside its own times, with no blank column between them.
    period = min(dated) - time.column
    repeats = range(min(dated), width - preview.is_spacer(width - 1), period)
    is_regular = all(j in dated or not samples[j] for j in repeats) and repeats[-1] < width - 1
    if is_regular and all(mentions_time(names[j]) or "Unnamed" in names[j] for j in repeats):
        cells, check = preview.batch.columns, DateOrderCheck(preview.batch, time)
        for j in repeats:
            is_renamed = _get_last_word(names[j]) != _get_last_word(names[time.column])
            is_equal = strip_cells(cells[j]).equals(strip_cells(cells[time.column]))
            if samples[j] and not is_equal and not (is_renamed and check.match_copy(j)):
                return j
    return width


def _get_last_word(name: str) -> list[str]:
    """Returns what `A Time` and `B Time` share, and `Time` and `Time UTC` do not."""
    return re.findall(r"[^\W\d_]+", name.casefold())[-1:]


def _is_list_of_captions(preview: Preview, column: int) -> bool:
    """Returns whether a column has only a few texts at the top, as totals beside the data do."""
    filled = np.flatnonzero(~is_blank(preview.batch.columns[column]))
    is_short = len(filled) and 2 * filled[-1] < preview.batch.num_rows
    return bool(is_short and not is_mostly(looks_like_number, preview.samples[column]))
