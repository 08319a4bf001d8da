"""Text whose columns are parted by spaces."""

import re
import statistics
from collections.abc import Sequence

from zoo.data.tables.layout import is_value
from zoo.data.tables.timestamps import looks_like_clock

# Runs of spaces; any space that is not inside a time; any space.
_GAPS = (r" {2,}", r" +(?![ ]|\d\d?:\d\d|[AP]M\b)", r" +")
_JUDGED_LINES = 40


def find_gap(lines: Sequence[str]) -> str | None:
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
        values = sum(is_value(cell) or looks_like_clock(cell) for cell in cells)
        if width > 1 and is_named and is_whole and 3 * values >= 2 * len(cells):
            return gap
    return None


def with_tabs(text: str, gap: str | None) -> str:
    """Also blanks the rules under headers."""
    if gap is None:
        return text
    bare = "\n".join(line.strip(" ") if line.strip(" -=") else "" for line in text.split("\n"))
    return re.sub(gap, "\t", re.sub(r"(?m)^# +", "#", bare))
