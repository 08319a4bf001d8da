"""A sheet of an Excel or OpenDocument workbook as a raw table."""

import json
import re
import subprocess
import sys
from collections.abc import Collection

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource, wrap_bytes
from zoo.readers.tables.formats import workbook_worker
from zoo.readers.tables.formats.delimited import open_delimited
from zoo.readers.tables.raw import Notes, RawTable
from zoo.utils.text import quote_names


def open_workbook(
    blob: ByteSource, sheet: str | None, known_names: Collection[str], notes: Notes
) -> RawTable:
    """A sheet has preambles, units and footers as text has, so it is read as text."""
    # -P keeps this folder off the path, where numbers.py would hide the standard library's.
    command = [sys.executable, "-P", workbook_worker.__file__, sheet or ""]
    done = subprocess.run(
        command, input=b"".join(blob.iter_blocks()), capture_output=True, check=False
    )
    if b"ModuleNotFoundError" in done.stderr:
        raise InputError(f"{blob} is a workbook; install python-calamine to read it.")
    first_line, _, text = done.stdout.partition(b"\n")
    facts = {} if done.returncode else json.loads(first_line)
    if facts.get("problem") == "absent":
        raise InputError(
            f"{blob} has no sheet {sheet!r}; give --sheet one of {quote_names(facts['others'])}."
        )
    if facts.get("problem") or re.search(rb"(?i)memory|cell limit", done.stderr):
        raise InputError(
            f"{blob} has a sheet over the limit of {workbook_worker.MOST_SHEET_CELLS:,} cells; "
            "delete any stray cells far from the table, or save it as CSV."
        )
    if done.returncode:
        raise InputError(f"{blob} is a damaged or locked workbook; open it and save it as CSV.")
    name = f"{blob}, sheet {facts['sheet']!r}"
    if facts["others"]:
        others = quote_names(facts["others"])
        notes.warn("sheets", f"{name} is read, and {others} left out; choose with --sheet.")
    if facts["mixed"]:
        notes.warn(
            "dates",
            f"{name} has dates and text in one column, so the spreadsheet may have swapped day "
            "and month in some; check them, or give the file that it imported.",
        )
    return open_delimited(wrap_bytes(name, text), "utf-8", known_names, notes, is_sheet=True)
