"""Says which of the rows above the data hold names and units."""

import itertools
import re
from collections.abc import Sequence

from zoo.readers.tables.columns.numbers import looks_like_number
from zoo.readers.tables.columns.vocabulary import (
    is_counter_name,
    is_time_name,
    looks_like_kind,
    looks_like_status,
    looks_like_unit,
    mentions_time,
)
from zoo.readers.tables.time.timestamps import looks_like_clock, looks_like_moment

Row = list[str]


def is_comment(row: Row) -> bool:
    """True of `# note`, but not of the spreadsheet error `#N/A` or the file `#2.png`."""
    return bool(row) and re.match(r"#(?![A-Z/0]+[!?]?$|\S.*\.\w+$)", row[0][:500]) is not None


def is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_moment(cell)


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
        has_values = any(is_value(cell) or looks_like_clock(cell) for cell in cells(i))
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
        if i == units or all(map(looks_like_status, cells)) or any(map(looks_like_moment, other)):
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
