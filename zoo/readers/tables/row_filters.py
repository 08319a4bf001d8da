"""Rows of a table that hold no sample: blanks, comments, repeated headers and the footer."""

import re
from itertools import takewhile

import numpy as np
import pyarrow.compute as pc
from jaxtyping import Int64

from zoo.readers.tables.columns.roles import Roles
from zoo.readers.tables.formats.layout import Layout, Row, is_comment, is_value
from zoo.readers.tables.raw import (
    RawBatch,
    RawTable,
    fullmatch_cells,
    is_text,
    strip_cells,
    to_mask,
)
from zoo.readers.tables.time.timestamps import looks_like_timestamp

_MOST_FOOTER_ROWS = 200
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|summary|average|avg|mean|mittelwert|median|std"
    r"|min(imum)?|max(imum)?|count|rows|records|end|exported|generated)\b[^/\\._]*$",
    re.IGNORECASE,
)
_SUBTOTAL = rf"(?:\pL+ )?{_SUMMARY.pattern}"


def drop_non_data_rows(
    batch: RawBatch, layout: Layout
) -> tuple[RawBatch, Int64[np.ndarray, " blanks"]]:
    """Drops blank rows, comments and repeats of the header, and says where the blanks were."""
    first = strip_cells(batch.columns[0])
    blank = to_mask(pc.equal(first, ""))
    for cells in batch.columns[1:]:
        if blank.any():
            blank = blank & to_mask(pc.equal(strip_cells(cells), ""))
    keep = ~blank
    suspects = to_mask(pc.starts_with(first, "#")).copy()
    for header in layout.header_rows:
        header = header[: len(batch.columns)]
        if any(header) and not all(map(is_value, filter(None, header))):
            j = next(j for j, name in enumerate(header) if name)
            suspects |= to_mask(pc.equal(strip_cells(batch.columns[j]) if j else first, header[j]))
    for i in np.flatnonzero(suspects).tolist():
        row = row_at(batch, i)
        if row in layout.header_rows or (is_comment(row) and not any(map(is_value, row))):
            keep[i] = False
    return batch.filter(keep), batch.positions[blank]


def drop_untimed_rows(raw: RawTable, batch: RawBatch, roles: Roles) -> RawBatch:
    """Drops subtotals, and the rows that only a longer table beside this one fills."""
    if roles.time is None:
        return batch
    cells = batch.columns[roles.time.column]
    if not is_text(cells):
        if not cells.null_count:
            return batch
        suspects = np.flatnonzero(to_mask(cells.is_null()))
    else:  # Nearly every time begins with a digit, which is quick to see.
        is_early = pc.and_(pc.greater_equal(cells, "0"), pc.less(cells, ":"))
        suspects = np.flatnonzero(~to_mask(is_early))
    if not len(suspects):
        return batch
    text = strip_cells(cells.take(suspects))
    is_summary = fullmatch_cells(text, _SUBTOTAL)
    is_blank = fullmatch_cells(text, "")
    for j in roles.candidates:
        if is_blank.any():
            is_blank = is_blank & fullmatch_cells(strip_cells(batch.columns[j].take(suspects)), "")
    for row in suspects[is_summary][:1]:
        place = raw.locate(batch.positions[row], roles.time.column)
        raw.notes.warn("totals", f"{place}: this and any other row of totals is left out.")
    keep = np.ones(len(cells), bool)
    keep[suspects[is_summary | is_blank]] = False
    return batch.filter(keep)


def row_at(batch: RawBatch, i: int) -> Row:
    return [(cells[i].as_py() or "").strip() for cells in batch.columns]


def footer_start(batch: RawBatch, layout: Layout) -> int:
    """The first of the closing rows that hold totals or remarks."""
    count = len(batch.positions)
    if count < 2:
        return count
    opening = row_at(batch, 0)

    def is_footer(row: Row) -> bool:
        filled = [cell for cell in row if cell]
        is_summary = _SUMMARY.match(filled[0]) is not None
        if layout.time_column is not None:
            time = row[layout.time_column]
            is_remark = not any(map(is_value, filled[1:])) and not re.match(r"\d+[-/.]", time)
            return not looks_like_timestamp(time) and (is_summary or is_remark or not time)
        is_lone = row[0] == "".join(row) and len(row) > 1 and not is_value(row[0])
        is_remark = is_lone and is_value(opening[0]) and bool(re.search(" |```", row[0]))
        return is_remark or (is_summary and bool(row[0]) and not _SUMMARY.match(opening[0]))

    end = count
    if layout.time_column is not None:  # Whatever follows the last time, if a blank line does.
        times = strip_cells(batch.columns[layout.time_column][-_MOST_FOOTER_ROWS:]).to_pylist()
        untimed = takewhile(
            lambda time: not (time[:1].isdigit() or looks_like_timestamp(time)), times[::-1]
        )
        start = count - len(list(untimed))
        if 0 < start < count and batch.positions[start] > batch.positions[start - 1] + 1:
            end = start
    while end > max(1, count - _MOST_FOOTER_ROWS) and is_footer(row_at(batch, end - 1)):
        end -= 1
    return end
