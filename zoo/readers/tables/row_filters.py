"""Drops rows that hold no sample: blanks, comments, repeated headers, subtotals and the footer."""

import re
from itertools import takewhile

import numpy as np
import pyarrow.compute as pc

from zoo.readers.tables.arrays import Ints, fullmatch_cells, is_blank, is_text, strip_cells, to_mask
from zoo.readers.tables.columns.roles import Roles
from zoo.readers.tables.formats.layout import Layout, Row, is_comment, is_value
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.readers.tables.time.timestamps import looks_like_timestamp

_MAX_FOOTER_ROWS = 200
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|summary|average|avg|mean|mittelwert|median|std"
    r"|min(imum)?|max(imum)?|count|rows|records|end|exported|generated)\b[^/\\._]*$",
    re.IGNORECASE,
)


def drop_non_data_rows(batch: RawBatch, layout: Layout) -> tuple[RawBatch, Ints]:
    """Drops blank rows, comments and repeats of the header.

    Args:
      batch: Rows of delimited text.
      layout: The layout of that text.

    Returns:
      The other rows, and the positions of the blank ones.
    """
    first = strip_cells(batch.columns[0])
    blank = to_mask(pc.equal(first, ""))
    for cells in batch.columns[1:]:
        blank = blank & is_blank(cells) if blank.any() else blank
    # Looking at a row in Python is slow, so a vectorised test of one cell picks the rows first.
    suspects = to_mask(pc.starts_with(first, "#"))
    for header in layout.header_rows:
        header = header[: len(batch.columns)]
        if not all(map(is_value, filter(None, header))):
            j = next(j for j, name in enumerate(header) if name)
            cells = strip_cells(batch.columns[j]) if j else first
            suspects = suspects | to_mask(pc.equal(cells, header[j]))
    keep = ~blank
    for i in np.flatnonzero(suspects).tolist():
        row = get_row(batch, i)
        if row in layout.header_rows or (is_comment(row) and not any(map(is_value, row))):
            keep[i] = False
    return batch.filter(keep), batch.positions[blank]


def drop_untimed_rows(raw: RawTable, batch: RawBatch, roles: Roles) -> RawBatch:
    """Drops subtotals with a warning, and rows that only a longer table beside this one fills.

    Args:
      raw: The table that the batch is from.
      batch: The rows to filter.
      roles: The roles of the columns. Without a time column, no row is dropped.
    """
    if roles.time is None:
        return batch
    cells = batch.columns[roles.time.column]
    if is_text(cells):  # Nearly every time begins with a digit, which is quick to test.
        has_time = pc.and_(pc.greater_equal(cells, "0"), pc.less(cells, ":"))
    else:
        has_time = cells.is_valid()
    if not len(suspects := np.flatnonzero(~to_mask(has_time))):
        return batch
    text = strip_cells(cells.take(suspects))
    is_total, blank = fullmatch_cells(text, rf"(?:\pL+ )?{_SUMMARY.pattern}"), is_blank(text)
    for j in roles.candidates:
        blank = blank & is_blank(batch.columns[j].take(suspects)) if blank.any() else blank
    if is_total.any():
        place = raw.locate(batch.positions[suspects[is_total][0]], roles.time.column)
        raw.notes.warn("totals", f"{place}: this and any other row of totals is left out.")
    keep = np.ones(len(cells), bool)
    keep[suspects[is_total | blank]] = False
    return batch.filter(keep)


def get_row(batch: RawBatch, index: int) -> Row:
    """Returns one row of text cells, without surrounding spaces."""
    return [(cells[index].as_py() or "").strip() for cells in batch.columns]


def find_footer_start(batch: RawBatch, layout: Layout) -> int:
    """Returns where the totals or remarks that end a file's last batch begin, else its length."""
    end = count = batch.num_rows
    if count < 2:
        return count
    first_cell = get_row(batch, 0)[0]

    def is_footer(row: Row) -> bool:
        filled = [cell for cell in row if cell]
        is_summary = _SUMMARY.match(filled[0]) is not None
        if layout.time_column is not None:
            time = row[layout.time_column]
            is_remark = not any(map(is_value, filled[1:])) and not re.match(r"\d+[-/.]", time)
            return not looks_like_timestamp(time) and (is_summary or is_remark or not time)
        is_lone_text = row[0] == "".join(row) and len(row) > 1 and not is_value(row[0])
        is_remark = is_lone_text and is_value(first_cell) and bool(re.search(" |```", row[0]))
        return is_remark or (is_summary and bool(row[0]) and not _SUMMARY.match(first_cell))

    if layout.time_column is not None:
        # If a blank line follows the last time, everything below it is footer.
        times = strip_cells(batch.columns[layout.time_column][-_MAX_FOOTER_ROWS:]).to_pylist()
        untimed = takewhile(lambda t: not (t[:1].isdigit() or looks_like_timestamp(t)), times[::-1])
        start = count - len(list(untimed))
        if 0 < start < count and batch.positions[start] > batch.positions[start - 1] + 1:
            end = start
    while end > max(1, count - _MAX_FOOTER_ROWS) and is_footer(get_row(batch, end - 1)):
        end -= 1
    return end
