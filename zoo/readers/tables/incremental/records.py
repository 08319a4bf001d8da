"""Parses one message into flat records, and their cells into numbers, labels and asset names."""

import functools
import json
import math
import re

import numpy as np
import pyarrow as pa

from zoo.data.table import UNLABELLED
from zoo.errors import InputError
from zoo.readers.tables.columns.labels import parse_labels
from zoo.readers.tables.columns.numbers import parse_numbers
from zoo.readers.tables.columns.vocabulary import normalise_name
from zoo.readers.tables.limits import MAX_COLUMNS, MAX_LINE_CHARS
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.utils.text import compose_accents, quote

MAX_MESSAGE_BYTES = MAX_LINE_CHARS
_MAX_DEPTH = 16
_MAX_NAME_CHARS = 1000
_MAX_NUMBER_CHARS = 400
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?", re.ASCII)
_COUNTER_NAME = re.compile(
    r"idx|index|(.* )?id|(row|record|msg|message|seq|sequence) ?(no|nr|num|number|count(er)?)?"
)

Record = dict[str, object]
"""A JSON object whose nested keys are joined by dots."""


class BadMessageError(ValueError):
    """One message cannot be parsed. It is skipped, and parsing continues."""


def decode_payload(payload: bytes) -> str:
    """Returns a message as text, without padding, a byte order mark or a trailing comma."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise BadMessageError(f"a message is over the limit of {MAX_MESSAGE_BYTES:,} bytes")
    try:
        return payload.decode().strip("\ufeff\0\x1a \t\r\n,")
    except UnicodeError:
        raise BadMessageError("a message is not UTF-8 text") from None


def parse_records(text: str) -> list[Record]:
    """Parses a JSON object, or an array of objects, into flat records."""
    try:
        parsed = json.loads(text)
    except RecursionError:
        raise BadMessageError("a message is nested too deeply") from None
    except ValueError:
        raise BadMessageError(f"{quote(text)} is not JSON") from None
    records = parsed if isinstance(parsed, list) else [parsed]
    if not records or not all(isinstance(record, dict) for record in records):
        raise BadMessageError(f"{quote(text)} is no JSON object")
    return [_flatten(record, "", {}, _MAX_DEPTH) for record in records]


def _flatten(record: Record, prefix: str, flat: Record, max_depth: int) -> Record:
    if not max_depth:
        raise BadMessageError("a message is nested too deeply")
    for key, value in record.items():
        if len(prefix) + len(key) > _MAX_NAME_CHARS:
            raise BadMessageError(f"the key {quote(prefix + key)} is too long")
        name = prefix + (key.strip() if key.isascii() else clean_text(key))
        if isinstance(value, dict):
            _flatten(value, name + ".", flat, max_depth - 1)
        else:
            flat[name] = value
    if len(flat) > MAX_COLUMNS:
        raise BadMessageError(f"a message has over {MAX_COLUMNS:,} keys")
    return flat


def clean_text(text: str) -> str:
    """Returns a name or cell as the file readers spell it: stripped, NFC, and valid as UTF-8."""
    # JSON can spell half of a surrogate pair, which UTF-8 cannot encode.
    return compose_accents(text.encode(errors="replace").decode().strip())


def parse_number(cell: object, decimal: str | None = ".") -> float | None:
    """Returns a number, a boolean or numeric text as a float, and anything else as None.

    Args:
      cell: A JSON value.
      decimal: The decimal mark, or None if the user gave none.

    Raises:
      BadMessageError: `decimal` is None, and the text is ambiguous, like "1,234".
    """
    if isinstance(cell, str):
        if decimal != "," and _PLAIN_NUMBER.fullmatch(cell):
            return float(cell)
        return _parse_formatted_number(cell, decimal) if len(cell) <= _MAX_NUMBER_CHARS else None
    try:
        return float(cell) if isinstance(cell, int | float) else None
    except OverflowError:
        return math.inf


@functools.lru_cache(1024)  # The same few status words come again and again.
def _parse_formatted_number(cell: str, decimal: str | None) -> float | None:
    values, stats = parse_numbers(pa.array([clean_text(cell)]), np.arange(1), decimal or ".")
    if stats.ambiguous_count and not decimal and "," in cell:
        raise BadMessageError(f"{quote(cell)} has two readings; give --decimal=. or --decimal=,")
    return float(values[0]) if stats.number_count else None


def parse_reading(cell: object, options: TableOptions) -> float:
    """Returns a sensor reading, or NaN for null, status text, infinity and --missing values."""
    number = parse_number(cell, options.decimal)
    if number is None or math.isinf(number) or number in map(float, options.missing):
        return math.nan
    return number


def parse_label(cell: object) -> int:
    """Returns 0 for normal, 1 for anomalous, or `UNLABELLED`."""
    return UNLABELLED if cell is None else _parse_label_text(clean_text(str(cell)[:80]).lower())


@functools.lru_cache(64)
def _parse_label_text(text: str) -> int:
    batch = RawBatch([pa.array([text])], np.arange(1))
    try:
        return int(parse_labels(RawTable("", ("label",), lambda: iter([batch])), batch, 0)[0])
    except InputError:
        raise BadMessageError(f"{quote(text)} is no label; send 0 or 1") from None


def parse_asset(record: Record, key: str | None) -> str | None:
    """Returns the asset's name under `key`, or None without a key, as outside a fleet."""
    if not key:
        return None
    cell = record.get(key)
    if not isinstance(cell, str | int | float) or not (name := clean_text(str(cell))):
        raise BadMessageError(f"a message names no asset under {quote(key)}")
    if len(name) > _MAX_NAME_CHARS:
        raise BadMessageError(f"the asset's name {quote(name)} is too long")
    return name


def is_counter(key: str, cell: object) -> bool:
    """Returns whether a cell is a sequence number or an id, and so not a reading.

    The file readers recognise a counter by its steps. In one message only its name can tell.
    """
    is_integer = type(cell) is int or (isinstance(cell, str) and cell.isdigit())
    return is_integer and _COUNTER_NAME.fullmatch(normalise_name(key)) is not None
