"""Parses the bytes of a text that is still being written: delimited text, or JSON Lines."""

import codecs
import re

from zoo.data.table import SignalTable
from zoo.errors import InputError, warn
from zoo.readers.tables.arrays import is_mostly
from zoo.readers.tables.byte_source import ZIP_SIGNATURE, wrap_bytes
from zoo.readers.tables.formats.encoding import detect_encoding, strip_bom_and_padding
from zoo.readers.tables.incremental.assembly import RowAssembler
from zoo.readers.tables.incremental.context import ParseContext
from zoo.readers.tables.incremental.delimited import DelimitedParser, count_data_rows
from zoo.readers.tables.incremental.json_rows import JsonRowParser
from zoo.utils.files import JsonDict
from zoo.utils.text import quote_names

BLOCK_BYTES = 1 << 20  # The largest block to give `TextParser.parse`, and so the longest line.
_HEAD_LINES = 300
_HEAD_CHARS = 1 << 16
_MIN_HEAD_ROWS = 8
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)")
# The signatures of zip, Excel 97, Parquet, gzip, bzip2 and xz files.
_BINARY_SIGNATURES = (ZIP_SIGNATURE, b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def is_plain_text(start: bytes) -> bool:
    """Returns whether a file's first bytes are not those of an archive or a binary table."""
    return not start.startswith(_BINARY_SIGNATURES)


class TextParser:
    """Parses complete lines only, so that a half-written line waits for its end.

    Example:
      >>> from zoo.readers.tables import TableOptions
      >>> parser = TextParser(ParseContext("log", TableOptions(), None, print))
      >>> used, table = parser.parse(b"flow,heat\\n1.5,20\\n2.5,2", is_idle=True)
      >>> used, table.values.tolist()
      (17, [[1.5, 20.0]])
    """

    def __init__(self, context: ParseContext, saved: JsonDict | None = None) -> None:
        """Makes a parser, which continues from `saved` if that is a result of `to_json`."""
        self._context, self._source, saved = context, context.source, saved or {}
        self._signals = context.signals or tuple(saved.get("signals") or ())
        self._head: list[str] = saved.get("head", [])
        self._line_count: int = saved.get("lines", 0)
        self._encoding, self._is_json, self._is_new_file = saved.get("text", (None, False, True))
        self._json = JsonRowParser(context, saved.get("json"))
        self._assembler = RowAssembler(context, saved.get("assembler"))  # Long format uses it.
        self._delimited: DelimitedParser | None = None
        if saved.get("dialect"):
            self._delimited = DelimitedParser(context, self._head)
            self._delimited.restore(saved["dialect"])

    def to_json(self) -> JsonDict:
        """Returns the state from which a new parser continues, at the first unused byte."""
        return {
            "head": self._head,
            "signals": list(self._signals) or None,
            "text": [self._encoding, self._is_json, self._is_new_file],
            "lines": self._line_count,
            "dialect": self._delimited and self._delimited.to_json(),
            "json": self._json.to_json(),
            "assembler": self._assembler.to_json(),
        }

    @property
    def newline(self) -> bytes:
        """A line ending in the text's encoding."""
        return "\n".encode(self._encoding or "utf-8")

    def start_file(self) -> None:
        """Marks the start of another file, which may have its own header or none."""
        self._is_new_file, self._line_count = True, 0

    def parse(self, block: bytes, is_idle: bool) -> tuple[int, SignalTable | None]:
        """Parses the complete lines at the start of a block.

        Args:
          block: The bytes not yet used, up to `BLOCK_BYTES`. Call this even with none, since a
            timeout ends a row of long format.
          is_idle: Whether the writer has paused. Until then a header waits for several rows.

        Returns:
          How many bytes were used, and the rows that are now complete, or None. The next block
          must begin with the unused bytes.

        Raises:
          InputError: The text is not a table, or lacks the model's signals.
        """
        encoding = self._detect_encoding(block) if block else "utf-8"
        used, is_full = _find_end_of_last_line(block, encoding), len(block) >= BLOCK_BYTES
        if not used and is_full:
            reason = f"{self._source} has a line of more than {BLOCK_BYTES:,} bytes"
            self._context.skip("bad", reason)
            return len(block), None
        text = strip_bom_and_padding(block[:used].decode(encoding, "replace"))
        lines = [line.rstrip("\r\n") + "\n" for line in _LINE.findall(text)]
        header_lines = self._parse_header(lines, is_idle, is_full) if self._is_new_file else 0
        if header_lines is None:
            return 0, self.pop_rows()
        self._encoding, self._is_new_file = encoding, False
        first_line_number = self._line_count + header_lines + 1
        self._line_count += len(lines)
        return used, self._parse_rows(lines[header_lines:], first_line_number)

    def pop_rows(self, flush: bool = False) -> SignalTable | None:
        """Returns the rows of long format that have timed out, or with `flush` all open rows."""
        is_long = self._delimited and self._delimited.is_long
        return self._assembler.pop_rows(flush) if is_long else None

    def _detect_encoding(self, block: bytes) -> str:
        if self._encoding and not (self._is_new_file and block.startswith(_BYTE_ORDER_MARKS)):
            return self._encoding
        if not is_plain_text(block):
            raise InputError(f"{self._source} is no plain text, and only that can be followed")
        name = self._context.options.encoding or detect_encoding(wrap_bytes(self._source, block))
        name = codecs.lookup(name).name.removesuffix("-sig")
        if name not in ("utf-16", "utf-32"):
            return name
        # Later blocks have no byte order mark, so the name must give the order.
        is_big_endian = block.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
        return name + ("-be" if is_big_endian else "-le")

    def _parse_header(self, lines: list[str], is_idle: bool, is_full: bool) -> int | None:
        """Detects a new file's format. Returns its number of header lines, or None if too early."""
        first, previous = next((line for line in lines if line.strip()), None), self._delimited
        if first is None:
            return None
        head = _take_head(lines)
        self._is_json = self._is_json or (previous is None and _is_json_lines(head))
        if self._is_json or (previous and previous.is_data_row(first)):
            return 0
        rows, is_head_complete = count_data_rows(head), len(head) < len(lines)
        if not rows and (is_full or is_head_complete):
            raise InputError(f"{self._source} has no rows of numbers in its first lines")
        if rows < (1 if is_idle or is_head_complete else _MIN_HEAD_ROWS):
            return None
        try:
            parser = DelimitedParser(self._context, head, previous.date_order if previous else None)
            signals = parser.infer_signals(lines[parser.header_lines :])
        except InputError:
            if previous and rows < _MIN_HEAD_ROWS and not is_head_complete:
                return None  # A bad first row in a rotated file must not end the watch.
            raise
        if missing := parser.find_missing(self._signals):
            message = f"{self._source} lacks {quote_names(missing)}"
            if previous is None or len(missing) == len(self._signals):
                raise InputError(f"{message}: rename the columns, or give a new --model")
            warn(f"{message} now, which count as missing")
        self._signals = self._signals or (() if parser.is_long else signals)
        self._delimited, self._head = parser, head
        return parser.header_lines

    def _parse_rows(self, lines: list[str], first_line_number: int) -> SignalTable | None:
        if self._is_json:
            return self._json.parse_lines(map(str.encode, lines))
        if lines and self._delimited and self._delimited.is_long:
            self._delimited.parse_long(lines, first_line_number, self._assembler)
        elif lines and self._delimited and self._signals:
            return self._delimited.parse_wide(lines, first_line_number, self._signals)
        return self.pop_rows()


def _is_json_lines(lines: list[str]) -> bool:
    # Half of the lines will do, because a logger may begin with a greeting.
    starts = [line.lstrip()[0] for line in lines if line.strip()]
    return starts[:1] == ["{"] or is_mostly(lambda start: start == "{", starts)


def _find_end_of_last_line(block: bytes, encoding: str) -> int:
    """Returns the offset after the last line ending, or 0 if there is none."""
    end = 0
    for ending in ("\n".encode(encoding), "\r".encode(encoding)):
        offset = block.rfind(ending)
        while offset > 0 and offset % len(ending):  # In UTF-16 it may straddle two characters.
            offset = block.rfind(ending, 0, offset + len(ending) - 1)
        end = max(end, offset + len(ending) if offset >= 0 else 0)
    return end


def _take_head(lines: list[str]) -> list[str]:
    """Returns the first lines, from which the format is detected. They are saved, so few."""
    chars = 0
    for count, line in enumerate(lines[:_HEAD_LINES], 1):
        chars += len(line)
        if chars > _HEAD_CHARS and count > 2 * _MIN_HEAD_ROWS:
            return lines[:count]
    return lines[:_HEAD_LINES]
