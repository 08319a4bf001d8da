"""From a table in float64 and clock times to batches in float32, and limits back again."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Float32, Float64

from zoo.data.table import SignalTable
from zoo.detector import Signals, SignalVerdict
from zoo.errors import InputError, warn
from zoo.hooks import PLAIN_INTAKE, SignalIntake

Limits = Mapping[str, tuple[float | None, float | None]]

_FLOAT32_MAX = float(np.finfo(np.float32).max)
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclasses.dataclass(frozen=True, eq=False)
class SignalPreprocessing:
    """The host's part of a model of signals.

    Attributes:
      names: The signals, in the detector's order.
      centres: Each signal's first reading, NaN until there is one. Unlike a mean, this is the
        same however the rows are split into chunks.
      limits: Physical (low, high) of some signals, None for an open side.
      last_time: Of the last row learned, in nanoseconds since 1970.
      intake: What the detector asks for. It follows from its settings, and so is not saved.
    """

    names: tuple[str, ...]
    centres: Float64[np.ndarray, " signals"]
    limits: Limits = dataclasses.field(default_factory=dict)
    last_time: int | None = None
    intake: SignalIntake = PLAIN_INTAKE

    @classmethod
    def start(
        cls,
        names: tuple[str, ...],
        limits: Limits | None = None,
        intake: SignalIntake = PLAIN_INTAKE,
    ) -> Self:
        checked = {}
        for name, pair in (limits or {}).items():
            if name not in names:
                raise InputError(f"a limit names {name!r}: the signals are {_some(names)}")
            low, high = (None if side is None or math.isinf(side) else float(side) for side in pair)
            if not _or(low, -math.inf) < _or(high, math.inf):
                raise InputError(f"the limits of {name!r} are {low}, {high}: put the lower first")
            checked[name] = (low, high)
        return cls(names, np.full(len(names), np.nan), checked, intake=intake)

    def restarted(self) -> Self:
        """For data that does not follow on from what was learned."""
        return dataclasses.replace(self, last_time=None)

    def select(self, data: SignalTable) -> SignalTable:
        if data.assets is not None:
            raise InputError(
                f"{data.source} is read as a fleet, and the model is of one asset: leave out "
                "--asset_column, or give a new model"
            )
        return self.with_own_signals(data)

    def with_own_signals(self, data: SignalTable) -> SignalTable:
        """`data` with this model's signals, in this model's order."""
        if data.names == self.names:
            return data
        if data.names == tuple(map(str, range(len(self.names)))) and "0" not in self.names:
            return dataclasses.replace(data, names=self.names)  # a bare array goes by position
        absent = [name for name in self.names if name not in data.names]
        if lacking := [name for name in absent if name not in data.ignored]:
            raise InputError(
                f"{data.source} lacks {_some(lacking)}, which the model was fitted on; it has "
                f"{_some(data.names)}: rename the columns, or fit a new model"
            )
        for name in absent:
            warn(f"{data.source}: {name!r} counts as missing ({data.ignored[name]})")
        if extra := [name for name in data.names if name not in self.names]:
            warn(f"{data.source}: the model was not fitted on {_some(extra)}, left unjudged")
        values = np.full((len(data), len(self.names)), np.nan)
        for column, name in enumerate(self.names):
            if name not in absent:
                values[:, column] = data.values[:, data.names.index(name)]
        return dataclasses.replace(data, names=self.names, values=values)

    def prepare(self, data: SignalTable) -> tuple[Self, Signals]:
        """The batch for selected `data`, and the preprocessing for the rows that follow."""
        centres = self.centres
        if np.count_nonzero(np.isnan(centres)):  # in a live row, `any` takes thrice as long
            first = np.isfinite(data.values).argmax(axis=0)
            firsts = data.values[first, np.arange(len(centres))]
            centres = np.where(np.isnan(centres), firsts, centres)
        values = narrow(data.values - centres)
        gaps, last_time = self._gaps(data)
        bounds = None
        if self.limits:
            centred = narrow(self.bounds() - np.nan_to_num(centres))
            bounds = np.broadcast_to(centred, (len(data), *centred.shape))
        batch: Any = (values, gaps, np.ones(len(data), bool), bounds)
        following = type(self)(self.names, centres, self.limits, last_time, self.intake)
        return following, Signals(*batch, **self.row_fields(data))

    def row_fields(self, data: SignalTable) -> dict[str, Any]:
        """Returns the optional fields of `Signals` that depend on no earlier row."""
        fields: dict[str, Any] = {"excluded": data.excluded}
        if self.intake.time_of_day:
            fields["time_of_day"] = _time_of_day(data)
        return fields

    def _gaps(self, data: SignalTable) -> tuple[Float32[np.ndarray, " rows"], int | None]:
        if data.times is None:
            return np.full(len(data), np.nan, np.float32), None
        ticks, rate = data.times.asi8, _TICKS_PER_SECOND[data.times.unit]
        gaps = np.empty(len(ticks), np.float32)
        gaps[0] = np.nan
        if len(ticks) > 1:
            gaps[1:] = np.diff(ticks) / rate
        nanoseconds = 10**9 // rate
        if self.last_time is not None:
            gap = (int(ticks[0]) * nanoseconds - self.last_time) / 10**9
            if gap >= 0:
                gaps[0] = gap
            else:
                warn(f"{data.source} starts before the last row that the model has learned")
        return gaps, int(ticks[-1]) * nanoseconds

    def bounds(self) -> Float64[np.ndarray, "2 signals"]:
        pairs = [self.limits.get(name, (None, None)) for name in self.names]
        return np.array([(_or(low, -np.inf), _or(high, np.inf)) for low, high in pairs]).T

    def in_units(
        self, values: Float64[np.ndarray, "rows signals"], verdict: SignalVerdict
    ) -> dict[str, Float64[np.ndarray, "rows signals"]]:
        """Returns those of `low`, `high` and `expected` that `verdict` has, in the file's units."""
        found: Any = verdict
        parts = {
            name: part + self.centres
            for name in ("low", "high", "expected")
            if (part := getattr(verdict, name)) is not None
        }
        if verdict.flags is not None and {"low", "high"} <= set(parts):
            limits = self._limits_in_units(values, found.flags, found.low, found.high)
            parts["low"], parts["high"] = limits
        return parts

    def _limits_in_units(
        self,
        values: Float64[np.ndarray, "rows signals"],
        flags: Bool[np.ndarray, "rows signals"],
        low: Float32[np.ndarray, "rows signals"],
        high: Float32[np.ndarray, "rows signals"],
    ) -> tuple[Float64[np.ndarray, "rows signals"], Float64[np.ndarray, "rows signals"]]:
        """The limits with the centres added back; a value is outside them exactly if flagged."""
        lows, highs = low + self.centres, high + self.centres
        if self.limits:
            lows, highs = np.clip(lows, *self.bounds()), np.clip(highs, *self.bounds())
        # Rounding can carry a limit across a value that lies right on it.
        wrong = flags != ((values < lows) | (values > highs))
        if np.count_nonzero(wrong):
            passed, missed = wrong & ~flags, wrong & flags
            lows = np.where(passed, np.minimum(lows, values), lows)
            highs = np.where(passed, np.maximum(highs, values), highs)
            below = narrow(values - self.centres) < low
            lows = np.where(missed & below, np.nextafter(values, np.inf), lows)
            highs = np.where(missed & ~below, np.nextafter(values, -np.inf), highs)
        return lows, highs

    def example(self) -> Signals:
        """A batch of the right shape for `Detector.init`."""
        return self.prepare(SignalTable(self.names, np.zeros((1, len(self.names)))))[1]

    def to_json(self) -> dict[str, Any]:
        centres = [None if np.isnan(centre) else float(centre) for centre in self.centres]
        return {"centres": centres, "limits": dict(self.limits), "last_time": self.last_time}

    @classmethod
    def from_json(cls, names: list[str], saved: Mapping[str, Any], intake: SignalIntake) -> Self:
        centres = np.array(saved["centres"], float).reshape(len(names))
        started = cls.start(tuple(names), saved["limits"], intake)
        return dataclasses.replace(started, centres=centres, last_time=saved["last_time"])


def _time_of_day(data: SignalTable) -> Float32[np.ndarray, " rows"]:
    if data.times is None:
        return np.full(len(data), np.nan, np.float32)
    day = 86_400 * _TICKS_PER_SECOND[data.times.unit]
    return (data.times.asi8 % day / day).astype(np.float32)


def narrow(values: Float64[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    return np.minimum(np.maximum(values, -_FLOAT32_MAX), _FLOAT32_MAX).astype(np.float32)


def _or(value: float | None, default: float) -> float:
    return default if value is None else value


def _some(names: tuple[str, ...] | list[str]) -> str:
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(map(repr, names[:5])) + more
