"""Recognises the words that exports use for column names, units and statuses, in many languages.

A name is matched after `normalise_name`, so the patterns are lower-case words parted by spaces.
"""

import re

_TIME_WORD = (
    "date|time|datetime|timestamp|stamp|ts|epoch|unix|unixtime|posix|elapsed|datum|zeit|uhrzeit"
    "|zeitstempel|zeitpunkt|fecha|hora|heure|horodatage|tijd|tid|czas|время|дата|时间|日期|時間|日時"
)
_TIME_QUALIFIER = (
    "utc|gmt|local|s|sec|seconds|ms|millis|milliseconds|us|ns|excel|serial|and|string|iso"
    "|yyyy|yy|mm|dd|hh|ss|min|minutes|h|hours"
)
_TIME_NAME = re.compile(
    rf"(?!ts (?!ms|ns|utc).)((t|utc|local|excel) )?({_TIME_WORD})"
    rf"( ({_TIME_WORD}|{_TIME_QUALIFIER}))*"
)
_TIME_MENTION = re.compile(rf"\b({_TIME_WORD}|utc|created|updated|changed|received)\b| at$")
_DATE_PARTS = {
    "year": "year|yr|yy|yyyy|jahr", "month": "month|mo|monat", "day": "day|dy|dd",
    "hour": "hour|hr|hh|hour (ending|beginning)|stunde",
    "minute": "minute|min", "second": "second|sec|ss",
    "millisecond": "ms|msec|millitm|millis|milliseconds?",
}  # fmt: skip
_COUNTER_NAME = re.compile(
    r"|(unnamed|level) \d+|n|count(er)?|(.* )?(no|nr|nbr|num|number|id|idx|index)"
    r"|(row|line|rec|record|sample|scan|seq|sequence) ?(no|nr|nbr|num|number|id|index|count(er)?)?"
)
_TAG_NAME = re.compile(
    r"(tag|sensor|signal|entity|var|variable|channel|metric|point|data ?point|item|parameter|field"
    r"|series|statistic|node|property|register|messstelle|messpunkt) ?(name|id|path|index|alias)?"
)
_OWNER_NAME = re.compile(
    r"name|id|key|path|topic|alias|address|measurement|quantity|attribute|source|host"
    r"|(device|asset|equipment|meter|inverter|turbine|station) ?(name|id)?"
)
_VALUE_NAME = re.compile(
    r"((var|tag|point|raw|real|float|int|double|num|numeric|bool|boolean) ?)?(value|val)"
    r"|reading|state|wert|messwert|valeur|valor|valore|waarde|значение|值|数值|値"
)
_QUALITY_NAME = re.compile(
    r"((opc|data|value|tag|is) ?)?(quality|qual|q|qc|validity|valid|integrity|status|good|flags?"
    r"|questionable|qualität|qualité|calidad) ?(code|flag|detail|string)?"
)
_UNIT_NAME = re.compile(r"((eng|engineering) ?)?units?( of measure(ment)?)?|uom|einheit|unité")
_REMARK_NAME = re.compile(
    r"(.* )?(status|state|mode|comments?|notes?|remarks?|message|event|alarm|operator|shift|class)"
)
_BRACKETED = re.compile(r"[\[(]([^\[\]()]{1,20})[\])]$")
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³].*|-|deg\w* ?[cf]?|rpm|ppm|psi|volts?|amps?|watts?|celsius"
    r"|[kmgµμuh]?(w|wh|va|varh?|v|a|ah|hz|pa|bar|g|m|l|s|n|nm|j|ohm|ω)|[cfkh]|min|m3|yr|mo|dy|hr|mn",
    re.IGNORECASE,
)
_STATUS = re.compile(
    r"|nan|n a|na|null|none|inf|error|err|bad( \w+)?|(\w+ )?(failed|timeout)|no (data|value)"
    r"|unavailable|unknown|invalid|offline|missing"
)
_TYPE = re.compile(
    r"avg|average|mean|min|max|smp|sample|tot|total|sum|std|counter|analog|digital|status"
    r"|float\d*|double|real|int\d*|integer|long|bool(ean)?|string"
)
LABEL_NAMES = ("label", "anomaly")


def normalise_name(name: str) -> str:
    """Returns a name as lower-case words: `TagName` and `tag_name` both become `tag name`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def is_time_name(name: str) -> bool:
    """Returns whether a name is like `Time (s)` or `_time`. `Run time` is a signal instead."""
    return _TIME_NAME.fullmatch(normalise_name(name)) is not None


def mentions_time(name: str) -> bool:
    """Returns whether a name hints at a time, as `EventTime`, `created_at` and `Run time` do."""
    return _TIME_MENTION.search(normalise_name(name)) is not None


def match_date_part(name: str) -> str | None:
    """Returns the part of a time that a name stands for, from "year" to "millisecond", if any."""
    words = normalise_name(name)
    return next((part for part, names in _DATE_PARTS.items() if re.fullmatch(names, words)), None)


def is_counter_name(name: str) -> bool:
    """Returns whether a name is like `Record` or `S.No`, and so may number the rows."""
    return _COUNTER_NAME.fullmatch(normalise_name(name)) is not None


def rank_tag_name(name: str) -> int:
    """Returns 2 for a name like `TagName`, 1 for one like `Device` that may list tags, else 0."""
    words = normalise_name(name)
    return 2 if _TAG_NAME.fullmatch(words) else int(_OWNER_NAME.fullmatch(words) is not None)


def is_value_name(name: str) -> bool:
    """Returns whether a name is like `Value`, as the readings of long format are called."""
    return _VALUE_NAME.fullmatch(normalise_name(name)) is not None


def is_quality_name(name: str) -> bool:
    """Returns whether a name is like `Quality` or `StatusCode`."""
    return _QUALITY_NAME.fullmatch(normalise_name(name)) is not None


def is_unit_name(name: str) -> bool:
    """Returns whether a name is like `Unit` or `UoM`."""
    return _UNIT_NAME.fullmatch(normalise_name(name)) is not None


def is_remark_name(name: str) -> bool:
    """Returns whether a name is like `Comment` or `Mode`, whose text does not identify a tag."""
    return _REMARK_NAME.fullmatch(normalise_name(name)) is not None


def match_truth_name(name: str) -> str | None:
    """Returns "label", "anomaly" or "changepoint" if a name is one, in any case or numbered."""
    bare = re.sub(r" \(\d+\)$", "", name.strip().casefold())
    return bare if bare in (*LABEL_NAMES, "changepoint") else None


def looks_like_status(cell: str) -> bool:
    """Returns whether a cell is a failed reading, such as `Calc Failed`, rather than a name."""
    return _STATUS.fullmatch(normalise_name(cell)) is not None


def looks_like_type(cell: str) -> bool:
    """Returns whether a header cell is a data type or an aggregate, such as `float` or `Avg`."""
    return _TYPE.fullmatch(cell.casefold()) is not None


def looks_like_unit(cell: str) -> bool:
    """Returns whether a cell is a unit, such as `kW`, `m/s` or anything in brackets."""
    return _UNIT.fullmatch(cell) is not None and not re.search(r"\w ?[\[(]|^n/a$", cell.lower())


def extract_unit(name: str) -> str | None:
    """Returns the unit in a name like `Power [kW]` or `Speed (m/s)`, if any."""
    found = _BRACKETED.search(name)
    return found[1] if found and looks_like_unit(found[1]) else None
