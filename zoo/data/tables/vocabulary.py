"""What names and unit symbols say about a column."""

import re

_TIME_WORD = (
    "date|time|datetime|timestamp|stamp|ts|epoch|unix|unixtime|elapsed|datum|zeit|uhrzeit"
    "|zeitstempel|fecha|hora|heure"
)
_TIME_QUALIFIER = "utc|gmt|local|s|sec|seconds|ms|millis|us|ns|excel|serial"
_TIME_NAME = re.compile(rf"(?!ts .)({_TIME_WORD})( ({_TIME_WORD}|{_TIME_QUALIFIER}))*")
_COUNTER_NAME = re.compile(
    r"|(unnamed|level) \d+|n|no|nr|num|number|id|idx|index|count(er)?"
    r"|(row|line|rec|record|sample|scan|seq|sequence) ?(no|nr|num|number|id|index)?"
)
_TAG_NAME = re.compile(r"(tag|sensor|signal|entity|var|variable|channel|metric) ?(name|id)?")
_BRACKETED = re.compile(r"[\[(]([^\[\]()]{1,20})[\])]$")
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³].*|-|deg\w* ?[cf]?|rpm|ppm|psi|volts?|amps?|watts?|celsius"
    r"|[kmgµμuh]?(w|wh|va|varh?|v|a|ah|hz|pa|bar|g|m|l|s|n|nm|j|ohm|ω)|[cfkh]|min|m3",
    re.IGNORECASE,
)
_STATUS = re.compile(
    r"|nan|n a|na|null|none|inf|error|err|bad( \w+)?|(\w+ )?(failed|timeout)|no (data|value)"
    r"|unavailable|unknown|invalid|offline|missing"
)
LABEL_NAMES = ("label", "anomaly")
TRUTH_NAMES = (*LABEL_NAMES, "changepoint")


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def is_time_name(name: str) -> bool:
    """True of `Time (s)` and `_time`, but not of `Run time`, which is a signal."""
    return _TIME_NAME.fullmatch(_words(name)) is not None


def is_counter_name(name: str) -> bool:
    return _COUNTER_NAME.fullmatch(_words(name)) is not None


def is_tag_name(name: str) -> bool:
    """Whether the column says which sensor a row is from."""
    return _TAG_NAME.fullmatch(_words(name)) is not None


def truth_name(name: str) -> str | None:
    """Which of TRUTH_NAMES the column has, be it in capitals or a numbered repeat."""
    bare = re.sub(r" \(\d+\)$", "", name.strip().casefold())
    return bare if bare in TRUTH_NAMES else None


def looks_like_status(cell: str) -> bool:
    """Whether the cell is a failed reading rather than a name. Matters only next to the header."""
    return _STATUS.fullmatch(_words(cell)) is not None


def looks_like_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None and not re.search(r"\w ?[\[(]|^n/a$", cell.lower())


def unit_in_name(name: str) -> str | None:
    """The unit in `Power [kW]` or `Speed (m/s)`."""
    found = _BRACKETED.search(name)
    return found[1] if found and looks_like_unit(found[1]) else None
