"""Opens a sheet of an Excel or OpenDocument workbook as a `RawTable`."""

import json
import re
import subprocess
import sys
from collections.abc import Collection

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource, wrap_bytes
from zoo.readers.tables.formats import workbook_worker
from zoo.readers.tables.formats.delimited import DelimitedReader
from zoo.readers.tables.raw import Notes, RawTable
from zoo.utils.text import quote_names


def open_workbook(
    file: ByteSource, sheet: str | None, known_names: Collection[str], notes: Notes
) -> RawTable:
    """Opens a sheet by way of delimited text, since it has the same preambles, units and footers.

    Args:
      file: The workbook.
      sheet: The sheet's name, or None for the first that is not just a cover sheet.
      known_names: Column names in lower case. The first row that has one is the header.
      notes: Receives the messages about the file.

    Raises:
      InputError: The workbook is damaged or locked, or the sheet is absent or too large.
    """
    # -P keeps the worker's folder off the path, so that no module there can hide a standard one.
    command = [sys.executable, "-P", workbook_worker.__file__, sheet or ""]
    worker = subprocess.run(command, input=file.head(-1), capture_output=True, check=False)
    if b"ModuleNotFoundError" in worker.stderr:
        raise InputError(f"{file} is a workbook; install python-calamine to read it.")
    if re.search(rb"(?i)memory|cell limit", worker.stderr):
        raise InputError(
            f"{file} has a sheet over the limit of {workbook_worker.MAX_SHEET_CELLS:,} cells; "
            "delete any stray cells far from the table, or save it as CSV."
        )
    if worker.returncode:
        raise InputError(f"{file} is a damaged or locked workbook; open it and save it as CSV.")
    first_line, _, text = worker.stdout.partition(b"\n")
    chosen, others, has_mixed_dates = json.loads(first_line)
    name, listed = f"{file}, sheet {chosen!r}", quote_names(others)
    if chosen is None:
        raise InputError(f"{file} has no sheet {sheet!r}; give --sheet one of {listed}.")
    if others:
        notes.warn("sheets", f"{name} is read, and {listed} left out; choose with --sheet.")
    if has_mixed_dates:
        notes.warn(
            "dates",
            f"{name} has dates and text in one column, so the spreadsheet may have swapped day "
            "and month in some; check them, or give the file that it imported.",
        )
    return DelimitedReader(wrap_bytes(name, text), "utf-8", known_names, notes, is_sheet=True).table
