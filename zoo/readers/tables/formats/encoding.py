"""Finds how a file's bytes spell text."""

import codecs
import re
from pathlib import Path

from zoo.errors import InputError
from zoo.readers.tables.blobs import Blob, as_blob
from zoo.readers.tables.limits import check_line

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


def detect_encoding(file: Path | Blob) -> str:
    """The encoding that the file marks, else UTF-8 if all of it agrees, else a code page."""
    blob = as_blob(file)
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


def _is_utf8(blob: Blob) -> bool:
    """A stray byte is forgiven where more characters prove UTF-8 than deny it."""
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    beyond_ascii = invalid = unbroken = 0
    for block in blob.blocks():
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


def _guess_code_page(blob: Blob) -> str:
    import chardet

    block = next(block for block in blob.blocks() if not block.isascii())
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
