"""Text that must be rewritten, line for line, before a CSV parser can split it."""

import dataclasses
import re
import statistics
from collections.abc import Sequence

from zoo.readers.tables.formats.layout import is_value
from zoo.readers.tables.time.timestamps import looks_like_time_of_day

# Runs of spaces; any space that is not inside a time; any space.
_GAPS = (r" {2,}", r" +(?![ ]|\d\d?:\d\d|[AP]M\b)", r" +")
_JUDGED_LINES = 40
_GUARDED = re.compile(r"""(?m)(^|[\t;,])(?:=("[^"\n]*")|'([^'"\n]*)'(?=[\t;,]|$)|'(?=[-+]?\d))""")
_WRAPPED = re.compile(r'(?m)^"((?:[^"\n]|"")*)"[;,]*$')


@dataclasses.dataclass(frozen=True)
class LineNormaliser:
    """What stands between a file and plain CSV.

    Attributes:
      gap: The pattern that parts the cells, if spaces do.
      is_guarded: Whether cells are kept from a spreadsheet's guessing, as in ="007" and '007.
      is_wrapped: Whether a spreadsheet took each line for one cell, and put it in quotes.
    """

    space_pattern: str | None = None
    is_guarded: bool = False
    is_wrapped: bool = False

    def __call__(self, text: str) -> str:
        if self.is_wrapped:
            text = _WRAPPED.sub(lambda line: line[1].replace('""', '"'), text)
        if self.is_guarded:
            text = _GUARDED.sub(_unguarded, text)
        return text if self.space_pattern is None else _with_tabs(text, self.space_pattern)


def detect_normaliser(lines: Sequence[str]) -> LineNormaliser:
    late = [line.rstrip("\n")[:10_000] for line in lines if line.strip()][-_JUDGED_LINES:]
    inner = [found[1] for found in map(_WRAPPED.fullmatch, late) if found]
    is_split = all(re.search(r"[\t;,]", line) and not is_value(line) for line in inner)
    if len(inner) == len(late) > 1 and is_split:
        return LineNormaliser(is_wrapped=True)
    if 2 * sum(_GUARDED.search(line) is not None for line in late) >= len(late):
        return LineNormaliser(is_guarded=True)
    return LineNormaliser(_find_gap(lines))


def _unguarded(cell: re.Match[str]) -> str:
    return cell[1] + (cell[2] or ("" if cell[3] is None else f'"{cell[3]}"'))


def _find_gap(lines: Sequence[str]) -> str | None:
    """The pattern that parts the cells as it does the names, if no delimiter does."""
    filled = [line.strip() for line in lines if line.strip(" \n-=")]
    valued = [i for i, line in enumerate(filled) if re.match(r"[-+.]?\d", line)]
    late = [filled[i][:10_000] for i in valued[-_JUDGED_LINES:]]
    if not late or any(re.search(r'[\t;|"]|, |,\D|,$|\d,\d+[,.]\d', line) for line in late):
        return None
    if all(map(is_value, late)):
        return None
    above = [line.lstrip("# ") for line in filled[max(0, valued[0] - 3) : valued[0]]]
    if "," in "".join(late) and (not above or "," in above[-1]):
        return None
    for gap in _GAPS:
        rows = [re.split(gap, line) for line in late]
        cells = [cell for row in rows for cell in row[:20]]
        width = statistics.mode(map(len, rows))
        is_named = not above or any(len(re.split(gap, line[:10_000])) == width for line in above)
        is_whole = not any(re.search(r"\d\.\d+ +-?\d+(?![\d:])", cell) for cell in cells)
        values = sum(is_value(cell) or looks_like_time_of_day(cell) for cell in cells)
        if width > 1 and is_named and is_whole and 3 * values >= 2 * len(cells):
            return gap
    return None


def _with_tabs(text: str, gap: str) -> str:
    """Also blanks the rules under headers."""
    bare = "\n".join(line.strip(" ") if line.strip(" -=") else "" for line in text.split("\n"))
    return re.sub(gap, "\t", re.sub(r"(?m)^# +", "#", bare))
