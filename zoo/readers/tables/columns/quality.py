"""Interprets the quality codes that historians write beside their samples."""

import re
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from zoo.readers.tables.arrays import Mask, strip_cells, to_mask
from zoo.readers.tables.columns.vocabulary import normalise_name
from zoo.readers.tables.raw import RawTable
from zoo.utils.text import quote, quote_names

_GOOD = re.compile(r"(good|ok|valid|gut|gültig|bon|buen[oa])\w*( .*)?|g")
_BAD = re.compile(
    r"(bad|uncertain|invalid|questionable|suspect|doubtful|stale|schlecht|ungültig|unsicher"
    r"|mauvais|mal[oa])\w*( .*)?|[bu]|nok|not .*|no data|down|disabled|offline"
    r"|.*\b(error|err|fault|fail(ed|ure)?|timeout)\b.*"
)
_YES, _NO = {"1", "true", "yes"}, {"0", "false", "no"}
_OPC_GOOD = range(128, 256)  # OPC DA's good codes begin at 192, and PROFIBUS devices' at 128.
_OPC_UA_UNCERTAIN = 1 << 30


def count_codes(cells: pa.Array) -> dict[str, int]:
    """Returns how often each cell's text occurs, leaving out blanks."""
    counts = strip_cells(cells).value_counts().to_pylist()
    return {entry["values"]: entry["counts"] for entry in counts if entry["values"]}


def has_code(cells: pa.Array, codes: Collection[str]) -> Mask:
    """Returns which cells hold one of the codes."""
    return to_mask(pc.is_in(strip_cells(cells), pa.array(list(codes), pa.string())))


def detect_quality_scheme(
    name: str, codes: Collection[str], good: Collection[str] = ()
) -> str | None:
    """Detects how a column spells quality.

    Args:
      name: The column's name.
      codes: Its distinct codes.
      good: The codes of --good_quality, if any.

    Returns:
      "given" if `good` has codes, "words" for the likes of Good and Bad, "opc" or "opc ua" for
      those protocols' numbers, "is good" or "is bad" for a boolean flag, or None if it is unknown.
    """
    parsed = list(map(_parse_code, codes))
    words = {code for code in parsed if isinstance(code, str)}
    if good:
        return "given"
    if any(_GOOD.fullmatch(word) or _BAD.fullmatch(word) for word in words):
        return "words"
    if 192 in parsed:
        return "opc"
    if any(isinstance(code, int) and abs(code) >= _OPC_UA_UNCERTAIN for code in parsed):
        return "opc ua"
    if re.search(r"\b(questionable|bad|invalid|error)\b", normalise_name(name)):
        return "is bad"
    is_flag = bool(words) and words <= _YES | _NO
    return "is good" if is_flag or re.search(r"\b(valid|good)", normalise_name(name)) else None


def guess_good_codes(raw: RawTable, column: int, counts: dict[str, int]) -> tuple[str, ...]:
    """Returns the good codes of an unknown scheme, with a warning: the commonest number, or all."""
    if len(counts) < 2:
        return tuple(counts)
    commonest = max(counts, key=counts.__getitem__)
    is_numeric = all(isinstance(_parse_code(code), int) for code in counts)
    taken = f"the commonest, {quote(commonest)}, is" if is_numeric else "all are"
    problem = f"{raw.locate_column(column)}: of the codes {quote_names(list(counts))}, {taken}"
    raw.notes.warn("codes", f"{problem} taken as good; name the good ones with --good_quality.")
    return (commonest,) if is_numeric else tuple(counts)


def find_bad_codes(scheme: str, codes: Collection[str], good: Collection[str] = ()) -> list[str]:
    """Returns the codes that mean a bad or an uncertain sample.

    Args:
      scheme: The result of `detect_quality_scheme`.
      codes: The codes to judge.
      good: The good codes of the scheme "given".
    """
    good_codes = {str(_parse_code(code)) for code in good}

    def is_bad(code: int | str) -> bool:
        if scheme == "given":
            return str(code) not in good_codes
        if scheme in ("is good", "is bad") and (isinstance(code, int) or code in _YES | _NO):
            return str(code) not in (_YES if scheme == "is good" else _NO)
        if isinstance(code, str):
            return _BAD.fullmatch(code) is not None or code == "false"
        if scheme == "opc ua":
            return abs(code) >= _OPC_UA_UNCERTAIN
        return scheme == "opc" and code & 0xFF not in _OPC_GOOD

    return [code for code in codes if is_bad(_parse_code(code))]


def _parse_code(code: str) -> int | str:
    """Returns a code as a whole number if it is one, and otherwise as lower-case words."""
    if re.fullmatch(r"0x[0-9a-f]{1,16}", code, re.IGNORECASE):
        return int(code, 16)
    try:
        number = float(code.replace(",", "."))
    except ValueError:
        return normalise_name(code)
    return int(number) if number.is_integer() else normalise_name(code)
