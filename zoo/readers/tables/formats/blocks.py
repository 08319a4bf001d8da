"""Cuts text into blocks of whole rows, in UTF-8. Copies are costly here, so bytes stay bytes."""

import re
from collections.abc import Iterable, Iterator
from typing import IO, Any, AnyStr

import numpy as np

from zoo.readers.tables.blobs import Blob
from zoo.readers.tables.limits import MOST_LINE_CHARS, check_line

_FOOTER_BYTES = 1 << 16
_MOST_LINES_IN_A_CELL = 100  # Beyond that a quote was an inch sign.
_PADDING = re.compile(r'(?m)^\0+|(?<!\0)\0++(?=[\t;,"\r\n])')


def read_line(file: IO[AnyStr], blob: Blob) -> AnyStr:
    line = file.readline(MOST_LINE_CHARS + 1)
    check_line(blob, len(line))
    return line


def without_marks(text: str) -> str:
    """Drops the byte-order marks of joined files, and the padding of cut files and of cells."""
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    return _PADDING.sub("", text) if "\0" in text else text


def count_lines(data: bytes) -> int:
    """Several times as fast as `bytes.count`, in pieces that stay in the cache."""
    pieces = np.array_split(np.frombuffer(data, np.uint8), 1 + (len(data) >> 18))
    return sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)


def cut_blocks(
    file: IO[Any], blob: Blob, sizes: Iterable[int], errors: str
) -> Iterator[tuple[bytes, bool]]:
    """Each block of a text or UTF-8 file, and whether it is the last, which holds any footer."""
    held = b""
    for size in sizes:
        if not (block := _whole_rows(file, blob, size)):
            break
        is_short = len(block) < min(size, _FOOTER_BYTES)
        if not block.isascii() or b"\0" in block or block.endswith(b"\x1a"):
            block = without_marks(block.decode(errors=errors)).encode()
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


def _whole_rows(file: IO[Any], blob: Blob, size: int) -> bytes:
    def encoded(part: str | bytes) -> bytes:
        return part.encode() if isinstance(part, str) else part

    parts = [encoded(file.read(size)), encoded(read_line(file, blob))]
    start = 0
    while start < len(parts[0]):  # In strides as long as a line may be.
        end = parts[0].rfind(b"\n", start, start + MOST_LINE_CHARS + 1)
        if end < 0:
            check_line(blob, len(parts[0]) - start + len(parts[1]))
            break
        start = end + 1
    inside_quotes = sum(part.count(b'"') for part in parts if b'"' in part) % 2
    while inside_quotes and len(parts) < _MOST_LINES_IN_A_CELL:
        parts.append(encoded(read_line(file, blob)))
        inside_quotes ^= parts[-1].count(b'"') % 2
    return b"".join(parts)
