"""Detects a file's text encoding, and removes byte-order marks and padding from its text."""

import codecs
import re

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ZIP_SIGNATURE, ByteSource
from zoo.readers.tables.limits import check_line

_BYTE_ORDER_MARKS = {  # UTF-32 comes first, since its little-endian mark begins like UTF-16's.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_DOUBLE_BYTE_PAGES = ("gb18030", "cp932", "cp949", "cp950")
_WINDOWS_PAGES = [f"cp{page}" for page in range(1250, 1258)]
_CODE_PAGES = [*_WINDOWS_PAGES, "cp874", "big5", *_DOUBLE_BYTE_PAGES[:3]]
_LATIN_PAGES = ["cp1250", "cp1252", "cp1254", "cp1257", "cp850"]
_UNIT_SIGNS = set("°℃℉²³µμΩ±%‰·×Δ（）㎡㎥")  # noqa: RUF001
_PINYIN_LETTERS = set("áàéèêíìóòúùü")
_CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(28, 32)])
_BINARY_SIGNATURES = (ZIP_SIGNATURE, b"\x1f\x8b", b"%PDF", b"\x89PNG", b"\xff\xd8\xff")
_PADDING = re.compile(r'(?m)^\0+|(?<!\0)\0++(?=[\t;,"\r\n])')


def strip_bom_and_padding(text: str) -> str:
    """Removes the byte-order marks of concatenated files, and NUL padding of cells and files."""
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    return _PADDING.sub("", text) if "\0" in text else text


def detect_encoding(file: ByteSource) -> str:
    """Returns the name of a file's text encoding.

    A byte-order mark decides first, then the zero bytes of UTF-16, then whether the whole file is
    valid UTF-8. Failing those, the answer is the likeliest code page.

    Raises:
      InputError: The file is binary, or has a line that is too long.
    """
    start = file.head()
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    start = re.sub(rb"\0{8,}|\0+$", b"", start)  # Loggers that lose power leave runs of zeros.
    controls = len(start) - len(start.translate(None, _CONTROL_BYTES))
    if start.startswith(_BINARY_SIGNATURES) or controls > len(start) / 50:
        raise InputError(f"{file} is a binary file that holds no table we know; export it as CSV.")
    return "utf-8" if _is_utf8(file) else _guess_code_page(file)


def _is_utf8(file: ByteSource) -> bool:
    """Returns whether the file is UTF-8, allowing a few stray bytes among many valid characters."""
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    non_ascii = invalid = line_chars = 0
    for block in file.iter_blocks():
        if block.isascii() and b"\n" in block and not decoder.getstate()[0]:
            line_chars = 0
            continue
        text = decoder.decode(block)
        line_chars = 0 if "\n" in text or "\r" in text else line_chars + len(text)
        check_line(file, line_chars)
        non_ascii += len(text) - len(text.encode("ascii", errors="ignore"))
        invalid += text.count("\ufffd")
    # The bar is high, since two bytes of a double-byte page often pass for one UTF-8 character.
    return not invalid or (2 * invalid <= non_ascii and invalid < max(2, non_ascii / 10))


def _guess_code_page(file: ByteSource) -> str:
    import chardet

    block = next(block for block in file.iter_blocks() if not block.isascii())
    # Only non-ASCII cells are sampled, since numbers and English names would outweigh a header.
    cells = [cell for cell in re.split(rb'[\r\n\t,;"]', block) if not cell.isascii()]
    sample = b" ".join(list(dict.fromkeys(cells))[:200])[:20_000]
    # A lone degree sign is too little for statistics, but few pages decode its bytes as a unit.
    for page in ("cp1252", *_DOUBLE_BYTE_PAGES, "cp850"):
        signs = _decode_non_ascii(sample, page) - (_PINYIN_LETTERS if page == "gb18030" else set())
        if signs <= _UNIT_SIGNS and (page != "cp850" or re.search(rb"\xf8[CF]\b", sample)):
            return page
    # Accents stand singly among plain letters, whereas other scripts fill whole words.
    rest = re.sub(rb"[\x80-\xff]{1,3}(?=[a-z]{2})|(?<=[a-z])[\x80-\xff]{1,3}", b"", sample)
    pages = _LATIN_PAGES if _decode_non_ascii(rest, "cp1252") <= _UNIT_SIGNS else _CODE_PAGES
    guess = chardet.detect(sample, include_encodings=pages)["encoding"]
    return codecs.lookup(guess or "cp1252").name


def _decode_non_ascii(data: bytes, page: str) -> set[str]:
    return {char for char in data.decode(page, "replace") if not char.isascii()}
