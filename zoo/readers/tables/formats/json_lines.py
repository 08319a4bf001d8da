"""JSON Lines, or a JSON array of records, as a raw table."""

import io
import itertools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource
from zoo.readers.tables.formats.workbook_worker import spelled_plainly
from zoo.readers.tables.limits import MAX_LINE_CHARS, check_columns, check_filling, check_line
from zoo.readers.tables.raw import NoRowsError, Notes, RawBatch, RawTable, deduplicate_names

_BATCH_CELLS = 1 << 19
# Arrow's reader refuses a column that mixes numbers with status text, so all stays text here.
_DECODER = json.JSONDecoder(parse_float=spelled_plainly, parse_int=str, parse_constant=str)
Record = dict[str, str | None]


def open_json_lines(blob: ByteSource, encoding: str, notes: Notes) -> RawTable:
    """A key may first appear on any line. Nested keys are joined by dots."""
    is_array = blob.head().replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")[:1] == b"["

    def records() -> Iterator[tuple[int, Record]]:
        try:
            with blob.open() as file, io.TextIOWrapper(file, encoding) as text:
                for position, record in (_items if is_array else _lines)(text, blob, notes):
                    if not isinstance(record, dict):
                        raise _no_record(blob, position, is_array)
                    yield position, _flat(record)
        except UnicodeError:
            raise InputError(f"{blob} is not {encoding} text; give --encoding.") from None
        except RecursionError:
            raise InputError(f"{blob} is nested too deeply; write flat records.") from None

    keys: Record = {}
    rows = readings = 0
    for _, record in records():
        keys |= record
        rows, readings = rows + 1, readings + len(record)
        check_columns(blob, len(keys))
    if not keys:
        raise NoRowsError(f"{blob} has no rows; export it again with data.")
    check_filling(blob, rows * len(keys), readings, "write the same keys in every record")

    def batches() -> Iterator[RawBatch]:
        remaining = records()
        while part := list(itertools.islice(remaining, max(256, _BATCH_CELLS // len(keys)))):
            columns = [_as_cells([record.get(key) for _, record in part]) for key in keys]
            yield RawBatch(columns, np.array([position for position, _ in part]))

    names = deduplicate_names(_encodable(key).strip() for key in keys)
    word = "record" if is_array else "line"
    return RawTable(str(blob), names, batches, position_word=word, notes=notes)


def _lines(text: io.TextIOWrapper, blob: ByteSource, notes: Notes) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARS + 1), ""), 1):
        check_line(blob, len(line))
        bare = line.strip("\ufeff\0\x1a \t\n,")
        if bare and not bare.startswith(("#", "//", "```")):
            try:
                yield number, _DECODER.decode(bare)
            except json.JSONDecodeError:
                if line.endswith("\n") or number == 1:
                    raise _no_record(blob, number, False) from None
                notes.warn("cut", f"{blob}, line {number}: this half-written line is left out.")


def _items(text: io.TextIOWrapper, blob: ByteSource, notes: Notes) -> Iterator[tuple[int, Any]]:
    try:
        return enumerate(_DECODER.decode(text.read().lstrip("\ufeff")), 1)
    except json.JSONDecodeError as error:
        raise _no_record(blob, error.lineno, False) from None


def _no_record(blob: ByteSource, position: int, is_array: bool) -> InputError:
    return InputError(
        f"{blob}, {'record' if is_array else 'line'} {position}: this is no whole JSON object; "
        'write one on each line, like {"time": "2024-03-14T10:00", "power": 1.5}.'
    )


def _flat(record: dict[str, Any], prefix: str = "") -> Record:
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, str) or value is None:
            flat[prefix + key] = value
        elif isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = "a list" if isinstance(value, list) else str(value).lower()
    return flat


def _as_cells(cells: list[str | None]) -> pa.Array:
    try:
        return pa.array(cells, pa.string())
    except UnicodeError:
        return pa.array([cell and _encodable(cell) for cell in cells], pa.string())


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text.encode(errors="replace").decode()
