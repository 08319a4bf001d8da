"""Finds how a file's bytes spell text."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from zoo.errors import InputError

_BLOCK_BYTES = 1 << 20
_MARKS = (  # UTF-32 first: its little-endian mark begins like UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "cp949", "gb18030", "big5"]
_CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(28, 32)])
_BINARY_STARTS = (b"PK\x03\x04", b"\x1f\x8b", b"PAR1", b"%PDF", b"\x89PNG", b"\xff\xd8\xff")


def detect_encoding(path: Path) -> str:
    """The encoding that the file marks, else UTF-8 if all of it agrees, else a code page."""
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 3 and min(even_zeros, odd_zeros) < len(head) / 50:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    head = head.rstrip(b"\0")  # Loggers that lose power leave zeros at the end.
    controls = len(head) - len(head.translate(None, _CONTROL_BYTES))
    if head.startswith(_BINARY_STARTS) or controls > len(head) / 50:
        raise InputError(f"{path} is a binary file, not delimited text; export it as CSV.")
    return "utf-8" if _is_utf8(path) else _guess_code_page(path)


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            yield block


def _is_utf8(path: Path) -> bool:
    """A stray byte is forgiven where more characters prove UTF-8 than deny it."""
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    beyond_ascii = invalid = 0
    for text in map(decoder.decode, _blocks(path)):
        if not text.isascii():
            beyond_ascii += len(text) - len(text.encode("ascii", errors="ignore"))
            invalid += text.count("\ufffd")
    return 2 * invalid <= beyond_ascii


def _guess_code_page(path: Path) -> str:
    import charset_normalizer

    block = next(block for block in _blocks(path) if not block.isascii())
    sample = b"\n".join([line for line in block.splitlines() if not line.isascii()][:200])
    western = sample.decode("cp1252", errors="replace")
    # A few accents and degree signs are too little for statistics, and nearly always Western.
    has_foreign_words = bytes([1] * 4) in bytes(byte > 127 for byte in sample)
    if not has_foreign_words and "\ufffd" not in western:
        return "cp1252"
    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"
