"""From a table in float64 and clock times to batches in float32, and limits back again."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Float32, Float64

from zoo.data.signals.overrides import check_overrides
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.recognition import TICKS_PER_SECOND, recognise_signals
from zoo.data.signals.transform import RowScaling, SignalTransform, TransformedRows
from zoo.data.signals.warmup import WarmupBuffer
from zoo.data.table import SignalTable
from zoo.detector import Signals, SignalVerdict
from zoo.errors import InputError, warn
from zoo.hooks import PLAIN_INTAKE, SignalIntake

Limits = Mapping[str, tuple[float | None, float | None]]

_FLOAT32_MAX = float(np.finfo(np.float32).max)


@dataclasses.dataclass(frozen=True, eq=False)
class SignalPreprocessing:
    """The host's part of a model of signals.

    Attributes:
      names: The signals, in the detector's order.
      centres: Each signal's first reading, NaN until there is one. Unlike a mean, this is the
        same however the rows are split into chunks. For a counter it is the first rate, and for
        an angle 0.
      limits: Physical (low, high) of some signals, None for an open side.
      last_time: Of the last row learned, in nanoseconds since 1970.
      intake: What the detector asks for. It follows from its settings, and so is not saved.
      transform: The signals' kinds and steps, if the intake has them.
      warmup: The first rows of a watch from nothing, while it still recognises its signals.
      scaling: How the rows last prepared were transformed, for `to_original_units`. It is not saved.
    """

    names: tuple[str, ...]
    centres: Float64[np.ndarray, " signals"]
    limits: Limits = dataclasses.field(default_factory=dict)
    last_time: int | None = None
    intake: SignalIntake = PLAIN_INTAKE
    transform: SignalTransform | None = None
    warmup: WarmupBuffer | None = None
    scaling: RowScaling | None = dataclasses.field(default=None, repr=False)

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
        started = cls(names, np.full(len(names), np.nan), checked, intake=intake)
        return started.recognise(SignalTable(names, np.zeros((0, len(names)))))

    def recognise(self, data: SignalTable) -> Self:
        """Returns the preprocessing with the kinds of `data`'s signals, if the detector asks."""
        return self.reset_to_profile(recognise_signals(data)) if self.intake.kinds else self

    def reset_to_profile(self, profile: SignalProfile) -> Self:
        """Returns the preprocessing before any row, with these kinds."""
        centres, transform = np.full(len(self.names), np.nan), SignalTransform.start(profile)
        return type(self)(self.names, centres, self.limits, None, self.intake, transform)

    def with_profile(self, profile: SignalProfile, seen: SignalTable) -> Self:
        """Returns the preprocessing with these kinds, to go on after all the rows `seen`."""
        return dataclasses.replace(self, transform=SignalTransform.start(profile).apply(seen)[0])

    def restart(self) -> Self:
        """For data that does not follow on from what was learned."""
        transform = self.transform and self.transform.restart()
        return dataclasses.replace(self, last_time=None, transform=transform, warmup=None)

    def select(self, data: SignalTable) -> SignalTable:
        if data.assets is not None:
            raise InputError(
                f"{data.source} is read as a fleet, and the model is of one asset: leave out "
                "--asset_column, or give a new model"
            )
        return self.with_own_signals(data)

    def with_own_signals(self, data: SignalTable) -> SignalTable:
        """`data` with this model's signals, in this model's order."""
        if data.kinds or data.steps:
            check_overrides(data.kinds, data.steps, self.names, self.transform)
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
        transform, rows = self.transform.apply(data) if self.transform else (None, None)
        values, centres = rows.values if rows else data.values, self.centres
        if np.count_nonzero(np.isnan(centres)):  # in a live row, `any` takes thrice as long
            first = np.isfinite(values).argmax(axis=0)
            firsts = values[first, np.arange(len(centres))]
            if self.transform:
                firsts[self.transform.profile.uncentred] = 0.0
            centres = np.where(np.isnan(centres), firsts, centres)
        gaps, last_time = self._gaps(data)
        kept = self.names, centres, self.limits, last_time, self.intake
        following = type(self)(*kept, transform, self.warmup, rows.scaling if rows else None)
        return following, following.make_batch(data, gaps, rows)

    def make_batch(
        self, data: SignalTable, gaps: Float32[np.ndarray, " rows"], rows: TransformedRows | None
    ) -> Signals:
        """Returns the batch of `data`. In a fleet, `centres` has a row for each of its rows."""
        values = (rows.values if rows else data.values) - self.centres
        fields: dict[str, Any] = {"gaps": gaps, "valid": np.ones(len(data), bool)}
        fields["excluded"] = data.excluded
        if rows:
            fields |= {"kinds": rows.kinds, "steps": rows.steps}
        if self.intake.time_of_day:
            fields["time_of_day"] = _time_of_day(data)
        fields |= {"values": to_float32(values), "bounds": self._centred_bounds(len(data))}
        return Signals(**fields)

    def _centred_bounds(self, rows: int) -> Float32[np.ndarray, "rows 2 signals"] | None:
        counters = len(self.transform.profile.counters) if self.transform else 0
        if not (self.limits or counters):
            return None
        physical, shape = self.bounds(), (rows, 2, len(self.names))
        centres = np.where(np.isnan(self.centres), 0.0, self.centres)
        bounds = np.broadcast_to(to_float32(physical - centres[..., None, :]), shape)
        if self.scaling is None:
            return bounds
        columns, offsets, scales = self.scaling
        offsets = np.where(np.isnan(offsets), 0.0, offsets)
        moved = (physical[:, columns] - offsets[:, None]) / scales[:, None]
        # A counter must not fall. Its own columns come first.
        low, high = moved[:, 0, :counters], moved[:, 1, :counters]
        moved[:, 0, :counters] = np.minimum(np.maximum(low, 0.0), high)
        bounds = bounds.copy()
        bounds[:, :, columns] = to_float32(moved - centres[..., None, columns])
        return bounds

    def _gaps(self, data: SignalTable) -> tuple[Float32[np.ndarray, " rows"], int | None]:
        if data.times is None:
            return np.full(len(data), np.nan, np.float32), None
        ticks, rate = data.times.asi8, TICKS_PER_SECOND[data.times.unit]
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
        if not self.limits:
            return np.array([[-np.inf], [np.inf]]).repeat(len(self.names), axis=1)
        pairs = [self.limits.get(name, (None, None)) for name in self.names]
        return np.array([(_or(low, -np.inf), _or(high, np.inf)) for low, high in pairs]).T

    def to_original_units(
        self, values: Float64[np.ndarray, "rows signals"], verdict: SignalVerdict
    ) -> dict[str, Float64[np.ndarray, "rows signals"]]:
        """Returns those of `low`, `high` and `expected` that `verdict` has, in the file's units.

        Args:
          values: The readings of all the rows that were last prepared.
          verdict: The detector's verdict on those rows.
        """
        parts = {
            name: self._to_units(part)
            for name in ("low", "high", "expected")
            if (part := getattr(verdict, name)) is not None
        }
        if verdict.flags is not None and {"low", "high"} <= set(parts):
            limits = self._align_limits(values, verdict, parts["low"], parts["high"])
            parts["low"], parts["high"] = limits
        return parts

    def _to_units(
        self, part: Float32[np.ndarray, "rows signals"]
    ) -> Float64[np.ndarray, "rows signals"]:
        restored = np.asarray(part) + self.centres
        if self.scaling is not None:
            columns, offsets, scales = self.scaling
            restored[:, columns] = offsets + restored[:, columns] * scales
        return restored

    def _align_limits(
        self,
        values: Float64[np.ndarray, "rows signals"],
        verdict: Any,
        lows: Float64[np.ndarray, "rows signals"],
        highs: Float64[np.ndarray, "rows signals"],
    ) -> tuple[Float64[np.ndarray, "rows signals"], Float64[np.ndarray, "rows signals"]]:
        """Returns the limits such that a value is outside them exactly if it is flagged."""
        flags = verdict.flags
        if self.limits:
            lows, highs = np.clip(lows, *self.bounds()), np.clip(highs, *self.bounds())
        # Rounding can carry a limit across a value that lies right on it.
        wrong = flags != ((values < lows) | (values > highs))
        if np.count_nonzero(wrong):
            passed, missed = wrong & ~flags, wrong & flags
            below = to_float32(values - self.centres) < verdict.low
            if self.scaling is not None:
                nearer_low = values - lows < highs - values
                below[:, self.scaling.columns] = nearer_low[:, self.scaling.columns]
            lows = np.where(passed, np.minimum(lows, values), lows)
            highs = np.where(passed, np.maximum(highs, values), highs)
            lows = np.where(missed & below, np.nextafter(values, np.inf), lows)
            highs = np.where(missed & ~below, np.nextafter(values, -np.inf), highs)
        return lows, highs

    def example(self) -> Signals:
        """A batch of the right shape for `Detector.init`."""
        return self.prepare(SignalTable(self.names, np.zeros((1, len(self.names)))))[1]

    def to_json(self) -> dict[str, Any]:
        centres = [None if np.isnan(centre) else float(centre) for centre in self.centres]
        saved = {"centres": centres, "limits": dict(self.limits), "last_time": self.last_time}
        return saved | kinds_to_json(self.transform, self.warmup)

    @classmethod
    def from_json(cls, names: list[str], saved: Mapping[str, Any], intake: SignalIntake) -> Self:
        centres = np.array(saved["centres"], float).reshape(len(names))
        started = cls.start(tuple(names), saved["limits"], intake)
        kinds = kinds_from_json(saved, len(names), assets=1)
        return dataclasses.replace(started, centres=centres, last_time=saved["last_time"], **kinds)


def kinds_to_json(transform: SignalTransform | None, warmup: WarmupBuffer | None) -> dict[str, Any]:
    """Returns the entries of model.json for those of the two that a preprocessing has."""
    parts = {"transform": transform, "head": warmup}
    return {key: part.to_json() for key, part in parts.items() if part}


def kinds_from_json(saved: Mapping[str, Any], width: int, assets: int) -> dict[str, Any]:
    """Returns the fields that `kinds_to_json` wrote. Older models have neither."""
    fields: dict[str, Any] = {}
    if "transform" in saved:
        fields["transform"] = SignalTransform.from_json(saved["transform"], width, assets)
    if "head" in saved:
        fields["warmup"] = WarmupBuffer.from_json(saved["head"], width)
    return fields


def _time_of_day(data: SignalTable) -> Float32[np.ndarray, " rows"]:
    if data.times is None:
        return np.full(len(data), np.nan, np.float32)
    day = 86_400 * TICKS_PER_SECOND[data.times.unit]
    return (data.times.asi8 % day / day).astype(np.float32)


def to_float32(values: Float64[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    return np.minimum(np.maximum(values, -_FLOAT32_MAX), _FLOAT32_MAX).astype(np.float32)


def _or(value: float | None, default: float) -> float:
    return default if value is None else value


def _some(names: tuple[str, ...] | list[str]) -> str:
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(map(repr, names[:5])) + more
