"""Turns the bytes of a text that is still being written into rows: delimited, or JSON Lines."""

import codecs
import dataclasses
import re
from typing import Any

from zoo.data.table import SignalTable, concatenate_tables
from zoo.errors import InputError, warn
from zoo.readers.tables.byte_source import wrap_bytes
from zoo.readers.tables.formats.encoding import detect_encoding, strip_bom_and_padding
from zoo.readers.tables.incremental.assembly import Assembler
from zoo.readers.tables.incremental.delimited import Dialect, count_rows
from zoo.readers.tables.incremental.json_rows import JsonRows
from zoo.readers.tables.incremental.records import Skip
from zoo.readers.tables.options import TableOptions
from zoo.utils.text import quote_names

BLOCK_BYTES = 1 << 20
_HEAD_LINES = 300
_HEAD_CHARS = 1 << 16
_ENOUGH_ROWS = 8
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)")
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b", b"BZh", b"\xfd7zXZ")


def is_text(start: bytes) -> bool:
    return not start.startswith(_NOT_TEXT)


class LineReader:
    """Takes whole lines only, so a half-written one waits for its end."""

    def __init__(
        self, options: TableOptions, signals: tuple[str, ...] | None, skip: Skip, source: str
    ) -> None:
        self._options, self._signals, self._skip, self._source = options, signals, skip, source
        self._json = JsonRows(options, signals, skip, source)
        self._assembler = Assembler(options, signals, skip, source)
        self._dialect: Dialect | None = None
        self._head: list[str] = []
        self._encoding: str | None = None
        self._is_json, self._is_new, self._lines = False, True, 0

    def state(self) -> dict[str, Any]:
        """JSON, for `restore`."""
        return {
            "head": self._head,
            "signals": self._signals and list(self._signals),
            "text": [self._encoding, self._is_json, self._is_new],
            "lines": self._lines,
            "dialect": self._dialect and self._dialect.memory(),
            "json": self._json.state(),
            "assembler": self._assembler.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._head, self._lines = state["head"], state["lines"]
        self._signals = self._signals or tuple(state["signals"] or ()) or None
        self._encoding, self._is_json, self._is_new = state["text"]
        self._json.restore(state["json"])
        self._assembler.restore(state["assembler"])
        if state["dialect"]:
            self._dialect = Dialect(self._head, self._options, self._source, self._skip)
            self._dialect.remember(state["dialect"])

    def begin_file(self) -> None:
        """What follows may have a header of its own, or go on without one."""
        self._is_new, self._lines = True, 0

    def take(self, block: bytes, is_idle: bool) -> tuple[int, SignalTable | None]:
        """How many bytes of `block` are used up, and the rows that are finished.

        A header is judged by a few rows, or by what there is once the writer `is_idle`.
        """
        encoding = self._encoding_of(block) if block else "utf-8"
        used = _whole_lines(block, encoding)
        if not used and len(block) >= BLOCK_BYTES:
            self._skip("bad", f"{self._source} has a line of more than {BLOCK_BYTES:,} bytes")
            return len(block), None
        text = strip_bom_and_padding(block[:used].decode(encoding, "replace"))
        lines = [line.rstrip("\r\n") + "\n" for line in _LINE.findall(text)]
        header = self._begin(lines, is_idle, len(block) >= BLOCK_BYTES) if self._is_new else 0
        if header is None:
            return 0, self._assembled()
        self._encoding, self._is_new = encoding, False
        number, self._lines = self._lines + header + 1, self._lines + len(lines)
        return used, self._rows(lines[header:], number)

    def flush(self) -> SignalTable | None:
        """At the end: the rows that were waiting for more samples."""
        return self._assembled(flush=True)

    def line_end(self) -> bytes:
        return "\n".encode(self._encoding or "utf-8")

    def _encoding_of(self, block: bytes) -> str:
        if self._encoding and not (self._is_new and block.startswith(_byte_order_marks())):
            return self._encoding
        if not is_text(block):
            raise InputError(f"{self._source} is no plain text, and only that can be followed")
        named = self._options.encoding or detect_encoding(wrap_bytes(self._source, block))
        name = codecs.lookup(named).name.removesuffix("-sig")
        # Later blocks have no mark to tell the order of their bytes by.
        is_big = block.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
        return name + ("-be" if is_big else "-le") if name in ("utf-16", "utf-32") else name

    def _begin(self, lines: list[str], is_idle: bool, is_full: bool) -> int | None:
        """How many lines are header; None if it is too early to say."""
        first = next((line for line in lines if line.strip()), None)
        if first is None:
            return None
        if self._is_json or (self._dialect is None and _are_json(_head(lines))):
            self._is_json = True
            return 0
        if self._dialect and self._dialect.is_row(first):
            return 0
        rows = count_rows(head := _head(lines))
        if not rows and (is_full or len(head) < len(lines)):
            raise InputError(f"{self._source} has no rows of numbers in its first lines")
        if rows < (1 if is_idle or len(head) < len(lines) else _ENOUGH_ROWS):
            return None
        try:
            dialect = Dialect(head, self._options, self._source, self._skip)
            if self._dialect:
                dialect.read_dates_as(self._dialect.order)
            found = dialect.settle(lines[dialect.header_lines :])
        except InputError:
            if self._dialect and rows < _ENOUGH_ROWS and len(head) == len(lines):
                return None  # a bad first line of a new file must not end the watch
            raise
        if lacking := dialect.lacks(self._signals or ()):
            message = f"{self._source} lacks {quote_names(lacking)}"
            if self._dialect is None or len(lacking) == len(self._signals or ()):
                raise InputError(f"{message}: rename the columns, or give a new --model")
            warn(f"{message} now, which count as missing")
        self._signals = self._signals or (None if dialect.is_long else found)
        self._dialect, self._head = dialect, head
        return dialect.header_lines

    def _rows(self, lines: list[str], number: int) -> SignalTable | None:
        table, dialect = None, self._dialect
        if self._is_json:
            table = self._json.decode(map(str.encode, lines), stamp=False)
        elif dialect and dialect.is_long:
            for sample, self._assembler.zoned in dialect.samples(lines, number) if lines else ():
                self._assembler.labelled |= sample.label >= 0
                self._assembler.add([sample])
            table = self._assembled()
        elif dialect and lines and self._signals:
            parts = list(dialect.tables(lines, number, self._signals))
            table = concatenate_tables(parts) if parts else None
        return self._of_fleet(table)

    def _assembled(self, flush: bool = False) -> SignalTable | None:
        is_long = self._dialect and self._dialect.is_long
        return self._of_fleet(self._assembler.take(flush) if is_long else None)

    def _of_fleet(self, table: SignalTable | None) -> SignalTable | None:
        if table is None or table.assets is None:
            return table
        return dataclasses.replace(table, asset_column=self._options.asset_column)


def _are_json(lines: list[str]) -> bool:
    """Whether the first is, or half of them: a logger may begin with a greeting."""
    braces = [line.lstrip().startswith("{") for line in lines if line.strip()]
    return bool(braces) and (braces[0] or 2 * sum(braces) >= len(braces))


def _byte_order_marks() -> tuple[bytes, ...]:
    return codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE


def _whole_lines(block: bytes, encoding: str) -> int:
    """Where the last line end in `block` ends."""
    ends = [0]
    for mark in ("\n".encode(encoding), "\r".encode(encoding)):
        place = block.rfind(mark)
        while place > 0 and place % len(mark):  # in UTF-16 it may be half of two characters
            place = block.rfind(mark, 0, place + len(mark) - 1)
        ends.append(place + len(mark) if place >= 0 else 0)
    return max(ends)


def _head(lines: list[str]) -> list[str]:
    head, chars = [], 0
    for line in lines[:_HEAD_LINES]:
        head.append(line)
        chars += len(line)
        if chars > _HEAD_CHARS and len(head) > 2 * _ENOUGH_ROWS:
            break
    return head
