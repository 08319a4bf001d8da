"""Finds how a file's bytes spell text."""

import codecs
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, AnyStr

import numpy as np

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource, to_byte_source
from zoo.readers.tables.limits import MAX_LINE_CHARS, check_line

_FOOTER_BYTES = 1 << 16
_MOST_LINES_IN_A_CELL = 100  # Beyond that a quote was an inch sign.
_PADDING = re.compile(r'(?m)^\0+|(?<!\0)\0++(?=[\t;,"\r\n])')


def read_line(file: IO[AnyStr], blob: ByteSource) -> AnyStr:
    line = file.readline(MAX_LINE_CHARS + 1)
    check_line(blob, len(line))
    return line


def strip_bom_and_padding(text: str) -> str:
    """Drops the byte-order marks of joined files, and the padding of cut files and of cells."""
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    return _PADDING.sub("", text) if "\0" in text else text


def count_lines(data: bytes) -> int:
    """Several times as fast as `bytes.count`, in pieces that stay in the cache."""
    pieces = np.array_split(np.frombuffer(data, np.uint8), 1 + (len(data) >> 18))
    return sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)


def cut_blocks(
    file: IO[Any], blob: ByteSource, sizes: Iterable[int], errors: str
) -> Iterator[tuple[bytes, bool]]:
    """Each block of a text or UTF-8 file, and whether it is the last, which holds any footer."""
    held = b""
    for size in sizes:
        if not (block := _whole_rows(file, blob, size)):
            break
        is_short = len(block) < min(size, _FOOTER_BYTES)
        if not block.isascii() or b"\0" in block or block.endswith(b"\x1a"):
            block = strip_bom_and_padding(block.decode(errors=errors)).encode()
        if held and not is_short:
            yield held, False
            held = b""
        held += block
    cut = held.rfind(b"\n", 0, -_FOOTER_BYTES) + 1
    if cut > 32 * _FOOTER_BYTES and b'"' not in held:  # What is above the footer may be clean.
        yield held[:cut], False
        held = held[cut:]
    if held:
        yield held if held.endswith(b"\n") else held + b"\n", True


def _whole_rows(file: IO[Any], blob: ByteSource, size: int) -> bytes:
    def encoded(part: str | bytes) -> bytes:
        return part.encode() if isinstance(part, str) else part

    parts = [encoded(file.read(size)), encoded(read_line(file, blob))]
    start = 0
    while start < len(parts[0]):  # In strides as long as a line may be.
        end = parts[0].rfind(b"\n", start, start + MAX_LINE_CHARS + 1)
        if end < 0:
            check_line(blob, len(parts[0]) - start + len(parts[1]))
            break
        start = end + 1
    inside_quotes = sum(part.count(b'"') for part in parts if b'"' in part) % 2
    while inside_quotes and len(parts) < _MOST_LINES_IN_A_CELL:
        parts.append(encoded(read_line(file, blob)))
        inside_quotes ^= parts[-1].count(b'"') % 2
    return b"".join(parts)


_MARKS = (  # UTF-32 first: its little-endian mark begins like UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DOUBLE_BYTE_PAGES = ("gb18030", "cp932", "cp949", "cp950")
_CODE_PAGES = [
    *(f"cp{page}" for page in range(1250, 1258)),
    "cp874",
    "big5",
    *_DOUBLE_BYTE_PAGES[:3],
]
_LATIN_PAGES = ["cp1250", "cp1252", "cp1254", "cp1257", "cp850"]
_UNIT_SIGNS = set("°℃℉²³µμΩ±%‰·×Δ（）㎡㎥")  # noqa: RUF001
_PINYIN_LETTERS = set("áàéèêíìóòúùü")
_CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(28, 32)])
_BINARY_STARTS = (b"PK\x03\x04", b"\x1f\x8b", b"%PDF", b"\x89PNG", b"\xff\xd8\xff")


def detect_encoding(file: Path | ByteSource) -> str:
    """The encoding that the file marks, else UTF-8 if all of it agrees, else a code page."""
    blob = to_byte_source(file)
    head = blob.head()
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 3 and min(even_zeros, odd_zeros) < len(head) / 50:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    head = re.sub(rb"\0{8,}|\0+$", b"", head)  # Loggers that lose power leave runs of zeros.
    controls = len(head) - len(head.translate(None, _CONTROL_BYTES))
    if head.startswith(_BINARY_STARTS) or controls > len(head) / 50:
        raise InputError(f"{blob} is a binary file that holds no table we know; export it as CSV.")
    return "utf-8" if _is_utf8(blob) else _guess_code_page(blob)


def _is_utf8(blob: ByteSource) -> bool:
    """A stray byte is forgiven where more characters prove UTF-8 than deny it."""
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    beyond_ascii = invalid = unbroken = 0
    for block in blob.iter_blocks():
        if block.isascii() and b"\n" in block and not decoder.getstate()[0]:
            unbroken = 0
            continue
        text = decoder.decode(block)
        unbroken = 0 if "\n" in text or "\r" in text else unbroken + len(text)
        check_line(blob, unbroken)
        if not text.isascii():
            beyond_ascii += len(text) - len(text.encode("ascii", errors="ignore"))
            invalid += text.count("\ufffd")
    # Two bytes of a double-byte page often pass for one character of UTF-8.
    return not invalid or (2 * invalid <= beyond_ascii and invalid < max(2, beyond_ascii / 10))


def _guess_code_page(blob: ByteSource) -> str:
    import chardet

    block = next(block for block in blob.iter_blocks() if not block.isascii())
    # Only the cells in question: numbers and English names would drown a short header.
    cells = [cell for cell in re.split(rb'[\r\n\t,;"]', block) if not cell.isascii()]
    sample = b" ".join(list(dict.fromkeys(cells))[:200])[:20_000]
    # A lone degree sign is too little for statistics, but few pages make a unit of its bytes.
    for page in ("cp1252", *_DOUBLE_BYTE_PAGES, "cp850"):
        signs = {char for char in sample.decode(page, "replace") if not char.isascii()}
        signs -= _PINYIN_LETTERS if page == "gb18030" else set()
        if signs <= _UNIT_SIGNS and (page != "cp850" or re.search(rb"\xf8[CF]\b", sample)):
            return page
    # Accents stand singly among plain letters, where other scripts fill whole words.
    rest = re.sub(rb"[\x80-\xff]{1,3}(?=[a-z]{2})|(?<=[a-z])[\x80-\xff]{1,3}", b"", sample)
    is_latin = set(re.sub(r"[\x00-\x7f]", "", rest.decode("cp1252", "replace"))) <= _UNIT_SIGNS
    pages = _LATIN_PAGES if is_latin else _CODE_PAGES
    guess = chardet.detect(sample, include_encodings=pages)["encoding"]
    return codecs.lookup(guess or "cp1252").name
