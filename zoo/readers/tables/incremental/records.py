"""One live message as flat records, and their cells as numbers."""

import functools
import json
import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from zoo.data.table import UNLABELLED
from zoo.errors import InputError
from zoo.readers.tables.columns.labels import parse_labels
from zoo.readers.tables.columns.numbers import parse_numbers
from zoo.readers.tables.limits import MAX_COLUMNS, MAX_LINE_CHARS
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.utils.text import quote

MOST_MESSAGE_BYTES = MAX_LINE_CHARS
_MOST_DEPTH = 16
_MOST_NAME_CHARS = 1000
_MOST_NUMBER_CHARS = 400
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?", re.ASCII)

Record = dict[str, Any]
Skip = Callable[[str, str], None]


class BadMessageError(ValueError):
    """Why one message is left out."""


def text_of(payload: bytes) -> str:
    if len(payload) > MOST_MESSAGE_BYTES:
        raise BadMessageError(f"a message is over the limit of {MOST_MESSAGE_BYTES:,} bytes")
    try:
        return payload.decode().strip("\ufeff\0\x1a \t\r\n,")
    except UnicodeError:
        raise BadMessageError("a message is not UTF-8 text") from None


def records_of(text: str) -> list[Record]:
    """Of a JSON object, or an array of them. Nested keys are joined by dots."""
    try:
        parsed = json.loads(text)
    except RecursionError:
        raise BadMessageError("a message is nested too deeply") from None
    except ValueError:
        raise BadMessageError(f"{quote(text)} is not JSON") from None
    records = parsed if isinstance(parsed, list) else [parsed]
    if not records or not all(isinstance(record, dict) for record in records):
        raise BadMessageError(f"{quote(text)} is no JSON object")
    return [_flat(record, "", {}, _MOST_DEPTH) for record in records]


def _flat(record: Record, prefix: str, flat: Record, depth: int) -> Record:
    if not depth:
        raise BadMessageError("a message is nested too deeply")
    for key, value in record.items():
        if len(prefix) + len(key) > _MOST_NAME_CHARS:
            raise BadMessageError(f"the key {quote(prefix + key)} is too long")
        name = prefix + (key.strip() if key.isascii() else clean_text(key))
        if isinstance(value, dict):
            _flat(value, name + ".", flat, depth - 1)
        else:
            flat[name] = value
    if len(flat) > MAX_COLUMNS:
        raise BadMessageError(f"a message has over {MAX_COLUMNS:,} keys")
    return flat


def clean_text(text: str) -> str:
    """As names in files are read. JSON can spell half a surrogate pair, which UTF-8 cannot."""
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode().strip())


def number_of(cell: Any, decimal: str | None = None) -> float | None:
    """None unless the cell is a number, a truth value, or text that spells one."""
    if isinstance(cell, str):
        if decimal != "," and _PLAIN_NUMBER.fullmatch(cell):
            return float(cell)
        return _spelled(cell, decimal) if len(cell) <= _MOST_NUMBER_CHARS else None
    try:
        return float(cell) if isinstance(cell, int | float) else None
    except OverflowError:
        return math.inf


@functools.lru_cache(1024)  # Status words repeat.
def _spelled(cell: str, decimal: str | None) -> float | None:
    values, tally = parse_numbers(pa.array([clean_text(cell)]), np.arange(1), decimal or ".")
    if tally.ambiguous_count and not decimal and "," in cell:
        raise BadMessageError(f"{quote(cell)} has two readings; give --decimal=. or --decimal=,")
    return float(values[0]) if tally.number_count else None


def reading_of(cell: Any, options: TableOptions) -> float:
    """NaN for null, status text, an infinity and the numbers of --missing."""
    number = number_of(cell, options.decimal)
    if number is None or math.isinf(number) or number in map(float, options.missing):
        return math.nan
    return number


def label_of(cell: Any) -> int:
    return UNLABELLED if cell is None else _label(clean_text(str(cell)[:80]).lower())


@functools.lru_cache(64)
def _label(text: str) -> int:
    batch = RawBatch([pa.array([text])], np.arange(1))
    try:
        return int(parse_labels(RawTable("", ("label",), lambda: iter([batch])), batch, 0)[0])
    except InputError:
        raise BadMessageError(f"{quote(text)} is no label; send 0 or 1") from None


def asset_of(record: Record, key: str) -> str:
    cell = record.get(key)
    if not isinstance(cell, str | int | float) or not (name := clean_text(str(cell))):
        raise BadMessageError(f"a message names no asset under {quote(key)}")
    if len(name) > _MOST_NAME_CHARS:
        raise BadMessageError(f"the asset's name {quote(name)} is too long")
    return name
