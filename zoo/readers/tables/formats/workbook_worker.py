"""A program that turns a workbook on standard input into JSON facts and tab-separated text.

calamine lays a sheet out densely, and aborts the process if memory fails, as it may on a vast or
damaged file. So it runs here, apart and under a cap. This imports nothing of `zoo`.
"""

import contextlib
import csv
import datetime
import io
import json
import re
import sys
from typing import Any

MOST_SHEET_CELLS = 50_000_000
_MOST_MEMORY_BYTES = 4 << 30
_DOUBTFUL = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_OPEN_DATE = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")


def spelled_plainly(number: str) -> str:
    """1.234 as 1234e-3, which no decimal mark can turn into thousands."""
    if number[-4:-3] == "." and _DOUBTFUL.fullmatch(number):
        return number.replace(".", "") + "e-3"
    return number


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else spelled_plainly(repr(cell))
    if isinstance(cell, datetime.timedelta):  # A time of day in the format [h]:mm.
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return " ".join(str(cell).split())


def _choose(book: Any, wanted: str) -> tuple[Any, list[str]]:
    """The sheet to read, and the others with cells. A short cover sheet is passed over."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted:
        names = [sheet.name for sheet in sheets]
        found = [name for name in names if name.casefold() == wanted.casefold()]
        return (book.get_sheet_by_name(found[0]), []) if found else (None, names)
    shown = [sheet for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or sheets
    if len(shown) == 1:
        return book.get_sheet_by_name(shown[0].name), []
    counts = {sheet.name: _numbers_in(book.get_sheet_by_name(sheet.name)) for sheet in shown}
    name = next(name for name, count in counts.items() if 5 * count >= max(counts.values()))
    return book.get_sheet_by_name(name), [
        other for other in counts if other != name and counts[other]
    ]


def _numbers_in(sheet: Any) -> int:
    """Of the cells that hold or begin with a number."""
    if not sheet.height:
        return 0
    if sheet.height * sheet.width > MOST_SHEET_CELLS:
        return MOST_SHEET_CELLS
    return sum(str(cell).lstrip("-")[:1].isdigit() for row in sheet.iter_rows() for cell in row)


def _convert(content: bytes, wanted: str) -> tuple[dict[str, Any], str]:
    from python_calamine import CalamineWorkbook

    sheet, others = _choose(CalamineWorkbook.from_filelike(io.BytesIO(content)), wanted)
    if sheet is None:
        return {"problem": "absent", "others": others}, ""
    if sheet.height * sheet.width > MOST_SHEET_CELLS:
        return {"problem": "large"}, ""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    typed_dates, written_dates = set(), set()
    for row in sheet.iter_rows() if sheet.height else ():
        writer.writerow(map(_text, row))
        for j, cell in enumerate(row):
            if isinstance(cell, datetime.date):
                if cell.day <= 12:
                    typed_dates.add(j)
            elif isinstance(cell, str) and _OPEN_DATE.match(cell):
                written_dates.add(j)
    mixed = typed_dates & written_dates
    return {"sheet": sheet.name, "others": others, "mixed": bool(mixed)}, text.getvalue()


def main() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has the cap.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY_BYTES, _MOST_MEMORY_BYTES))
    facts, text = _convert(sys.stdin.buffer.read(), sys.argv[1])
    sys.stdout.buffer.write(f"{json.dumps(facts)}\n{text}".encode())


if __name__ == "__main__":
    main()
