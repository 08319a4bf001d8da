"""Chooses each file's container by its content, and joins files that have the same columns."""

import dataclasses
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource
from zoo.readers.tables.formats.delimited import open_delimited
from zoo.readers.tables.formats.encoding import detect_encoding
from zoo.readers.tables.formats.json_lines import open_json_lines
from zoo.readers.tables.formats.parquet import open_parquet
from zoo.readers.tables.formats.workbooks import open_workbook
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import (
    FILE_INDEX_SHIFT,
    NoRowsError,
    Notes,
    RawBatch,
    RawTable,
    concat_batches,
)
from zoo.readers.tables.sources import describe_source, find_files

_JOINED_CELLS = 1 << 19
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_files(
    source: Any, options: TableOptions, known_names: Collection[str] = ()
) -> list[RawTable]:
    """One table for each set of columns, so that a column's dialect is judged over all files."""
    notes = Notes()
    files = find_files(source, notes)
    alike: dict[object, list[RawTable]] = {}
    for blob, is_named in files:
        try:
            raw = open_file(blob, options, known_names, notes)
        except NoRowsError:
            if len(files) == 1:
                raise
            notes.warn(f"empty {blob}", f"{blob} has no rows, and is left out.")
            continue
        if not is_named and len(files) > 1 and raw.is_prose:
            notes.warn(f"prose {blob}", f"{blob} holds no table, and is left out.")
            continue
        alike.setdefault((frozenset(raw.names), raw.delimiter, raw.position_word), []).append(raw)
    if not alike:
        raise InputError(f"{describe_source(source)} holds no rows; export it again with data.")
    return [_joined(tables) for tables in alike.values()]


def open_file(
    blob: ByteSource, options: TableOptions, known_names: Collection[str], notes: Notes
) -> RawTable:
    head = blob.head()
    if head.startswith(_WORKBOOK_STARTS):
        return open_workbook(blob, options.sheet, known_names, notes)
    if options.sheet:
        raise InputError(f"{blob} is no workbook; leave out --sheet.")
    if head.startswith(b"PAR1") and b"\0" in head:
        return open_parquet(blob, notes)
    # These marks are ASCII, which is left of every encoding when the other bytes are gone.
    text = head.replace(b"\0", b"").decode("ascii", errors="ignore")
    if re.match(r'(\s*(#|//|```)[^\n]*\n)*\s*(\[\s*)?\{\s*["}]', text):
        return open_json_lines(blob, options.encoding or detect_encoding(blob), notes)
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise InputError(f"{blob} is a web page or XML; open it and save it as CSV or .xlsx.")
    return open_delimited(blob, options.encoding, known_names, notes)


def _joined(tables: Sequence[RawTable]) -> RawTable:
    first, *later = tables
    if not later:
        return first

    def parts() -> Iterator[RawBatch]:
        for part, raw in enumerate(tables):
            columns = {name: j for j, name in enumerate(raw.names)}
            try:
                for batch in raw.batches():
                    cells = [batch.columns[columns[name]] for name in first.names]
                    yield RawBatch(cells, batch.positions + (part << FILE_INDEX_SHIFT))
            except NoRowsError:
                raw.notes.warn(f"empty {raw.source}", f"{raw.source} has no rows, and is left out.")

    def batches() -> Iterator[RawBatch]:
        """Small files are gathered, since the first batch must show what each column is."""
        held: list[RawBatch] = []
        rows = 0
        for batch in parts():
            if rows * len(first.names) >= _JOINED_CELLS:
                yield concat_batches(held)
                held, rows = [], 0
            held.append(batch)
            rows += len(batch.positions)
        if not held:
            raise NoRowsError(f"{name} have no rows; export them again with data.")
        yield concat_batches(held)

    sources = tuple(raw.source for raw in tables)
    name = describe_source(sources)
    units = common_units(tables)
    return dataclasses.replace(
        first, source=name, batches=batches, units=units, parts=sources, later_batches=None
    )


def common_units(tables: Sequence[Any]) -> dict[str, str]:
    """The units of tables that are to be one series."""
    units: dict[str, str] = {}
    for table in tables:
        for name, unit in table.units.items():
            if units.setdefault(name, unit) != unit:
                raise InputError(
                    f"{table.source} has {name!r} in {unit}, and an earlier file in {units[name]}; "
                    "convert one, or read them apart."
                )
    return units
