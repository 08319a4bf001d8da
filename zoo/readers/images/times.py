"""Infers when frames were taken from their file names or tags, if no manifest says so."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from zoo.errors import InputError
from zoo.readers.images.decoding import is_pickle_name
from zoo.readers.tables.formats.dataframes import open_dataframe
from zoo.readers.tables.named_columns import Columns
from zoo.readers.tables.options import TableOptions

_YEAR, _MONTH_NAME = r"(?:19|20)\d\d", "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    rf"(?<!\d)(?:(?P<year>{_YEAR})(?P<s>[-_./ ]?)(?P<month>0[1-9]|1[0-2])(?P=s)(?P<day>[0-3]\d)"
    rf"|(?P<a>[0-3]?\d)(?P<mark>[-_.]|(?=[a-z]))(?P<b>[0-3]?\d|{_MONTH_NAME})(?P=mark)"
    rf"(?P<c>{_YEAR}))"
)
_TIME_OF_DAY = (
    r"(?P<hour>[01]\d|2[0-3]|\d(?=[-_.:h]\d\d))(?P<t>[-_.:h ]?)(?P<minute>[0-5]\d)"
    r"(?:(?:(?P=t)|m)(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d{1,9})|(?P<milli>\d{3}))?)?(?!\d)"
    r"(?:[ _]?(?P<half>[ap]m)(?![a-z]))?"
    r"(?:(?P<utc>z|[ _]?utc)(?![a-z+-])|(?P<offset>\+[01]\d(?:[-_:]?[0-5]\d)?)(?!\d))?"
)
_DATETIME = re.compile(rf"{_DATE}(?:[-_ t.,]{{0,3}}| at |/(?:[^/\d]*[-_ ])?){_TIME_OF_DAY}")
_DATE_ONLY = re.compile(rf"{_DATE}(?!\d)")
_EPOCH = re.compile(r"(?<![^\W_])(1\d{9})(?:\.(\d{1,9})|((?:\d{3}){0,3}))(?![^\W_])")
_MAX_MILLISECONDS = 9 * 10**12  # Times in nanoseconds overflow in 2262.


def infer_times(
    names: Sequence[str], tags: Sequence[str], readable: np.ndarray, options: TableOptions
) -> tuple[pd.DatetimeIndex | None, str]:
    """Finds a time for every frame, in the names if possible and otherwise in the tags.

    An unreadable frame without a time gets its neighbour's, and so keeps its place.

    Args:
      names: The name of each frame's file, or "" for a frame of a stack.
      tags: The time in each frame's tags, or "".
      readable: A mask of the readable frames, all of which must have a time.
      options: How times are parsed.

    Returns:
      The times and "", or else None and a note on why, if some frames did have a time.
    """
    reason = ""
    for candidates in _iter_candidates(names, tags):
        texts = pd.Series(candidates, dtype=object)
        given = (texts != "").to_numpy()
        if not given.any() or (given.sum() > 2 and texts[given].nunique() == 1):
            continue  # A time that all share is an export's, or that of a clock never set.
        if (missing := readable & ~given).any():
            if 2 * given.sum() >= len(given) and not reason:
                reason = f"{names[missing.argmax()] or 'a stack'!r} has no time, though others do"
            continue
        try:
            table = open_dataframe(pd.DataFrame({"time": texts.where(given).ffill().bfill()}))
            return Columns(table, options).parse_times("time"), ""
        except InputError as error:
            reason = reason or str(error).partition(": ")[2].partition(";")[0]
            reason += " (see --dayfirst)" if "the day" in reason else ""
    return None, reason and f"no times are used: {reason}; a manifest with a time column settles it"


def _iter_candidates(names: Sequence[str], tags: Sequence[str]) -> Iterator[Sequence[str]]:
    """Yields the frames' times as text by each method in turn, the most trusted first."""
    stems = [name.rpartition(".")[0].lower() for name in names]
    yield _find_pickle_times(names, stems)
    yield _find_datetimes(stems)
    yield tags
    yield _find_dates(stems)


def _find_pickle_times(names: Sequence[str], stems: Sequence[str]) -> list[str]:
    """Reads pickles' names as milliseconds since 1970, even small ones.

    The published sets' clocks were shifted to anonymise them, so any date is plausible.
    """
    bases = [stem.rpartition("/")[2] for stem in stems]
    counts = [
        int(stem) if is_pickle_name(name) and re.fullmatch("[0-9]{1,13}", stem) else -1
        for name, stem in zip(names, bases, strict=True)
    ]
    given = np.unique([count for count in counts if count >= 0])
    # Frame numbers step by 1, and times in seconds by far less than times in milliseconds.
    is_spaced = len(given) > 1 and np.median(np.diff(given)) >= 10_000
    if not len(given) or given[-1] > _MAX_MILLISECONDS or not (is_spaced or given[-1] >= 10**10):
        return []
    return [f"{np.datetime64(count, 'ms')}Z" if count >= 0 else "" for count in counts]


def _find_datetimes(stems: Sequence[str]) -> list[str]:
    matches = [_search_last(_DATETIME, stem) for stem in stems]
    clocks = {m["hour"] + m["minute"] + (m["second"] or "") for m in matches if m and not m["t"]}
    numbers = sorted(map(int, clocks))
    if numbers and numbers[0] <= 1 and numbers[-1] - numbers[0] == len(numbers) - 1 < 60:
        matches = [None] * len(stems)  # 20240501_0001 and 20240501_0002 are serial numbers.
    return [
        _format_datetime(m) if m else _find_epoch(stem)
        for m, stem in zip(matches, stems, strict=True)
    ]


def _search_last(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    return [None, *pattern.finditer(text)][-1]


def _format_date(match: re.Match[str]) -> str:
    if match["year"]:
        return "-".join(match.group("year", "month", "day"))
    return ("." if match["mark"] == "." else "-").join(match.group("a", "b", "c"))


def _format_datetime(match: re.Match[str]) -> str:
    """Returns a match of `_DATETIME` in a form that the table reader parses."""
    clock = f"{match['hour']:0>2}:{match['minute']}:{match['second'] or '00'}"
    if fraction := match["fraction"] or match["milli"]:
        clock += f".{fraction}"
    zone = "Z" if match["utc"] else re.sub("[-_]", ":", match["offset"] or "")
    return f"{_format_date(match)} {clock}{match['half'] or ''}{zone}"


def _find_epoch(stem: str) -> str:
    if (match := _search_last(_EPOCH, stem.rpartition("/")[2])) is None:
        return ""
    return f"{np.datetime64(int(match[1]), 's')}.{match[2] or match[3] or ''}".rstrip(".") + "Z"


def _find_dates(stems: Sequence[str]) -> list[str]:
    """Returns the dates in the names, which serve as times if no two frames share one."""
    matches = [_search_last(_DATE_ONLY, stem.rpartition("/")[2]) for stem in stems]
    days = [_format_date(day) if day else "" for day in matches]
    return days if len(set(filter(None, days))) == sum(map(bool, days)) else []
