"""From readings to what a detector is given: rates, unwrapped angles, kinds and steps."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float32, Float64, Int8, Int64

from zoo.data.signals import angles, counters, resolution, states
from zoo.data.signals.counters import CounterState
from zoo.data.signals.encoding import decode_floats, encode_floats
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.recognition import to_seconds
from zoo.data.signals.resolution import RoundingState
from zoo.data.signals.series import Cells, PerAsset, Series
from zoo.data.table import SignalTable
from zoo.detector import SignalKind


class RowScaling(NamedTuple):
    """How some columns were transformed in each row: value = (reading - offset) / scale."""

    columns: Int64[np.ndarray, " transformed"]
    offsets: Float64[np.ndarray, "rows transformed"]
    scales: Float64[np.ndarray, "rows transformed"]

    def scatter(self, rows: Int64[np.ndarray, " rows"], length: int) -> "RowScaling":
        """Returns the scaling of a table of `length`, of which these were the `rows`."""
        offsets, scales = np.full((2, length, len(self.columns)), np.nan)
        offsets[rows], scales[rows] = self.offsets, self.scales
        return RowScaling(self.columns, offsets, scales)


class TransformedRows(NamedTuple):
    """What `SignalTransform.apply` makes of a chunk.

    Attributes:
      values: The readings, with rates and unwrapped angles in their places. They are not centred.
      kinds: As in `Signals`.
      steps: As in `Signals`.
      scaling: The way back to the file's units. None if no column is transformed.
    """

    values: Cells
    kinds: Int8[np.ndarray, "rows signals"]
    steps: Float32[np.ndarray, "rows signals"]
    scaling: RowScaling | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class SignalTransform:
    """A profile, and what each asset carries from row to row. NaN stands for nothing yet.

    Attributes:
      profile: What was recognised.
      rows: How many rows each asset has had, which is the clock of rows without times.
      counters: The last reading of each counter.
      levels: The values that each state has shown.
      rounding: Each signal's run of rounded readings.
    """

    profile: SignalProfile
    rows: PerAsset
    counters: CounterState
    levels: states.Levels
    rounding: RoundingState

    @classmethod
    def start(cls, profile: SignalProfile, assets: int = 1) -> Self:
        """Returns the transform for so many assets, before their first rows."""

        def blank(*shape: int) -> np.ndarray:
            return np.full((assets, *shape), np.nan)

        return cls(
            profile,
            blank(1),
            CounterState(*(blank(len(profile.counters)) for _ in CounterState._fields)),
            blank(len(profile.states), states.MOST_LEVELS),
            RoundingState(*(blank(len(profile.kinds)) for _ in RoundingState._fields)),
        )

    def restart(self) -> Self:
        """Returns the transform for rows that do not follow on from the last."""
        blank = self.start(self.profile, len(self.rows))
        return dataclasses.replace(blank, levels=self.levels)

    def add_assets(self, assets: int) -> Self:
        """Returns the transform for so many assets, of which the known ones come first."""
        new = self.start(self.profile, assets - len(self.rows))._arrays()
        return self._map(lambda name, array: np.concatenate([array, new[name]]))

    def apply(
        self, data: SignalTable, assets: Int64[np.ndarray, " rows"] | None = None
    ) -> tuple[Self, TransformedRows]:
        """Transforms the next rows.

        Args:
          data: Rows with the profile's signals.
          assets: In a fleet, the number of each row's asset.

        Returns:
          The transform for the rows that follow, and the result.
        """
        values = data.values
        seconds = to_seconds(data.times) if self.profile.counters else None
        # A logger's 1e308 for a bad reading overflows, and is then neither round nor ordinary.
        with np.errstate(over="ignore", invalid="ignore"):
            if assets is None:
                return self._apply(values, seconds, Series.split(np.zeros(len(values), np.int64)))
            order = np.argsort(assets.astype(np.min_scalar_type(len(self.rows))), kind="stable")
            seconds = None if seconds is None else seconds[order]
            following, found = self._apply(values[order], seconds, Series.split(assets[order]))
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        kinds, steps = found.kinds.take(back, axis=0), found.steps.take(back, axis=0)
        if found.scaling is None:
            return following, TransformedRows(values, kinds, steps)
        columns, offsets, scales = found.scaling
        scaling = RowScaling(columns, offsets[back], scales[back])
        return following, TransformedRows(found.values[back], kinds, steps, scaling)

    def _apply(
        self, values: Cells, seconds: Float64[np.ndarray, " rows"] | None, series: Series
    ) -> tuple[Self, TransformedRows]:
        profile, rows, counted, levels = self.profile, self.rows, self.counters, self.levels
        kinds = profile.kinds[None].repeat(len(values), axis=0)
        if len(columns := profile.state_columns):
            levels, analog = states.track_levels(levels, series, values[:, columns])
            kinds[:, columns] = np.where(analog, SignalKind.ANALOG.value, SignalKind.STATE.value)
        rounding, steps = self._track_steps(values, series)
        parts = []
        if profile.counters:
            stacked = profile.stacked_counters
            numbers = np.fmax(rows[series.assets, 0], 0) + np.arange(len(values)) - series.starts
            rows = series.carry(numbers[:, None] + 1, rows)
            counted, rates, lasts, scales = counters.to_rates(
                stacked, counted, series, values[:, stacked.column], seconds, numbers
            )
            steps[:, stacked.column] /= scales
            parts.append((rates, lasts, scales))
        if profile.angles:
            differences, offsets = angles.unwrap(profile.stacked_angles, values)
            parts.append((differences, offsets, np.ones_like(offsets)))
        following = type(self)(profile, rows, counted, levels, rounding)
        if not parts:
            return following, TransformedRows(values, kinds, steps)
        changed, offsets, scales = (np.concatenate(p, axis=1) for p in zip(*parts, strict=True))
        scaling = RowScaling(profile.transformed, offsets, scales)
        values = values.copy()
        values[:, profile.transformed] = changed
        return following, TransformedRows(values, kinds, steps, scaling)

    def _track_steps(
        self, values: Cells, series: Series
    ) -> tuple[RoundingState, Float32[np.ndarray, "rows signals"]]:
        profile = self.profile
        rounded = resolution.find_rounded(values, profile.decimals)
        if not (np.count_nonzero(rounded) or np.count_nonzero(self.rounding.changes > 0)):
            return self.rounding, profile.steps.astype(np.float32)[None].repeat(len(values), axis=0)
        analog = profile.kinds == SignalKind.ANALOG.value
        rounding, steps = resolution.track_steps(
            self.rounding, series, values, rounded, profile.steps, profile.decimals, analog
        )
        return rounding, steps.astype(np.float32)

    def _arrays(self) -> dict[str, np.ndarray]:
        arrays = {"rows": self.rows, "levels": self.levels}
        arrays |= {f"counter_{name}": part for name, part in self.counters._asdict().items()}
        return arrays | {f"rounded_{name}": part for name, part in self.rounding._asdict().items()}

    def _map(self, change: Callable[[str, np.ndarray], np.ndarray]) -> Self:
        new = {name: change(name, array) for name, array in self._arrays().items()}
        counted = CounterState(*(new[f"counter_{name}"] for name in CounterState._fields))
        rounding = RoundingState(*(new[f"rounded_{name}"] for name in RoundingState._fields))
        return type(self)(self.profile, new["rows"], counted, new["levels"], rounding)

    def to_json(self) -> dict[str, Any]:
        """Returns the transform as it is kept in model.json."""
        carried = {name: encode_floats(array) for name, array in self._arrays().items()}
        return self.profile.to_json() | {"carried": carried}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], width: int, assets: int = 1) -> Self:
        """Returns the transform that `to_json` wrote, for so many signals and assets."""
        blank = cls.start(SignalProfile.from_json(saved, width), assets)
        return blank._map(lambda name, like: decode_floats(saved["carried"][name], like.shape))
