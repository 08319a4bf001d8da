"""A program that converts one sheet of the workbook on standard input to tab-separated text.

calamine lays a sheet out densely, and aborts the process if memory runs out, as it may on a vast or
damaged file. So it runs in this subprocess, under a memory limit. Nothing of `zoo` is imported.

The only argument is the sheet's name, or "" to choose one. The first line of the output is a JSON
list: the sheet's name (null if it is absent), the names of the other sheets worth a mention, and
whether a column mixes typed and written dates. The text follows.
"""

import contextlib
import csv
import datetime
import io
import json
import re
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

MAX_SHEET_CELLS = 50_000_000
_MAX_MEMORY_BYTES = 4 << 30
_AMBIGUOUS_NUMBER = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_WRITTEN_DATE = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")


def disambiguate_number(number: str) -> str:
    """Rewrites 1.234 as 1234e-3, which cannot be mistaken for a thousands separator."""
    if number[-4:-3] == "." and _AMBIGUOUS_NUMBER.fullmatch(number):
        return number.replace(".", "") + "e-3"
    return number


def _format_cell(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else disambiguate_number(repr(cell))
    if isinstance(cell, datetime.timedelta):  # This is a time of day in the format [h]:mm.
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return " ".join(str(cell).split())


def _choose_sheet(book: "CalamineWorkbook", wanted: str) -> tuple[str | None, list[str]]:
    """Returns the sheet to read and the others to mention. A short cover sheet is passed over."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if wanted:
        found = [name for name in names if name.casefold() == wanted.casefold()]
        return (found[0], []) if found else (None, names)
    names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or names
    if len(names) == 1:
        return names[0], []
    counts = {name: _count_numbers(book.get_sheet_by_name(name)) for name in names}
    chosen = next(name for name in names if 5 * counts[name] >= max(counts.values()))
    return chosen, [name for name in names if name != chosen and counts[name]]


def _count_numbers(sheet: "CalamineSheet") -> int:
    """Returns how many cells hold or begin with a number."""
    if sheet.height * sheet.width > MAX_SHEET_CELLS:
        return MAX_SHEET_CELLS
    rows = sheet.iter_rows() if sheet.height else ()
    return sum(str(cell).lstrip("-")[:1].isdigit() for row in rows for cell in row)


def _convert_sheet(sheet: "CalamineSheet") -> tuple[str, bool]:
    """Returns the text, and whether a column has written dates and ambiguous typed ones."""
    if sheet.height * sheet.width > MAX_SHEET_CELLS:
        raise MemoryError
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    typed_dates, written_dates = set(), set()
    for row in sheet.iter_rows() if sheet.height else ():
        writer.writerow(map(_format_cell, row))
        for j, cell in enumerate(row):
            if isinstance(cell, datetime.date) and cell.day <= 12:
                typed_dates.add(j)
            elif isinstance(cell, str) and _WRITTEN_DATE.match(cell):
                written_dates.add(j)
    return text.getvalue(), bool(typed_dates & written_dates)


def main() -> None:
    """Runs the program."""
    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has the limits.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    name, others = _choose_sheet(book, sys.argv[1])
    text, is_mixed = ("", False) if name is None else _convert_sheet(book.get_sheet_by_name(name))
    sys.stdout.buffer.write(f"{json.dumps([name, others, is_mixed])}\n{text}".encode())


if __name__ == "__main__":
    main()
