"""Finds the blocks of numbers in the text of a temperature matrix, in any dialect."""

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

from zoo.readers.images.limits import MOST_SIDE, UnreadableError, check_size

_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD_BYTES = 1 << 17
_MOST_LINE_CHARS = 32 * MOST_SIDE
_MOST_TEXT_LINES = 300
_NUMBER = re.compile(r"[+-]?([\d.,]*\d(e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
_FRAME_NAME = re.compile("frame", re.IGNORECASE)
# Cameras mark readings that are out of range or uncertain, and some repeat the unit.
_DECORATION = re.compile(r"^[<>~*] ?| ?([°º] ?[CF]?|[CFK\u2103])$|[\u00a0\u202f']")


@dataclasses.dataclass
class Block:
    """Rows of numbers with no text between them.

    Attributes:
      above: The cells of the lines of text before it.
      rows: NaN where a cell is blank or text.
      firsts: Each row's first cell as written.
      worded: Whether each row has text past its first cell.
      filled: The most cells that a row has before the blank ones that end it.
      gaps: How many rows came before each blank line.
    """

    above: list[list[str]] = dataclasses.field(default_factory=list)
    rows: list[Float64[np.ndarray, " cells"]] = dataclasses.field(default_factory=list)
    firsts: list[str] = dataclasses.field(default_factory=list)
    worded: list[bool] = dataclasses.field(default_factory=list)
    filled: int = 0
    gaps: list[int] = dataclasses.field(default_factory=list)


class Dialect(NamedTuple):
    """`width` is how many numbers most rows have."""

    encoding: str
    delimiter: str
    decimal: str
    width: int


def find_dialect(file: IO[bytes], decimal: str | None) -> Dialect | None:
    """None if the file does not begin with rows of numbers."""
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    encoding = _encoding(head)
    lines = io.StringIO(head.decode(encoding, "replace"), newline=None).readlines()
    lines = lines[:-1] if len(head) == _HEAD_BYTES and len(lines) > 1 else lines
    late = [line for line in lines[:_MOST_TEXT_LINES] if re.search(r"\d", line)][-12:]

    def numbers(delimiter: str) -> list[list[str]]:
        rows = ([_bare(cell) for cell in _split(line, delimiter) if cell] for line in late)
        found = ((list(filter(_NUMBER.fullmatch, row)), len(row)) for row in rows)
        return [cells for cells, count in found if len(cells) >= max(2, 0.7 * count)]

    tried = {mark: numbers(mark) for mark in _DELIMITERS if any(mark in line for line in late)}
    if not any(tried.values()):
        return None
    delimiter = max(tried, key=lambda mark: sum(map(len, tried[mark])))
    rows = tried[delimiter]
    width = int(statistics.median_high(len(row) for row in rows for _ in row))
    cells = [cell for row in rows for cell in row]
    return Dialect(encoding, delimiter, decimal or _decimal_mark(cells), width)


def _encoding(head: bytes) -> str:
    """Only digits and the degree sign matter, and Western and Eastern code pages agree on them."""
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-32" if head.startswith(codecs.BOM_UTF32_LE) else "utf-16"
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "cp1252" if "\ufffd" in head.decode(errors="replace")[:-1] else "utf-8-sig"


def _decimal_mark(cells: list[str]) -> str:
    """Cameras write three decimals far more often than they part thousands."""
    for cell in cells:
        if found := re.search(r"\.\d{3}(,)|,\d{3}(\.)|([.,])(\d\d?|\d{4,})$", cell):
            return found[1] or found[2] or found[3]
    return "," if 2 * sum("," in cell for cell in cells) > len(cells) else "."


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.replace('"', "").split()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _bare(cell: str) -> str:
    plain = unicodedata.normalize("NFKC", _DECORATION.sub("", cell))
    return plain.replace("\u2212", "-").replace("\u2013", "-")


def _values(cells: list[str], decimal: str) -> tuple[Float64[np.ndarray, " cells"], int]:
    """The cells as numbers, and how many are."""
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
    for i, cell in enumerate(map(_bare, cells)):
        if _NUMBER.fullmatch(cell) and "," not in cell and cell.count(".") < 2:
            values[i], count = float(cell), count + 1
    return values, count


def blocks(file: IO[bytes], dialect: Dialect, most_rows: int | None = None) -> Iterator[Block]:
    """One at a time. Reading stops when a block reaches `most_rows`."""
    block, pixels = Block(), 0
    for line in _lines(file, dialect.encoding):
        cells = _split(line, dialect.delimiter)
        if not any(cells):
            block.gaps.append(len(block.rows))
            continue
        values, count = _values(cells, dialect.decimal)
        if 2 * count > dialect.width:
            if block.rows and _FRAME_NAME.match(cells[0]) and cells[0] != block.firsts[-1]:
                yield block
                block, pixels = Block(), 0
            block.rows.append(values)
            block.worded.append(count < sum(map(bool, cells[1:])) + (not np.isnan(values[0])))
            block.firsts.append(cells[0])
            if any(cells[block.filled :]):
                block.filled = max(j + 1 for j, cell in enumerate(cells) if cell)
            if len(block.rows) == most_rows:
                break
            pixels += len(values)
            check_size(max(1, pixels // MOST_SIDE), min(pixels, MOST_SIDE))
            continue
        if block.rows:
            yield block
            block, pixels = Block(), 0
        block.above.append(cells)
        if len(block.above) > _MOST_TEXT_LINES:
            raise UnreadableError("it is no matrix of numbers")
    if block.rows:
        yield block


def _lines(file: IO[bytes], encoding: str) -> Iterator[str]:
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors="replace")
    try:
        for line in itertools.takewhile(bool, map(text.readline, itertools.repeat(1 << 20))):
            if len(line) > _MOST_LINE_CHARS:
                raise UnreadableError(f"a line is longer than the limit of {_MOST_LINE_CHARS:,}")
            yield line.strip("\ufeff\0\x1a")
    finally:
        if not file.closed:
            text.detach()  # Or it would close the file.
