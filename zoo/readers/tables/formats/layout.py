"""Finds the delimiter, the header and the first data row in the first lines of delimited text.

The search works upwards. The last lines are most likely data, so they show the delimiter, the
width, and which columns hold numbers or times. The first row that fits those columns starts the
data, and the names and units are chosen among the rows above it.
"""

import csv
import dataclasses
import itertools
import re
import statistics
from collections.abc import Callable, Collection, Iterator, Sequence

from zoo.readers.tables.arrays import is_mostly
from zoo.readers.tables.columns import vocabulary
from zoo.readers.tables.columns.numbers import MISSING_PATTERN, looks_like_number
from zoo.readers.tables.columns.vocabulary import is_time_name, looks_like_status, looks_like_unit
from zoo.readers.tables.raw import RawBatch, RawTable, deduplicate_names
from zoo.readers.tables.time.timestamps import looks_like_time_of_day, looks_like_timestamp

Row = list[str]
_DELIMITERS = ("\t", ";", "|", ",")  # The comma loses ties, as it may be a decimal mark.
_SAMPLE_ROWS = 40


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where a table stands in delimited text.

    Attributes:
      delimiter: The character between cells.
      header: Each column's name as written, or its number if the file has no header.
      units: Each column's unit, if there is a row of units.
      header_rows: The rows of names and units, which concatenated exports repeat further down.
      skipped_lines: The number of lines before the first data row.
      time_column: The first column of dates, if any.
      has_values: Whether any column holds numbers or dates.
    """

    delimiter: str
    header: Row
    units: Row
    header_rows: list[Row]
    skipped_lines: int
    time_column: int | None
    has_values: bool = True

    def make_table(
        self, source: str, lines: Sequence[str], batches: Callable[[], Iterator[RawBatch]]
    ) -> RawTable:
        """Returns the table that has this layout.

        Args:
          source: The name of the text in messages.
          lines: The first lines, in which the layout was found.
          batches: Yields the rows below the header.
        """
        names = deduplicate_names(self.header)
        return RawTable(
            source,
            names,
            batches,
            units={n: unit for n, unit in zip(names, self.units, strict=False) if unit.strip("-")},
            delimiter=self.delimiter,
            heading="".join(line[:200] for line in lines[: self.skipped_lines]),
        )


def is_comment(row: Row) -> bool:
    """Returns whether a row is like `# note`, and not the error `#N/A` or the file `#2.png`."""
    return bool(row) and re.match(r"#(?![A-Z/0]+[!?]?$|\S.*\.\w+$)", row[0][:500]) is not None


def is_value(cell: str) -> bool:
    """Returns whether a cell looks like a number or a timestamp."""
    return looks_like_number(cell) or looks_like_timestamp(cell)


def split_rows(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, Row]]:
    """Yields the index of each row's first line, and its cells without surrounding spaces.

    Raises:
      csv.Error: A cell is too long, as after a quote that is never closed.
    """
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 0
    for row in reader:
        yield start, [cell.strip() for cell in row]
        start = reader.line_num


def find_layout(
    lines: Sequence[str], known_names: Collection[str] = (), delimiter: str | None = None
) -> Layout | None:
    """Finds the layout of delimited text.

    Args:
      lines: The first lines of the text.
      known_names: Column names in lower case. The first row that has one is the header, and all
        below it is data. That serves tables whose rows may hold neither a number nor a time.
      delimiter: The delimiter, or None to detect it.

    Returns:
      The layout, or None if all the lines are blank.
    """
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t ]*\n?', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines = ["\n", *lines[1:]]
    delimiter = delimiter or (declared[1] if declared else _detect_delimiter(lines))
    numbered = [(start, row) for start, row in split_rows(lines, delimiter) if any(row)]
    if not numbered:
        return None
    for start, row in numbered:
        if any(cell.casefold() in known_names for cell in row):
            return Layout(delimiter, row, [], [row], start + 1, None)
    starts, rows = zip(*numbered, strict=True)
    if header := _find_header_without_data(rows):
        return Layout(delimiter, header, [], [header], len(lines), None)

    grid = _Grid(rows)
    first, time = grid.find_first_data_row(), grid.time
    if not first:
        return Layout(delimiter, list(map(str, range(grid.width))), [], [], starts[0], time)
    names, units = grid.find_header_rows(first)
    if time is None:  # Without times to go by, a row of status words below the header is data.
        end, first = first, max(names, units or 0) + 1
        may_have_more = units is not None or is_time_name(rows[names][0])
        while may_have_more and first < end and _is_subheading(rows[first]):
            first += 1
    header = grid.join_header_rows(first, names, units)
    header = grid.fit_header_to_data(header, len(rows[names]), delimiter)
    header[0] = re.sub(r"^# *(?=\w)", "", header[0])
    unit_row = [] if units is None else [cell.strip("[]() ") for cell in grid.rows[units]]
    skipped = starts[first] if first < len(starts) else len(lines)
    has_values = bool(grid.numeric) or time is not None
    return Layout(delimiter, header, unit_row, grid.rows[names:first], skipped, time, has_values)


def _detect_delimiter(lines: Sequence[str]) -> str:
    filled = [line for line in lines if line.strip()]
    sample = filled[-_SAMPLE_ROWS:]

    def rank(delimiter: str) -> tuple[bool, float, int]:
        rows = [row for _, row in split_rows(sample, delimiter)]
        split = [row for row in rows if len(row) > 1]
        cells = [cell for row in split for cell in row[:20] if cell]
        # The wrong delimiter leaves the right one inside the cells.
        whole = sum(is_value(cell) or not re.search(r"[\t;|]|\d,|,\d", cell) for cell in cells)
        return 2 * len(split) >= len(rows), whole / max(1, len(cells)), len(split)

    present = [mark for mark in _DELIMITERS if any(mark in line for line in sample)]
    best = max(present, key=rank, default=",")
    if best != "," or not present or "," in filled[0]:
        return best
    # A single column with decimal commas needs any delimiter other than the comma.
    return ";" if all(looks_like_number(line.strip()) for line in filled if "," in line) else ","


def _find_header_without_data(rows: Sequence[Row]) -> Row | None:
    """Returns the header of a logger's new file, whose preamble must not pass for data."""
    for i, row in enumerate(rows[1:10], 1):
        is_header = len(row) > 1 and is_time_name(row[0]) and all(row[:2])
        is_last = is_header and not any(is_value(cell) for later in rows[i:] for cell in later)
        if is_last and not any(is_value(earlier[0]) for earlier in rows[:i]):
            return row
    return None


def _is_subheading(row: Row) -> bool:
    """Returns whether a row is like `Avg,Max` below the units."""
    return not any(is_value(cell) or looks_like_status(cell) for cell in row if cell)


class _Grid:
    """The first rows of a file, with the column types that the last of them show.

    Attributes:
      width: The usual number of cells in a data row.
      rows: The rows, padded with blanks to at least that width.
      columns: The filled cells of each column among the last data rows.
      numeric: The columns that have numbers.
      time: The first column of timestamps, if any.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        data = [row for row in rows[-2 * _SAMPLE_ROWS :] if any(map(is_value, row))] or rows
        min_width = statistics.mode(map(len, reversed(data)))
        data = [row for row in data if len(row) >= min_width][-_SAMPLE_ROWS:]
        self.width = width = statistics.mode(map(len, data))
        self.rows = [row + [""] * (width - len(row)) for row in rows]
        self.columns = [[row[j] for row in data if j < len(row) and row[j]] for j in range(width)]
        self.numeric = [j for j in range(width) if any(map(looks_like_number, self.columns[j]))]
        dated = (j for j in range(width) if is_mostly(looks_like_timestamp, self.columns[j]))
        self.time = next(dated, None)

    def find_first_data_row(self) -> int:
        """Returns the index of the first data row."""
        rows, numeric, time = self.rows, self.numeric, self.time

        def has_numbers(row: Row) -> bool:
            return not is_comment(row) and any(looks_like_number(row[j]) for j in numeric)

        def has_names(row: Row) -> bool:
            is_text = (row[j] and not is_value(row[j]) for j in numeric)
            return all(is_text) and is_time_name(row[time or 0])

        def is_data(row: Row) -> bool:
            if time is not None:
                return looks_like_timestamp(row[time])
            others = (row[j].lower() for j in numeric if not looks_like_number(row[j]))
            return has_numbers(row) and all(re.fullmatch(MISSING_PATTERN, cell) for cell in others)

        def is_full_data(row: Row) -> bool:
            count = sum(looks_like_number(row[j]) for j in numeric)
            return has_numbers(row) if time is None else is_data(row) and 2 * count > len(numeric)

        if not numeric and time is None:
            return 1
        first = next((i for i, row in enumerate(rows) if is_data(row)), None)
        if first is None:
            return next((i for i, row in enumerate(rows) if has_numbers(row)), 1)
        # A preamble's `Start,2024-01-01` can pass for data, but then the header is still to come.
        names = next((i for i, row in enumerate(rows) if has_names(row)), 0)
        if names > first and not any(map(is_full_data, rows[first:names])):
            first = next((i for i in range(names, len(rows)) if is_data(rows[i])), first)
        if first == 0:  # pandas names columns 0, 1, 2, which is a header if decimals follow it.
            counts = [str(j) for j in range(len(rows[0]))]
            is_numbered = len(counts) > 1 and rows[0] in (counts, ["", *counts[:-1]])
            return int(is_numbered and len(rows) > 1 and "." in "".join(rows[1]))
        # Rows with a bad time or a status word must not be taken for part of the header.
        for row in reversed(rows[1:first]):
            if not has_numbers(row) or is_time_name(row[time or 0]):
                break
            first -= 1
        return first

    def find_header_rows(self, end: int) -> tuple[int, int | None]:
        """Returns which row above `end` holds the names, and which the units, if any."""
        above = self.rows[:end]
        columns = self.numeric or range(len(above[-1]))
        filled = [[row[j] for j in columns if j < len(row) and row[j]] for row in above]

        def rank(i: int) -> tuple[int, ...]:
            cells, distinct = filled[i], len(set(filled[i]))
            is_status = distinct == 1 < len(cells) or all(map(looks_like_status, cells))
            is_wide = 2 * len(cells) > len(columns) and not is_status
            has_values = any(is_value(cell) or looks_like_time_of_day(cell) for cell in cells)
            is_setting = has_values and len(cells) < len(columns)
            names_time = is_time_name(above[i][self.time or 0])
            is_types = all(map(vocabulary.looks_like_type, cells))
            is_plain = not is_mostly(looks_like_unit, cells) and not is_types
            return is_wide, not is_setting, names_time, is_plain, distinct, i if is_plain else -i

        names = max(range(len(above)), key=rank)
        units = (i for i in range(names + 1, len(above)) if is_mostly(looks_like_unit, filled[i]))
        return names, next(units, None)

    def join_header_rows(self, end: int, chosen: int, units: int | None) -> Row:
        """Returns the names in row `chosen`, joined with nearby rows as in `Inverter 1 Power`.

        Another row above `end` is joined if it tells repeated names apart, if it is the one that
        names the time, or if nothing shows which of the two holds the names.
        """
        above, numeric, time = self.rows[:end], self.numeric, self.time
        names = above[chosen]
        for i in sorted(range(len(above)), key=lambda i: abs(i - chosen - 0.1))[1:5]:
            row = above[i]
            cells = [row[j] for j in numeric]
            is_data = all(map(looks_like_status, cells)) or any(map(looks_like_timestamp, row))
            if i == units or is_data:
                continue
            joined, cell = list(names), ""
            for j in numeric:
                cell = row[j] or cell  # A merged cell is written once, at its left end.
                joined[j] = f"{cell} {names[j]}" if i < chosen else f"{names[j]} {cell}"
            tells_apart = len({joined[j] for j in numeric}) > len({names[j] for j in numeric})
            may_be_names = time is not None and not above[chosen][time] and not row[time]
            may_be_names &= len(set(cells)) == len(cells) > 1 and not any(
                row[j] in names[j] or is_value(row[j]) or vocabulary.looks_like_type(row[j])
                for j in numeric
            )
            should_join = (tells_apart or may_be_names) and not is_comment(row)
            if time is not None and not names[time] and is_time_name(row[time]):
                joined[time] = row[time]
                should_join |= not all(map(looks_like_unit, cells))
            names = joined if should_join else names
        return [" ".join(name.split()) for name in names]

    def fit_header_to_data(self, header: Row, length: int, delimiter: str) -> Row:
        """Corrects a header that was written with only `length` cells, fewer than the data has."""
        if length == self.width - 1 and self.columns[-1] and self._has_row_names(header):
            header, length = ["", *header[:-1]], self.width
        has_unnamed = any(j >= length and not header[j] for j in self.numeric)
        has_points = any("." in cell for j in self.numeric for cell in self.columns[j])
        if has_unnamed and delimiter == "," and not has_points:
            # Decimal commas may have split the numbers. A short header gets such rows refused.
            return header[: max(length, (self.time or 0) + 1)]
        return header

    def _has_row_names(self, header: Row) -> bool:
        """Returns whether the first column holds row names, for which R writes no header cell."""
        if self.time:
            return is_time_name(header[self.time - 1])
        if self.time == 0:
            return bool(header[0]) and not vocabulary.mentions_time(header[0])
        numbers = [int(cell) if re.fullmatch(r"\d{1,9}", cell) else -2 for cell in self.columns[0]]
        steps = {b - a for a, b in itertools.pairwise(numbers)}
        return steps == {1} and not vocabulary.is_counter_name(header[0])
