"""When frames were taken, by their names or their tags, where no manifest says."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from zoo.errors import InputError
from zoo.readers.images.decoding import is_pickle_name
from zoo.readers.tables.formats.dataframes import open_dataframe
from zoo.readers.tables.named_columns import load_columns
from zoo.readers.tables.options import TableOptions

_YEAR, _MONTH_NAME = r"(?:19|20)\d\d", "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    rf"(?<!\d)(?:(?P<year>{_YEAR})(?P<s>[-_./ ]?)(?P<month>0[1-9]|1[0-2])(?P=s)(?P<day>[0-3]\d)"
    rf"|(?P<a>[0-3]?\d)(?P<mark>[-_.]|(?=[a-z]))(?P<b>[0-3]?\d|{_MONTH_NAME})(?P=mark)"
    rf"(?P<c>{_YEAR}))"
)
_CLOCK = (
    r"(?P<hour>[01]\d|2[0-3]|\d(?=[-_.:h]\d\d))(?P<t>[-_.:h ]?)(?P<minute>[0-5]\d)"
    r"(?:(?:(?P=t)|m)(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d{1,9})|(?P<milli>\d{3}))?)?(?!\d)"
    r"(?:[ _]?(?P<half>[ap]m)(?![a-z]))?"
    r"(?:(?P<utc>z|[ _]?utc)(?![a-z+-])|(?P<offset>\+[01]\d(?:[-_:]?[0-5]\d)?)(?!\d))?"
)
_MOMENT = re.compile(rf"{_DATE}(?:[-_ t.,]{{0,3}}| at |/(?:[^/\d]*[-_ ])?){_CLOCK}")
_DAY = re.compile(rf"{_DATE}(?!\d)")
_EPOCH = re.compile(r"(?<![^\W_])(1\d{9})(?:\.(\d{1,9})|((?:\d{3}){0,3}))(?![^\W_])")
_LAST_MILLISECOND = 9 * 10**12  # Nanoseconds overflow in 2262.


def frame_times(
    names: Sequence[str],
    tags: Sequence[str],
    readable: Bool[np.ndarray, " n"],
    options: TableOptions,
) -> tuple[pd.DatetimeIndex | None, str]:
    """The times, if all readable frames have one; else None, and why if some do.

    An unreadable frame with no time is given its neighbour's, and so keeps its place.

    Args:
      names: Of each frame's file; "" for a frame of a stack.
      tags: The time in each frame's tags, or "".
    """
    stems = [name.rpartition(".")[0].lower() for name in names]
    doubt = ""
    for find in (lambda: _of_pickles(names, stems), lambda: _moments(stems), lambda: tags,
                 lambda: _days(stems)):  # fmt: skip
        texts = pd.Series(find(), dtype=object)
        given = (texts != "").to_numpy()
        if not given.any() or (given.sum() > 2 and texts[given].nunique() == 1):
            continue  # One time for all is that of an export, or of a clock that was never set.
        if (lacking := readable & ~given).any():
            if 2 * given.sum() >= len(given) and not doubt:
                doubt = f"{names[lacking.argmax()] or 'a stack'!r} has no time, though others do"
            continue
        try:
            return _parsed(texts.where(given).ffill().bfill(), options), ""
        except InputError as error:
            doubt = doubt or str(error).partition(": ")[2].partition(";")[0]
            doubt += " (see --dayfirst)" if "the day" in doubt else ""
    return None, doubt and f"no times are used: {doubt}; a manifest with a time column settles it"


def _parsed(texts: pd.Series, options: TableOptions) -> pd.DatetimeIndex:
    return load_columns(open_dataframe(pd.DataFrame({"time": texts})), options).parse_times("time")


def _of_pickles(names: Sequence[str], stems: Sequence[str]) -> list[str]:
    """Milliseconds since 1970 of any size: the published sets' clocks were moved, to hide them."""
    bare = [stem.rpartition("/")[2] for stem in stems]
    counts = [
        int(stem) if is_pickle_name(name) and re.fullmatch("[0-9]{1,13}", stem) else -1
        for name, stem in zip(names, bare, strict=True)
    ]
    given = np.unique([count for count in counts if count >= 0])
    # Frames are numbered in steps of 1, and seconds step by less than milliseconds do.
    is_spaced = len(given) > 1 and np.median(np.diff(given)) >= 10_000
    if not len(given) or given[-1] > _LAST_MILLISECOND or not (is_spaced or given[-1] >= 10**10):
        return []
    return [f"{np.datetime64(count, 'ms')}Z" if count >= 0 else "" for count in counts]


def _moments(stems: Sequence[str]) -> list[str]:
    found = [_last(_MOMENT, stem) for stem in stems]
    clocks = {m["hour"] + m["minute"] + (m["second"] or "") for m in found if m and not m["t"]}
    numbers = sorted(map(int, clocks))
    if numbers and numbers[0] <= 1 and numbers[-1] - numbers[0] == len(numbers) - 1 < 60:
        found = [None] * len(stems)  # 20240501_0001 and 20240501_0002 are counted, not timed.
    return [_spelled(m) if m else _epoch(stem) for m, stem in zip(found, stems, strict=True)]


def _last(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    return [None, *pattern.finditer(text)][-1]


def _date(found: re.Match[str]) -> str:
    if found["year"]:
        return "-".join(found.group("year", "month", "day"))
    return ("." if found["mark"] == "." else "-").join(found.group("a", "b", "c"))


def _spelled(found: re.Match[str]) -> str:
    """As the table reader takes it."""
    clock = f"{found['hour']:0>2}:{found['minute']}:{found['second'] or '00'}"
    fraction = found["fraction"] or found["milli"]
    zone = "Z" if found["utc"] else re.sub("[-_]", ":", found["offset"] or "")
    return f"{_date(found)} {clock}{'.' + fraction if fraction else ''}{found['half'] or ''}{zone}"


def _epoch(stem: str) -> str:
    if (found := _last(_EPOCH, stem.rpartition("/")[2])) is None:
        return ""
    return f"{np.datetime64(int(found[1]), 's')}.{found[2] or found[3] or ''}".rstrip(".") + "Z"


def _days(stems: Sequence[str]) -> list[str]:
    """A date alone will do where there is one frame a day."""
    found = [_last(_DAY, stem.rpartition("/")[2]) for stem in stems]
    days = [_date(day) if day else "" for day in found]
    return days if len(set(filter(None, days))) == sum(map(bool, days)) else []
