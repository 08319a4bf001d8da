"""Detects each file's format by its content, and concatenates files that have the same columns."""

import dataclasses
import re
from collections.abc import Collection, Iterator, Sequence

from zoo.data.table import SignalTable
from zoo.errors import InputError
from zoo.readers.tables.byte_source import ZIP_SIGNATURE, ByteSource
from zoo.readers.tables.formats import delimited, encoding, json_lines, parquet, workbooks
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import NoRowsError, Notes, RawBatch, RawTable, concat_batches
from zoo.readers.tables.sources import FileSource, describe_source, find_files

_MIN_BATCH_CELLS = 1 << 19
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"


def open_files(
    source: FileSource, options: TableOptions, known_names: Collection[str] = ()
) -> list[RawTable]:
    """Opens all the files of a source.

    Files with the same columns are concatenated, so that a column's decimal mark and date order
    are decided from all of them together.

    Args:
      source: The files.
      options: The user's overrides.
      known_names: See `open_file`.

    Returns:
      One table for each set of columns. All the tables share one `Notes`.

    Raises:
      InputError: A file cannot be read, or no file has rows.
    """
    notes = Notes()
    files = find_files(source, notes)
    groups: dict[object, list[RawTable]] = {}
    for file, is_explicit in files:
        try:
            raw = open_file(file, options, known_names, notes)
        except NoRowsError:
            if len(files) == 1:
                raise
            _warn_of_empty_file(file.name, notes)
            continue
        if not is_explicit and len(files) > 1 and raw.is_prose:
            notes.warn(f"prose {file}", f"{file} holds no table, and is left out.")
            continue
        groups.setdefault((frozenset(raw.names), raw.delimiter, raw.position_word), []).append(raw)
    if not groups:
        raise InputError(f"{describe_source(source)} holds no rows; export it again with data.")
    return [_concat_tables(group) if len(group) > 1 else group[0] for group in groups.values()]


def open_file(
    file: ByteSource, options: TableOptions, known_names: Collection[str], notes: Notes
) -> RawTable:
    """Opens one file in the format that its first bytes show, whatever its name.

    Args:
      file: The decompressed bytes.
      options: The user's overrides, of which `sheet` and `encoding` apply.
      known_names: Column names in lower case. The first row that has one is the header.
      notes: Receives the messages about the file.

    Raises:
      InputError: The file holds no table. It is a `NoRowsError` if the table is only empty.
    """
    start = file.head()
    if start.startswith((ZIP_SIGNATURE, _XLS_SIGNATURE)):
        return workbooks.open_workbook(file, options.sheet, known_names, notes)
    if options.sheet:
        raise InputError(f"{file} is no workbook; leave out --sheet.")
    if start.startswith(b"PAR1") and b"\0" in start:
        return parquet.open_parquet(file, notes)
    # JSON and XML begin with ASCII signs. Dropping all other bytes shows them in any encoding.
    text = start.replace(b"\0", b"").decode("ascii", errors="ignore")
    if re.match(r'(\s*(#|//|```)[^\n]*\n)*\s*(\[\s*)?\{\s*["}]', text):
        codec = options.encoding or encoding.detect_encoding(file)
        return json_lines.open_json_lines(file, codec, notes)
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise InputError(f"{file} is a web page or XML; open it and save it as CSV or .xlsx.")
    return delimited.DelimitedReader(file, options.encoding, known_names, notes).table


def _warn_of_empty_file(name: str, notes: Notes) -> None:
    notes.warn(f"empty {name}", f"{name} has no rows, and is left out.")


def _concat_tables(tables: Sequence[RawTable]) -> RawTable:
    """Concatenates tables that have the same columns, in any order."""
    first, files = tables[0], tuple(raw.source for raw in tables)
    source, units = describe_source(files), merge_units(tables)

    def read_files() -> Iterator[RawBatch]:
        for index, raw in enumerate(tables):
            try:
                for columns, positions in raw.batches():
                    by_name = dict(zip(raw.names, columns, strict=True))
                    cells = [by_name[name] for name in first.names]
                    yield RawBatch(cells, positions + (index << RawTable.FILE_INDEX_SHIFT))
            except NoRowsError:
                _warn_of_empty_file(raw.source, raw.notes)

    def read_batches() -> Iterator[RawBatch]:
        # Small files share a batch, since roles are assigned from the first batch alone.
        pending: list[RawBatch] = []
        rows = 0
        for batch in read_files():
            if rows * len(first.names) >= _MIN_BATCH_CELLS:
                yield concat_batches(pending)
                pending, rows = [], 0
            pending.append(batch)
            rows += batch.num_rows
        if not pending:
            raise NoRowsError(f"{source} have no rows; export them again with data.")
        yield concat_batches(pending)

    return dataclasses.replace(
        first, source=source, batches=read_batches, units=units, files=files, resume_typed=None
    )


def merge_units(tables: Sequence[RawTable | SignalTable]) -> dict[str, str]:
    """Returns the units of all the tables, by column name.

    Raises:
      InputError: Two tables give a column different units.
    """
    units: dict[str, str] = {}
    for table in tables:
        for name, unit in table.units.items():
            if units.setdefault(name, unit) != unit:
                problem = f"has {name!r} in {unit}, and an earlier file in {units[name]}"
                raise InputError(f"{table.source} {problem}; convert one, or read them apart.")
    return units
