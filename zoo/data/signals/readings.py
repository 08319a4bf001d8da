"""The evidence for recognising one signal: its readings by asset, and the hints in its name."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.data.assets import AssetIndex
from zoo.data.signals.segments import Vector
from zoo.data.table import SignalTable

_MAX_READING = 1e30  # Larger values are loggers' codes for a bad reading, and are no evidence.
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

_ENERGY_UNIT = re.compile(r"[kmg]?(wh|varh|vah)")
_COUNTER = "energy yield count counter cnt odometer cumulative hours runtime starts totalizer"
_MEASUREMENT = (
    "temp temperature celsius degc degf °c °f power irradiance irradiation radiation pressure "
    "speed voltage current level humidity flow soc amp watt w kw mw v bar rpm hz"
)
_ANGLE = "dir direction winddir wdir wd yaw azimuth heading angle nacelle deg degrees °"
_FOLLOWER = "yaw nacelle"
_DERIVED = "diff difference delta total tot sum avg average mean net calc calculated copy"


class Readings(NamedTuple):
    """The readings of one signal of one asset, without the missing ones.

    Attributes:
      values: The readings in the file's units.
      clock: Their times in seconds since 1970 if `timed`, and otherwise their row numbers.
      timed: Whether the rows have times.
    """

    values: Vector
    clock: Vector
    timed: bool


class Hints(NamedTuple):
    """What a signal's name and unit suggest. A hint only settles what the values leave open.

    Attributes:
      counter: They suggest energy, a count or running hours.
      measurement: They suggest a quantity that neither counts nor wraps, such as a temperature.
      angle: They suggest a direction.
      follower: They suggest a direction that tracks another, as a nacelle tracks the wind.
      derived: The number of words that suggest a formula, such as "diff" and "total".
    """

    counter: bool = False
    measurement: bool = False
    angle: bool = False
    follower: bool = False
    derived: int = 0


def parse_hints(name: str, unit: str = "") -> Hints:
    """Returns the hints in a signal's name and unit."""
    text = f"{name} {unit}"
    # Words count both whole and split at capitals, so that `TotWhOut` gives "wh" and `kWh` "kwh".
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"\bk(?=[WV])", "K", text))
    words = set(re.findall(r"°[cf]?|[^\W\d_]+", f"{text} {spaced}".lower()))

    def count(vocabulary: str) -> int:
        return len(words.intersection(vocabulary.split()))

    counter = bool(count(_COUNTER)) or any(map(_ENERGY_UNIT.fullmatch, words))
    measurement = bool(count(_MEASUREMENT)) and not counter
    angle = bool(count(_ANGLE)) and not measurement and not counter
    return Hints(counter, measurement, angle, bool(count(_FOLLOWER)), count(_DERIVED))


def split_by_asset(data: SignalTable) -> list[np.ndarray | slice]:
    """Returns the rows of each asset, the longest first. A table without assets counts as one."""
    if data.assets is None or not len(data):
        return [slice(None)]
    groups = AssetIndex().group_rows(data.assets)
    rows = np.split(groups.order, np.cumsum(groups.counts)[:-1])
    return [*sorted(rows, key=len, reverse=True)]


def iter_readings(
    data: SignalTable, assets: Sequence[np.ndarray | slice]
) -> Iterator[list[Readings]]:
    """Yields each signal's readings in turn, split into `assets` from `split_by_asset`."""
    seconds = to_seconds(data.times)

    def select(column: Vector, rows: np.ndarray | slice) -> Readings:
        values = np.ascontiguousarray(column[rows])
        clock = np.arange(len(values), dtype=np.float64) if seconds is None else seconds[rows]
        present = np.abs(values) < _MAX_READING
        return Readings(values[present], clock[present], seconds is not None)

    return ([select(column, rows) for rows in assets] for column in data.values.T)


def mask_bad_readings(values: np.ndarray) -> np.ndarray:
    """Returns the values with NaN in place of loggers' codes for a bad reading."""
    return np.where(np.abs(values) < _MAX_READING, values, np.nan)


def pool_values(assets: Sequence[Readings]) -> Vector:
    """Returns the values of all assets in one array."""
    return np.concatenate([asset.values for asset in assets])


def to_seconds(times: pd.DatetimeIndex | None) -> Vector | None:
    """Returns seconds since 1970. The result does not depend on the unit of `times`."""
    if times is None:
        return None
    rate = TICKS_PER_SECOND[times.unit]
    seconds, ticks = np.divmod(times.asi8, rate)
    return seconds + ticks / rate
