"""Turns a float64 table with clock times into float32 batches, and limits back into its units."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float32, Float64

from zoo.data.nanoseconds import SECOND
from zoo.data.serialisation import to_json_dict
from zoo.data.signals.overrides import check_overrides
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.readings import TICKS_PER_SECOND
from zoo.data.signals.recognition import recognise_signals
from zoo.data.signals.segments import Matrix
from zoo.data.signals.transform import RowScaling, SignalTransform, TransformedRows
from zoo.data.signals.warmup import WarmupBuffer, kinds_from_json, kinds_to_json
from zoo.data.table import SignalTable
from zoo.detector import Signals, SignalVerdict
from zoo.errors import InputError, warn
from zoo.hooks import PLAIN_INTAKE, SignalIntake
from zoo.utils.files import JsonDict

# The physical (low, high) limits of some signals, by name. None leaves a side open.
Limits = Mapping[str, tuple[float | None, float | None]]
Gaps = Float32[np.ndarray, " rows"]

FLOAT32_MAX = float(np.finfo(np.float32).max)
_OPEN_BOUNDS = np.array([[-np.inf], [np.inf]])


@dataclasses.dataclass(frozen=True, eq=False)
class SignalPreprocessing:
    """The preprocessing of one asset's signals, which runs on the host in float64.

    It subtracts a centre from each signal, so that float32 can hold the variation of a large
    reading, and turns clock times into gaps. If the detector asks, it also turns counters into
    rates and unwraps angles. It is immutable: `prepare` returns the one for the next rows.

    Attributes:
      names: The signals, in the detector's order.
      centres: Each signal's first reading, NaN until there is one. Unlike a mean, it does not
        depend on how the rows are chunked. A counter has its first rate here, and an angle 0.
      limits: The physical (low, high) limits of some signals. None leaves a side open.
      last_time: The time of the last row learned, in nanoseconds since 1970.
      intake: The optional inputs that the detector asks for. It follows from the detector's
        settings, and so is not saved.
      transform: The signals' kinds and resolutions, if the intake asks for them.
      warmup: The first rows of a watch without a fitted model, while it still recognises kinds.
      scaling: How the last prepared rows were transformed, for `to_original_units`. Not saved.

    Example:
      >>> import numpy as np
      >>> import zoo
      >>> data = zoo.read(np.array([[4e7], [4e7 + 0.25]]))
      >>> preprocessing = SignalPreprocessing.start(data.names)
      >>> preprocessing, batch = preprocessing.prepare(data)
      >>> preprocessing.centres.tolist(), batch.values.tolist()
      ([40000000.0], [[0.0], [0.25]])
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
        """Returns the preprocessing of these signals before any row.

        Raises:
          InputError: If a limit names an unknown signal, or its low is not below its high.
        """
        checked = {}
        for name, pair in (limits or {}).items():
            if name not in names:
                raise InputError(f"a limit names {name!r}: the signals are {_format_names(names)}")
            low, high = (None if side is None or math.isinf(side) else float(side) for side in pair)
            if not (-math.inf if low is None else low) < (math.inf if high is None else high):
                raise InputError(f"the limits of {name!r} are {low}, {high}: put the lower first")
            checked[name] = (low, high)
        preprocessing = cls(names, np.full(len(names), np.nan), checked, intake=intake)
        return preprocessing.recognise(SignalTable(names, np.zeros((0, len(names)))))

    def recognise(self, data: SignalTable) -> Self:
        """Returns the preprocessing reset to the kinds found in `data`, if the intake has kinds."""
        return self.reset_to_profile(recognise_signals(data)) if self.intake.kinds else self

    def reset_to_profile(self, profile: SignalProfile) -> Self:
        """Returns the preprocessing as it is before any row, with the kinds of `profile`."""
        centres, transform = np.full(len(self.names), np.nan), SignalTransform.start(profile)
        return type(self)(self.names, centres, self.limits, None, self.intake, transform)

    def with_profile(self, profile: SignalProfile, seen: SignalTable) -> Self:
        """Returns the preprocessing with new kinds, ready to continue after the rows `seen`."""
        return dataclasses.replace(self, transform=SignalTransform.start(profile).apply(seen)[0])

    def restart(self) -> Self:
        """Returns the preprocessing for data that does not continue from the rows learned."""
        transform = self.transform and self.transform.restart()
        return dataclasses.replace(self, last_time=None, transform=transform, warmup=None)

    def select(self, data: SignalTable) -> SignalTable:
        """Returns `select_signals(data)`. Raises InputError if `data` is a fleet's."""
        if data.assets is not None:
            raise InputError(
                f"{data.source} is read as a fleet, and the model is of one asset: leave out "
                "--asset_column, or give a new model"
            )
        return self.select_signals(data)

    def select_signals(self, data: SignalTable) -> SignalTable:
        """Returns `data` with exactly this model's signals, in this model's order.

        It warns of extra signals, which are dropped, and of signals that the reader ignored,
        which become NaN.

        Raises:
          InputError: If a signal is absent, or the user gave it another kind or step than it has.
        """
        if data.kinds or data.steps:
            check_overrides(data.kinds, data.steps, self.names, self.transform)
        if data.names == self.names:
            return data
        if data.names == tuple(map(str, range(len(self.names)))) and "0" not in self.names:
            return dataclasses.replace(data, names=self.names)  # A bare array matches by position.
        absent = [name for name in self.names if name not in data.names]
        if missing := [name for name in absent if name not in data.ignored]:
            raise InputError(
                f"{data.source} lacks {_format_names(missing)}, which the model was fitted on; it "
                f"has {_format_names(data.names)}: rename the columns, or fit a new model"
            )
        for name in absent:
            warn(f"{data.source}: {name!r} counts as missing ({data.ignored[name]})")
        if extra := _format_names([name for name in data.names if name not in self.names]):
            warn(f"{data.source}: the model was not fitted on {extra}, which it ignores")
        values = np.full((len(data), len(self.names)), np.nan)
        for column, name in enumerate(self.names):
            if name not in absent:
                values[:, column] = data.values[:, data.names.index(name)]
        return dataclasses.replace(data, names=self.names, values=values)

    def prepare(self, data: SignalTable) -> tuple[Self, Signals]:
        """Turns the next rows into the detector's input.

        Args:
          data: At least one row with this model's signals in its order, as `select` returns them.

        Returns:
          The preprocessing for the rows that follow, and one unpadded batch of all the rows.
        """
        transform, rows = self.transform.apply(data) if self.transform else (None, None)
        values, centres = rows.values if rows else data.values, self.centres
        if np.count_nonzero(np.isnan(centres)):  # `any` takes three times as long on a live row.
            first_values = values[np.isfinite(values).argmax(axis=0), np.arange(len(centres))]
            if transform:
                first_values[transform.profile.uncentred] = 0.0
            centres = np.where(np.isnan(centres), first_values, centres)
        gaps, last_time = self._compute_gaps(data)
        fields = self.names, centres, self.limits, last_time, self.intake
        updated = type(self)(*fields, transform, self.warmup, rows.scaling if rows else None)
        return updated, updated.make_batch(data, gaps, rows)

    def make_batch(self, data: SignalTable, gaps: Gaps, rows: TransformedRows | None) -> Signals:
        """Centres rows and assembles their batch.

        Args:
          data: The rows. A fleet gives `centres` the shape [rows, signals] before the call.
          gaps: The seconds since each row's predecessor.
          rows: The result of transforming `data`, if there is a transform.
        """
        fields: dict[str, Any] = {"gaps": gaps, "valid": np.ones(len(data), bool)}
        fields["values"] = to_float32((rows.values if rows else data.values) - self.centres)
        if rows:
            fields |= {"kinds": rows.kinds, "steps": rows.steps}
        if self.intake.time_of_day:
            fields["time_of_day"] = _compute_time_of_day(data)
        fields |= {"bounds": self._centre_bounds(len(data)), "excluded": data.excluded}
        return Signals(**fields)

    def _centre_bounds(self, rows: int) -> Float32[np.ndarray, "rows 2 signals"] | None:
        """Returns the physical limits, transformed and centred like the values."""
        counters = len(self.transform.profile.counters) if self.transform else 0
        if not (self.limits or counters):
            return None
        physical, shape = self.bounds, (rows, 2, len(self.names))
        centres = np.where(np.isnan(self.centres), 0.0, self.centres)
        bounds = np.broadcast_to(to_float32(physical - centres[..., None, :]), shape)
        if self.scaling is None:
            return bounds
        columns, offsets, scales = self.scaling
        offsets = np.where(np.isnan(offsets), 0.0, offsets)
        scaled = (physical[:, columns] - offsets[:, None]) / scales[:, None]
        # A counter must not fall, so its rate's lower limit is 0. Counters come first in `columns`.
        low, high = scaled[:, 0, :counters], scaled[:, 1, :counters]
        scaled[:, 0, :counters] = np.minimum(np.maximum(low, 0.0), high)
        bounds = bounds.copy()
        bounds[:, :, columns] = to_float32(scaled - centres[..., None, columns])
        return bounds

    def _compute_gaps(self, data: SignalTable) -> tuple[Gaps, int | None]:
        """Returns the seconds since each row's predecessor, and the next `last_time`."""
        if data.times is None:
            return np.full(len(data), np.nan, np.float32), None
        ticks, rate = data.times.asi8, TICKS_PER_SECOND[data.times.unit]
        gaps, nanoseconds = np.full(len(ticks), np.nan, np.float32), SECOND // rate
        if len(ticks) > 1:
            gaps[1:] = np.diff(ticks) / rate
        if self.last_time is not None:
            if (gap := (int(ticks[0]) * nanoseconds - self.last_time) / SECOND) >= 0:
                gaps[0] = gap
            else:
                warn(f"{data.source} starts before the last row that the model has learned")
        return gaps, int(ticks[-1]) * nanoseconds

    @property
    def bounds(self) -> Float64[np.ndarray, "2 signals"]:
        """The low and the high physical limit of every signal. An open side is infinite."""
        if not self.limits:
            return _OPEN_BOUNDS.repeat(len(self.names), axis=1)
        bounds = np.array([self.limits.get(name, (None, None)) for name in self.names], float).T
        return np.where(np.isnan(bounds), _OPEN_BOUNDS, bounds)

    def to_original_units(self, values: Matrix, verdict: SignalVerdict) -> dict[str, Matrix]:
        """Returns those of `low`, `high` and `expected` that `verdict` has, in the file's units.

        Args:
          values: The readings of all the rows that were last prepared.
          verdict: The detector's verdict on those rows.
        """
        fields = {"low": verdict.low, "high": verdict.high, "expected": verdict.expected}
        restored = {k: np.asarray(v) + self.centres for k, v in fields.items() if v is not None}
        if self.scaling is not None:
            columns, offsets, scales = self.scaling
            for field in restored.values():
                field[:, columns] = offsets + field[:, columns] * scales
        if verdict.flags is not None and "low" in restored and "high" in restored:
            restored |= self._align_limits(values, verdict, restored["low"], restored["high"])
        return restored

    def _align_limits(
        self, values: Matrix, verdict: SignalVerdict, low: Matrix, high: Matrix
    ) -> dict[str, Matrix]:
        """Returns `low` and `high`, nudged so that exactly the flagged values are outside them."""
        flags = np.asarray(verdict.flags)
        if self.limits:
            low, high = np.clip([low, high], *self.bounds)
        # Rounding can move a limit across a value that lies right on it.
        mismatch = flags != ((values < low) | (values > high))
        if np.count_nonzero(mismatch):
            unflagged, flagged = mismatch & ~flags, mismatch & flags
            below = to_float32(values - self.centres) < np.asarray(verdict.low)
            if self.scaling is not None:
                nearer_low = values - low < high - values
                below[:, self.scaling.columns] = nearer_low[:, self.scaling.columns]
            low = np.where(unflagged, np.minimum(low, values), low)
            high = np.where(unflagged, np.maximum(high, values), high)
            low = np.where(flagged & below, np.nextafter(values, np.inf), low)
            high = np.where(flagged & ~below, np.nextafter(values, -np.inf), high)
        return {"low": low, "high": high}

    def example(self) -> Signals:
        """Returns a batch of one row with the shapes that `Detector.init` needs."""
        return self.prepare(SignalTable(self.names, np.zeros((1, len(self.names)))))[1]

    def to_json(self) -> JsonDict:
        """Returns the `preprocessing` entry of model.json."""
        fields = {"centres": self.centres, "limits": self.limits, "last_time": self.last_time}
        return to_json_dict(fields) | kinds_to_json(self.transform, self.warmup)

    @classmethod
    def from_json(cls, names: list[str], saved: JsonDict, intake: SignalIntake) -> Self:
        """Restores the result of `to_json`, given the signals' names and the detector's intake."""
        centres = np.array(saved["centres"], float).reshape(len(names))
        initial = cls.start(tuple(names), saved["limits"], intake)
        kinds = kinds_from_json(saved, len(names), assets=1)
        return dataclasses.replace(initial, centres=centres, last_time=saved["last_time"], **kinds)


def to_float32(values: Float64[np.ndarray, "*n"]) -> Float32[np.ndarray, "*n"]:
    """Casts to float32, saturating at its largest finite value. NaN stays NaN."""
    return np.minimum(np.maximum(values, -FLOAT32_MAX), FLOAT32_MAX).astype(np.float32)


def _compute_time_of_day(data: SignalTable) -> Float32[np.ndarray, " rows"]:
    if data.times is None:
        return np.full(len(data), np.nan, np.float32)
    day = 86_400 * TICKS_PER_SECOND[data.times.unit]
    return (data.times.asi8 % day / day).astype(np.float32)


def _format_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(map(repr, names[:5])) + more
