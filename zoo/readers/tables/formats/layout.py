"""Finds, from the first lines of delimited text, the delimiter, the header and the first row."""

import csv
import dataclasses
import itertools
import re
import statistics
from collections.abc import Collection, Iterator, Sequence

from zoo.readers.tables.columns.numbers import MISSING, looks_like_number
from zoo.readers.tables.columns.vocabulary import (
    is_counter_name,
    is_time_name,
    looks_like_kind,
    looks_like_status,
    looks_like_unit,
    mentions_time,
)
from zoo.readers.tables.time.timestamps import looks_like_time_of_day, looks_like_timestamp

Row = list[str]


def is_comment(row: Row) -> bool:
    """True of `# note`, but not of the spreadsheet error `#N/A` or the file `#2.png`."""
    return bool(row) and re.match(r"#(?![A-Z/0]+[!?]?$|\S.*\.\w+$)", row[0][:500]) is not None


def is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_timestamp(cell)


def find_header_rows(
    above: Sequence[Row], numeric: list[int], time: int | None
) -> tuple[int | None, int | None]:
    """Which of the rows above the data holds the names, and which the units."""
    if not above:
        return None, None
    judged = numeric or list(range(len(above[-1])))

    def cells(i: int) -> Row:
        return [above[i][j] for j in judged if j < len(above[i]) and above[i][j]]

    def names_time(i: int) -> bool:
        return is_time_name(above[i][time or 0])

    def is_units(i: int) -> bool:
        return 2 * sum(map(looks_like_unit, cells(i))) >= len(cells(i)) > 0

    def merit(i: int) -> tuple[bool, bool, bool, bool, int, int]:
        is_wide = 2 * len(cells(i)) > len(judged)
        is_status = len(set(cells(i))) == 1 < len(cells(i)) or all(
            looks_like_status(cell) for cell in cells(i)
        )
        has_values = any(is_value(cell) or looks_like_time_of_day(cell) for cell in cells(i))
        is_setting = has_values and len(cells(i)) < len(judged)
        is_plain = not is_units(i) and not all(map(looks_like_kind, cells(i)))
        return (
            is_wide and not is_status,
            not is_setting,
            names_time(i),
            is_plain,
            len(set(cells(i))),
            i if is_plain else -i,
        )

    names = max(range(len(above)), key=merit)
    return names, next((i for i in range(names + 1, len(above)) if is_units(i)), None)


def full_names(
    above: Sequence[Row], chosen: int, units: int | None, numeric: list[int], time: int | None
) -> Row:
    """The names, joined with those of other header rows: `Inverter 1` above `Power`.

    A row joins if it tells apart names that repeat, or if it is the one that names the time, or
    if nothing shows which of the two holds the names.
    """
    names = above[chosen]
    for i in sorted(range(len(above)), key=lambda i: abs(i - chosen - 0.1))[1:5]:
        other = above[i]
        cells = [other[j] for j in numeric]
        if (
            i == units
            or all(map(looks_like_status, cells))
            or any(map(looks_like_timestamp, other))
        ):
            continue
        # A merged cell is written once, at its left end.
        joined, cell = list(names), ""
        for j in numeric:
            cell = other[j] or cell
            joined[j] = f"{cell} {names[j]}" if i < chosen else f"{names[j]} {cell}"
        tells_apart = len({joined[j] for j in numeric}) > len({names[j] for j in numeric})
        names_time = time is not None and not names[time] and is_time_name(other[time])
        is_rival = time is not None and not above[chosen][time] and not other[time]
        is_rival &= len(set(cells)) == len(cells) > 1 and not any(
            not cell or is_value(cell) or looks_like_kind(cell) or cell in names[j]
            for j, cell in zip(numeric, cells, strict=True)
        )
        if names_time:
            joined[time or 0] = other[time or 0]
        if ((tells_apart or is_rival) and not is_comment(other)) or (
            names_time and not all(map(looks_like_unit, cells))
        ):
            names = joined
    return names


def lacks_first_name(header: Row, columns: Sequence[Row], time: int | None) -> bool:
    """R names no column for its row names."""
    if not columns[-1]:
        return False
    if time is None:
        numbers = [int(cell) if re.fullmatch(r"\d{1,9}", cell) else -2 for cell in columns[0]]
        return {b - a for a, b in itertools.pairwise(numbers)} == {1} and not is_counter_name(
            header[0]
        )
    return (
        is_time_name(header[time - 1]) if time else not mentions_time(header[0]) and bool(header[0])
    )


def is_heading(row: Row) -> bool:
    """True of a row like `Avg,Max` below the units."""
    return not any(is_value(cell) or looks_like_status(cell) for cell in row if cell)


_DELIMITERS = ("\t", ";", "|", ",")  # The comma loses ties, as it may be a decimal mark.
_MOST_JUDGED_ROWS = 40


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the table stands in the text.

    Attributes:
      delimiter: What parts the cells.
      header: Each column's name as written, or its number if the file has no header.
      units: Each column's unit, if there is a row of them.
      header_rows: The rows of names and units, which joined exports repeat further down.
      skipped_lines: How many lines come before the first row.
      time_column: The first column of dates, if any.
      has_values: Whether a column holds numbers or dates.
    """

    delimiter: str
    header: Row
    units: Row
    header_rows: list[Row]
    skipped_lines: int
    time_column: int | None
    has_values: bool = True


def split_rows(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, Row]]:
    """Each row's cells without padding, after the number of lines that precede it."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    preceding = 0
    for row in reader:
        yield preceding, [cell.strip() for cell in row]
        preceding = reader.line_num


def find_layout(
    lines: Sequence[str], known_names: Collection[str] = (), delimiter: str | None = None
) -> Layout | None:
    """The layout of a file that begins with these lines, or None if all are blank.

    A row with one of `known_names`, which are in lower case, is the header, and all below it is
    data. That serves tables whose rows may hold neither number nor time.
    """
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t ]*\n?', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines = ["\n", *lines[1:]]
    delimiter = delimiter or (declared[1] if declared else _find_delimiter(lines))
    numbered = [(start, row) for start, row in split_rows(lines, delimiter) if any(row)]
    if not numbered:
        return None
    starts, rows = zip(*numbered, strict=True)

    for start, row in numbered:
        if any(cell.casefold() in known_names for cell in row):
            return Layout(delimiter, row, [], [row], start + 1, None)

    # A logger's new file has its preamble and header, and the preamble must not pass for data.
    for i, row in enumerate(rows[1:10], 1):
        is_header = len(row) > 1 and is_time_name(row[0]) and all(row[:2])
        is_last = is_header and not any(is_value(cell) for later in rows[i:] for cell in later)
        if is_last and not any(is_value(earlier[0]) for earlier in rows[:i]):
            return Layout(delimiter, row, [], [row], len(lines), None)

    body = _body(rows)
    width = statistics.mode(map(len, body))
    columns = [[row[j] for row in body if j < len(row) and row[j]] for j in range(width)]
    numeric = [j for j, cells in enumerate(columns) if any(map(looks_like_number, cells))]
    time = next((j for j, cells in enumerate(columns) if _are_moments(cells)), None)
    lengths = list(map(len, rows))
    rows = tuple(row + [""] * (width - len(row)) for row in rows)

    first = _first_data_row(rows, numeric, time)
    names, units = find_header_rows(rows[:first], numeric, time)
    if names is None:
        header = [str(j) for j in range(width)]
        return Layout(delimiter, header, [], [], starts[first], time)
    if time is None:  # With no time to go by, a row of status words is still a row.
        below = max(names, units or 0) + 1
        has_more = units is not None or is_time_name(rows[names][0])
        while has_more and below < first and is_heading(rows[below]):
            below += 1
        first = below
    header = [
        " ".join(name.split()) for name in full_names(rows[:first], names, units, numeric, time)
    ]
    if lengths[names] == width - 1 and lacks_first_name(header, columns, time):
        header, lengths[names] = ["", *header[:-1]], width
    unnamed = [j for j in numeric if j >= lengths[names] and not header[j]]
    # Every row is too long, as with decimal commas in a comma-separated file: have that refused.
    if (
        unnamed
        and delimiter == ","
        and not any("." in cell for j in numeric for cell in columns[j])
    ):
        header = header[: max(lengths[names], (time or 0) + 1)]
    header[0] = re.sub(r"^# *(?=\w)", "", header[0])
    return Layout(
        delimiter,
        header,
        [] if units is None else [cell.strip("[]() ") for cell in rows[units]],
        list(rows[names:first]),
        starts[first] if first < len(starts) else len(lines),
        time,
        bool(numeric) or time is not None,
    )


def _body(rows: Sequence[Row]) -> Sequence[Row]:
    """Rows that are most likely data: late enough to be past any preamble."""
    valued = [row for row in rows[-2 * _MOST_JUDGED_ROWS :] if any(map(is_value, row))] or rows
    width = statistics.mode(map(len, reversed(valued)))
    return [row for row in valued if len(row) >= width][-_MOST_JUDGED_ROWS:]


def _are_moments(cells: Row) -> bool:
    return 2 * sum(map(looks_like_timestamp, cells)) >= len(cells) > 0


def _find_delimiter(lines: Sequence[str]) -> str:
    filled = [line for line in lines if line.strip()]
    late = filled[-_MOST_JUDGED_ROWS:]

    def merit(delimiter: str) -> tuple[bool, float, int]:
        rows = [row for _, row in split_rows(late, delimiter)]
        split = [row for row in rows if len(row) > 1]
        cells = [cell for row in split for cell in row[:20] if cell]
        # The wrong delimiter leaves the right one inside the cells.
        whole = sum(is_value(cell) or not re.search(r"[\t;|]|\d,|,\d", cell) for cell in cells)
        return 2 * len(split) >= len(rows), whole / max(1, len(cells)), len(split)

    present = [mark for mark in _DELIMITERS if any(mark in line for line in late)]
    best = max(present, key=merit, default=",")
    is_one_column_of_numbers = (
        len(filled) > 1
        and "," not in filled[0]
        and sum(not looks_like_number(line.strip()) for line in filled if "," in line) == 0
    )
    return ";" if best == "," and present and is_one_column_of_numbers else best


def _first_data_row(rows: Sequence[Row], numeric: list[int], time: int | None) -> int:
    def has_numbers(row: Row) -> bool:
        return not is_comment(row) and any(looks_like_number(row[j]) for j in numeric)

    def is_names(row: Row) -> bool:
        is_text = (row[j] and not is_value(row[j]) for j in numeric)
        return all(is_text) and is_time_name(row[time or 0])

    def is_plain_data(row: Row) -> bool:
        if time is not None:
            return looks_like_timestamp(row[time])
        return has_numbers(row) and all(
            looks_like_number(row[j]) or re.fullmatch(MISSING, row[j].lower()) for j in numeric
        )

    def is_full_data(row: Row) -> bool:
        count = sum(looks_like_number(row[j]) for j in numeric)
        return has_numbers(row) if time is None else is_plain_data(row) and 2 * count > len(numeric)

    if not numeric and time is None:
        return 1
    first = next((i for i, row in enumerate(rows) if is_plain_data(row)), None)
    if first is None:
        return next((i for i, row in enumerate(rows) if has_numbers(row)), 1)
    # A preamble's `Start,2024-01-01` can pass for data, but then the header is still to come.
    names = next((i for i, row in enumerate(rows) if is_names(row)), 0)
    if names > first and not any(map(is_full_data, rows[first:names])):
        first = next((i for i in range(names, len(rows)) if is_plain_data(rows[i])), first)
    if first == 0:
        counts = [str(j) for j in range(len(rows[0]))]
        is_numbered_header = len(counts) > 1 and rows[0] in (counts, ["", *counts[:-1]])
        return int(is_numbered_header and rows[1:2] != [] and "." in "".join(rows[1]))
    # Rows with a bad time or a status word must not vanish into the header.
    while first > 1 and has_numbers(rows[first - 1]):
        if is_time_name(rows[first - 1][time or 0]):
            break
        first -= 1
    return first
