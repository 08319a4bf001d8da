"""Opens JSON Lines, or a JSON array of records, as a `RawTable`."""

import io
import itertools
import json
from collections.abc import Iterator
from typing import TextIO

import numpy as np
import pyarrow as pa

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource
from zoo.readers.tables.formats.workbook_worker import disambiguate_number
from zoo.readers.tables.limits import check_columns, check_sparsity, iter_lines
from zoo.readers.tables.raw import NoRowsError, Notes, RawBatch, RawTable, deduplicate_names

_BATCH_CELLS = 1 << 19
# Every value stays text. Arrow's JSON reader would refuse a column of numbers and status words.
_DECODER = json.JSONDecoder(parse_float=disambiguate_number, parse_int=str, parse_constant=str)
_NOT_AN_OBJECT = (
    "this is no whole JSON object; "
    'write one on each line, like {"time": "2024-03-14T10:00", "power": 1.5}.'
)
_Record = dict[str, str | None]


def open_json_lines(file: ByteSource, encoding: str, notes: Notes) -> RawTable:
    """Opens a file of JSON records. Each key is a column, and nested keys are joined by dots.

    The whole file is read once here, since a key may first appear on any line.

    Raises:
      InputError: A record is not a JSON object, or the file exceeds a limit.
    """
    is_array = file.head().replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")[:1] == b"["
    word = "record" if is_array else "line"

    def read_records() -> Iterator[tuple[int, _Record]]:
        try:
            with file.open() as stream, io.TextIOWrapper(stream, encoding) as text:
                items = _decode_array(file, text) if is_array else _decode_lines(file, text, notes)
                for position, item in items:
                    if not isinstance(item, dict):
                        raise InputError(f"{file}, {word} {position}: {_NOT_AN_OBJECT}")
                    yield position, _flatten(item)
        except UnicodeError:
            raise InputError(f"{file} is not {encoding} text; give --encoding.") from None
        except RecursionError:
            raise InputError(f"{file} is nested too deeply; write flat records.") from None

    keys: _Record = {}
    rows = readings = 0
    for _, record in read_records():
        keys |= record
        rows, readings = rows + 1, readings + len(record)
        check_columns(file, len(keys))
    if not keys:
        raise NoRowsError(f"{file} has no rows; export it again with data.")
    check_sparsity(file, rows * len(keys), readings, "write the same keys in every record")

    def read_batches() -> Iterator[RawBatch]:
        remaining = read_records()
        while part := list(itertools.islice(remaining, max(256, _BATCH_CELLS // len(keys)))):
            columns = [_to_arrow([record.get(key) for _, record in part]) for key in keys]
            yield RawBatch(columns, np.array([position for position, _ in part]))

    names = deduplicate_names(key.strip() for key in _to_arrow(list(keys)).to_pylist())
    return RawTable(file.name, names, read_batches, position_word=word, notes=notes)


def _decode_lines(file: ByteSource, text: TextIO, notes: Notes) -> Iterator[tuple[int, object]]:
    for number, line in enumerate(iter_lines(file, text), 1):
        content = line.strip("\ufeff\0\x1a \t\n,")
        if content and not content.startswith(("#", "//", "```")):
            try:
                yield number, _DECODER.decode(content)
            except json.JSONDecodeError:
                if line.endswith("\n") or number == 1:
                    raise InputError(f"{file}, line {number}: {_NOT_AN_OBJECT}") from None
                notes.warn("cut", f"{file}, line {number}: this half-written line is left out.")


def _decode_array(file: ByteSource, text: TextIO) -> Iterator[tuple[int, object]]:
    try:
        return enumerate(_DECODER.decode(text.read().lstrip("\ufeff")), 1)
    except json.JSONDecodeError as error:
        raise InputError(f"{file}, line {error.lineno}: {_NOT_AN_OBJECT}") from None


def _flatten(record: dict[str, object], prefix: str = "") -> _Record:
    flat: _Record = {}
    for key, value in record.items():
        if isinstance(value, str) or value is None:
            flat[prefix + key] = value
        elif isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = "a list" if isinstance(value, list) else str(value).lower()
    return flat


def _to_arrow(cells: list[str | None]) -> pa.Array:
    try:
        return pa.array(cells, pa.string())
    except UnicodeError:  # JSON can spell half of a surrogate pair, which UTF-8 cannot.
        return pa.array([cell and cell.encode(errors="replace") for cell in cells], pa.string())
