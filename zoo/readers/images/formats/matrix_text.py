"""Splits the text of a temperature matrix into blocks of numbers, in any CSV dialect."""

import codecs
import csv
import dataclasses
import io
import itertools
import re
import statistics
import unicodedata
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import Float64

from zoo.readers.images.limits import MAX_SIDE, UnreadableError, check_size

_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD_BYTES = 1 << 17
_MAX_LINE_CHARS = 32 * MAX_SIDE
_MAX_HEADER_LINES = 300
_NUMBER = re.compile(r"[+-]?([\d.,]*\d(e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
_FRAME_NAME = re.compile("frame", re.IGNORECASE)
# Cameras mark readings that are out of range or uncertain, and some repeat the unit.
_DECORATION = re.compile(r"^[<>~*] ?| ?([°º] ?[CF]?|[CFK\u2103])$|[\u00a0\u202f']")


@dataclasses.dataclass
class Block:
    """Consecutive rows of numbers, with the text that precedes them.

    Attributes:
      header: The cells of the lines of text before the rows.
      rows: The numbers of each row. A blank cell or one with text is NaN.
      first_cells: Each row's first cell as it is written.
      has_text: Whether each row has text after its first cell.
      width: The most cells that a row has, not counting blank ones at its end.
      blank_lines: For each blank line, the number of rows before it.
    """

    header: list[list[str]] = dataclasses.field(default_factory=list)
    rows: list[Float64[np.ndarray, " cells"]] = dataclasses.field(default_factory=list)
    first_cells: list[str] = dataclasses.field(default_factory=list)
    has_text: list[bool] = dataclasses.field(default_factory=list)
    width: int = 0
    blank_lines: list[int] = dataclasses.field(default_factory=list)


class Dialect(NamedTuple):
    """How a matrix is written.

    Attributes:
      encoding: The text's encoding.
      delimiter: The character between cells. A space stands for any whitespace.
      decimal: The decimal mark.
      width: The typical count of numbers in a row.
    """

    encoding: str
    delimiter: str
    decimal: str
    width: int


def sniff_dialect(file: IO[bytes], decimal: str | None) -> Dialect | None:
    """Returns the dialect, with `decimal` if given, or None if no rows of numbers come early."""
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    encoding = _sniff_encoding(head)
    lines = io.StringIO(head.decode(encoding, "replace"), newline=None).readlines()
    lines = lines[:-1] if len(head) == _HEAD_BYTES and len(lines) > 1 else lines
    sample = [line for line in lines[:_MAX_HEADER_LINES] if re.search(r"\d", line)][-12:]

    def find_numbers(delimiter: str) -> list[list[str]]:
        rows = ([_clean_cell(c) for c in _split_cells(line, delimiter) if c] for line in sample)
        found = ((list(filter(_NUMBER.fullmatch, row)), len(row)) for row in rows)
        return [cells for cells, count in found if len(cells) >= max(2, 0.7 * count)]

    by_delimiter = {mark: find_numbers(mark) for mark in _DELIMITERS if mark in "".join(sample)}
    if not any(by_delimiter.values()):
        return None
    delimiter = max(by_delimiter, key=lambda mark: sum(map(len, by_delimiter[mark])))
    rows = by_delimiter[delimiter]
    width = int(statistics.median_high(len(row) for row in rows for _ in row))
    cells = [cell for row in rows for cell in row]
    return Dialect(encoding, delimiter, decimal or _sniff_decimal(cells), width)


def _sniff_encoding(head: bytes) -> str:
    """Guesses coarsely: only digits and the degree sign matter, on which code pages agree."""
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-32" if head.startswith(codecs.BOM_UTF32_LE) else "utf-16"
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "cp1252" if "\ufffd" in head.decode(errors="replace")[:-1] else "utf-8-sig"


def _sniff_decimal(cells: list[str]) -> str:
    """Guesses the decimal mark. Cameras write three decimals far more often than thousands."""
    for cell in cells:
        if found := re.search(r"\.\d{3}(,)|,\d{3}(\.)|([.,])(\d\d?|\d{4,})$", cell):
            return found[1] or found[2] or found[3]
    return "," if 2 * sum("," in cell for cell in cells) > len(cells) else "."


def _split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.replace('"', "").split()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _clean_cell(cell: str) -> str:
    plain = unicodedata.normalize("NFKC", _DECORATION.sub("", cell))
    return plain.replace("\u2212", "-").replace("\u2013", "-")


def _parse_numbers(cells: list[str], decimal: str) -> tuple[Float64[np.ndarray, " cells"], int]:
    """Returns the cells as numbers, with NaN for the others, and how many are numbers."""
    joined = "\n".join(cells)
    if decimal == "," and "," in joined:
        joined = re.sub(r"\.(?=\d{3}[.,])", "", joined).replace(",", ".")
    else:
        joined = re.sub(r",(?=\d{3}\b)", "", joined)
    cells = joined.split("\n")
    try:
        return np.array([cell or "nan" for cell in cells], float), len(cells) - cells.count("")
    except ValueError:
        values, count = np.full(len(cells), np.nan), 0
    for i, cell in enumerate(map(_clean_cell, cells)):
        if _NUMBER.fullmatch(cell) and "," not in cell and cell.count(".") < 2:
            values[i], count = float(cell), count + 1
    return values, count


def iter_blocks(file: IO[bytes], dialect: Dialect, max_rows: int | None = None) -> Iterator[Block]:
    """Yields a file's blocks one at a time. Reading stops when a block reaches `max_rows`."""
    block, pixels = Block(), 0
    for line in _iter_lines(file, dialect.encoding):
        if not any(cells := _split_cells(line, dialect.delimiter)):
            block.blank_lines.append(len(block.rows))
            continue
        values, count = _parse_numbers(cells, dialect.decimal)
        is_text = 2 * count <= dialect.width
        is_named = _FRAME_NAME.match(cells[0])
        if block.rows and (is_text or (is_named and cells[0] != block.first_cells[-1])):
            yield block
            block, pixels = Block(), 0
        if is_text:
            block.header.append(cells)
            if len(block.header) > _MAX_HEADER_LINES:
                raise UnreadableError("it is no matrix of numbers")
            continue
        block.rows.append(values)
        block.has_text.append(count < sum(map(bool, cells[1:])) + (not np.isnan(values[0])))
        block.first_cells.append(cells[0])
        if any(cells[block.width :]):
            block.width = max(column + 1 for column, cell in enumerate(cells) if cell)
        if len(block.rows) == max_rows:
            break
        pixels += len(values)
        check_size(max(1, pixels // MAX_SIDE), min(pixels, MAX_SIDE))
    if block.rows:
        yield block


def _iter_lines(file: IO[bytes], encoding: str) -> Iterator[str]:
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors="replace")
    try:
        for line in itertools.takewhile(bool, map(text.readline, itertools.repeat(1 << 20))):
            if len(line) > _MAX_LINE_CHARS:
                raise UnreadableError(f"a line is longer than the limit of {_MAX_LINE_CHARS:,}")
            yield line.strip("\ufeff\0\x1a")
    finally:
        if not file.closed:
            text.detach()  # The wrapper would otherwise close the file.
