"""Reads a historian's quality column."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from zoo.readers.tables.columns.vocabulary import normalise_name
from zoo.readers.tables.raw import RawTable, strip_cells
from zoo.utils.text import quote, quote_names

_GOOD = re.compile(r"(good|ok|valid|gut|gültig|bon|buen[oa])\w*( .*)?|g")
_BAD = re.compile(
    r"(bad|uncertain|invalid|questionable|suspect|doubtful|stale|schlecht|ungültig|unsicher"
    r"|mauvais|mal[oa])\w*( .*)?|[bu]|nok|not .*|no data|down|disabled|offline"
    r"|.*\b(error|err|fault|fail(ed|ure)?|timeout)\b.*"
)
_YES, _NO = {"1", "true", "yes"}, {"0", "false", "no"}
_OPC_GOOD = range(128, 256)  # 192 and up in OPC DA; PROFIBUS devices begin at 128.
_OPC_UA_UNCERTAIN = 1 << 30


def count_codes(cells: pa.Array) -> dict[str, int]:
    """How often each code occurs. A blank is no code."""
    counted = strip_cells(cells).value_counts().to_pylist()
    return {entry["values"]: entry["counts"] for entry in counted if entry["values"]}


def rows_with(cells: pa.Array, codes: Collection[str]) -> Bool[np.ndarray, " rows"]:
    found = pc.is_in(strip_cells(cells), pa.array(list(codes), pa.string()))
    return found.to_numpy(zero_copy_only=False)


def detect_quality_scheme(
    name: str, codes: Collection[str], good: Collection[str] = ()
) -> str | None:
    """How the column spells quality, if the user, its name or its codes say so."""
    numbers = {_number(code) for code in codes}
    words = [normalise_name(code) for code in codes if _number(code) is None]
    if good:
        return "given"
    if any(_GOOD.fullmatch(word) or _BAD.fullmatch(word) for word in words):
        return "words"
    if 192 in numbers:
        return "opc"
    if any(number and abs(number) >= _OPC_UA_UNCERTAIN for number in numbers):
        return "opc ua"
    if re.search(r"\b(questionable|bad|invalid|error)\b", normalise_name(name)):
        return "is bad"
    is_flag = bool(words) and set(words) <= _YES | _NO
    return "is good" if is_flag or re.search(r"\b(valid|good)", normalise_name(name)) else None


def assumed_good(raw: RawTable, column: int, codes: dict[str, int]) -> tuple[str, ...]:
    """Of codes in no known scheme: the commonest number, or all words."""
    if len(codes) < 2:
        return tuple(codes)
    usual = max(codes, key=codes.__getitem__)
    is_coded = all(_number(code) is not None for code in codes)
    taken = f"the commonest, {quote(usual)}, is" if is_coded else "all are"
    raw.notes.warn(
        "codes",
        f"{raw.source}, column {raw.names[column]!r}: of the codes {quote_names(list(codes))}, "
        f"{taken} taken as good; name the good ones with --good_quality.",
    )
    return (usual,) if is_coded else tuple(codes)


def find_bad_codes(scheme: str, codes: Collection[str], good: Collection[str] = ()) -> list[str]:
    """Uncertain counts as bad."""

    spelled = {
        normalise_name(code) if _number(code) is None else str(_number(code)) for code in good
    }

    def is_bad(code: str) -> bool:
        number = _number(code)
        word = normalise_name(code) if number is None else str(number)
        if scheme == "given":
            return word not in spelled
        if scheme in ("is good", "is bad") and (number is not None or word in _YES | _NO):
            return word not in (_YES if scheme == "is good" else _NO)
        if number is None:
            return _BAD.fullmatch(word) is not None or word == "false"
        if scheme == "opc ua":
            return abs(number) >= _OPC_UA_UNCERTAIN
        return scheme == "opc" and number & 0xFF not in _OPC_GOOD

    return list(filter(is_bad, codes))


def _number(code: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]{1,16}", code, re.IGNORECASE):
        return int(code, 16)
    try:
        number = float(code.replace(",", "."))
    except ValueError:
        return None
    return int(number) if number.is_integer() else None
