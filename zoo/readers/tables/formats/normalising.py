"""Rewrites text, line for line, that a CSV parser could not split as it is."""

import dataclasses
import re
import statistics
from collections.abc import Sequence

from zoo.readers.tables.formats.layout import is_value
from zoo.readers.tables.time.timestamps import looks_like_time_of_day

# These are tried in order: runs of spaces, any space that is not inside a time, and any space.
_SPACE_PATTERNS = (r" {2,}", r" +(?![ ]|\d\d?:\d\d|[AP]M\b)", r" +")
_SAMPLE_LINES = 40
_ESCAPED = re.compile(r"""(?m)(^|[\t;,])(?:=("[^"\n]*")|'([^'"\n]*)'(?=[\t;,]|$)|'(?=[-+]?\d))""")
_QUOTED_LINE = re.compile(r'(?m)^"((?:[^"\n]|"")*)"[;,]*$')


@dataclasses.dataclass(frozen=True)
class LineNormaliser:
    """Turns a file's text into plain CSV when called. The default one changes nothing.

    Attributes:
      space_pattern: The pattern of spaces between cells, if there is no other delimiter. Each
        match becomes a tab.
      has_escaped_cells: Whether cells are escaped against a spreadsheet's type conversion, as in
        `="007"` and `'007`.
      has_quoted_lines: Whether a spreadsheet took each line for one cell, and put it in quotes.
    """

    space_pattern: str | None = None
    has_escaped_cells: bool = False
    has_quoted_lines: bool = False

    def __call__(self, text: str) -> str:
        if self.has_quoted_lines:
            text = _QUOTED_LINE.sub(lambda line: line[1].replace('""', '"'), text)
        if self.has_escaped_cells:
            text = _ESCAPED.sub(_unescape_cell, text)
        if self.space_pattern:
            # A rule of dashes under the header becomes a blank line.
            lines = (line.strip(" ") if line.strip(" -=") else "" for line in text.split("\n"))
            text = re.sub(self.space_pattern, "\t", re.sub(r"(?m)^# +", "#", "\n".join(lines)))
        return text


def _unescape_cell(cell: re.Match[str]) -> str:
    return cell[1] + (cell[2] or ("" if cell[3] is None else f'"{cell[3]}"'))


def detect_normaliser(lines: Sequence[str]) -> LineNormaliser:
    """Returns the normaliser for a text that begins with these lines."""
    sample = [line.rstrip("\n")[:10_000] for line in lines if line.strip()][-_SAMPLE_LINES:]
    quoted = [found[1] for found in map(_QUOTED_LINE.fullmatch, sample) if found]
    has_delimiters = all(re.search(r"[\t;,]", line) and not is_value(line) for line in quoted)
    if len(quoted) == len(sample) > 1 and has_delimiters:
        return LineNormaliser(has_quoted_lines=True)
    if 2 * sum(_ESCAPED.search(line) is not None for line in sample) >= len(sample):
        return LineNormaliser(has_escaped_cells=True)
    return LineNormaliser(_detect_space_pattern(lines))


def _detect_space_pattern(lines: Sequence[str]) -> str | None:
    """Returns the pattern that splits the data as it does the header, if no delimiter does."""
    filled = [line.strip() for line in lines if line.strip(" \n-=")]
    data = [i for i, line in enumerate(filled) if re.match(r"[-+.]?\d", line)]
    sample = [filled[i][:10_000] for i in data[-_SAMPLE_LINES:]]
    has_delimiter = any(re.search(r'[\t;|"]|, |,\D|,$|\d,\d+[,.]\d', line) for line in sample)
    if has_delimiter or all(map(is_value, sample)):
        return None
    above = [line.lstrip("# ") for line in filled[max(0, data[0] - 3) : data[0]]]
    if "," in "".join(sample) and (not above or "," in above[-1]):
        return None
    for pattern in _SPACE_PATTERNS:
        rows = [re.split(pattern, line) for line in sample]
        cells = [cell for row in rows for cell in row[:20]]
        width = statistics.mode(map(len, rows))
        fits = not above or any(len(re.split(pattern, line[:10_000])) == width for line in above)
        is_split = not any(re.search(r"\d\.\d+ +-?\d+(?![\d:])", cell) for cell in cells)
        values = sum(is_value(cell) or looks_like_time_of_day(cell) for cell in cells)
        if width > 1 and fits and is_split and 3 * values >= 2 * len(cells):
            return pattern
    return None
