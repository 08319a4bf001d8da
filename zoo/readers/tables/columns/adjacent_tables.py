"""Finds a second table that stands beside the first."""

import re

import numpy as np

from zoo.readers.tables.columns.numbers import looks_like_number
from zoo.readers.tables.columns.vocabulary import is_time_name, mentions_time
from zoo.readers.tables.raw import RawBatch, RawTable, strip_cells
from zoo.readers.tables.time.date_order import DateOrderCheck
from zoo.readers.tables.time.time_columns import CellSamples, holds_moments, mostly
from zoo.readers.tables.time.time_source import TimeColumns


def second_table_start(
    raw: RawTable, first: RawBatch, samples: CellSamples, time: TimeColumns | None
) -> int:
    """The first column of a table that stands beside the first one, else the table's width."""
    width, names = len(raw.names), raw.names
    start = max(time.columns) if time else 0
    is_gap = [names[j] == f"Unnamed: {j}" and not samples[j] for j in range(width)]
    opening = next((j for j in range(start + bool(time), width) if not is_gap[j]), width)
    dated = {j for j in range(opening + 1, width) if holds_moments(first.columns[j], samples[j])}
    for j in range(opening + 2, width):
        if is_gap[j - 1] and not is_gap[j]:
            has_time = bool({j, j + 1} & dated) or is_time_name(names[j].removesuffix(" (2)"))
            if has_time or names[j] == f"{names[0]} (2)" or _is_short_list(first, samples, j):
                return j
    # Trend views write each signal beside its own times, with no gap.
    if time and dated and (period := min(dated) - time.column) and not time.fields:
        repeats = range(time.column + period, width - is_gap[-1], period)
        is_regular = all(j in dated or not samples[j] for j in repeats) and repeats[-1] < width - 1
        if is_regular and all(mentions_time(names[j]) or "Unnamed" in names[j] for j in repeats):
            witness, own = DateOrderCheck(first, time), strip_cells(first.columns[time.column])
            for j in repeats:
                cells = strip_cells(first.columns[j])
                is_renamed = _stem(names[j]) != _stem(names[time.column])
                is_copy = cells.equals(own) or (is_renamed and witness.orders_copied_by(j))
                if samples[j] and not is_copy:
                    return j
    return width


def _stem(name: str) -> str:
    """The last word, which `A Time` and `B Time` share, and `Time` and `Time UTC` do not."""
    return "".join(re.findall(r"[^\W\d_]+", name.casefold())[-1:])


def _is_short_list(first: RawBatch, samples: CellSamples, column: int) -> bool:
    """True of a few captions at the top, as of totals beside the data."""
    filled = np.flatnonzero(strip_cells(first.columns[column]).to_numpy(zero_copy_only=False) != "")
    is_short = len(filled) and 2 * filled[-1] < len(first.positions)
    return bool(is_short and not mostly(looks_like_number, samples[column]))
