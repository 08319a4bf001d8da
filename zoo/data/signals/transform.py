"""Turns readings into what a detector is given: rates, unwrapped angles, kinds and steps."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float32, Float64, Int8, Int64

from zoo.data.assets import argsort_codes, pad_to_assets
from zoo.data.serialisation import decode_floats, encode_floats
from zoo.data.signals import angles, counters, resolution, states
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.readings import to_seconds
from zoo.data.signals.segments import Matrix, PerAsset, Segments, Vector
from zoo.data.table import SignalTable
from zoo.detector import SignalKind
from zoo.utils.files import JsonDict


class RowScaling(NamedTuple):
    """How some columns were transformed in each row: value = (reading - offset) / scale.

    Attributes:
      columns: The counters' columns, followed by those of the unwrapped angles.
      offsets: A counter's last reading, or an angle's usual direction.
      scales: The intervals since a counter's last reading, or 1 for an angle.
    """

    columns: Int64[np.ndarray, " transformed"]
    offsets: Float64[np.ndarray, "rows transformed"]
    scales: Float64[np.ndarray, "rows transformed"]

    def scatter(self, rows: Int64[np.ndarray, " rows"], length: int) -> "RowScaling":
        """Returns the scaling of `length` rows, with this one at `rows` and NaN elsewhere."""
        offsets, scales = np.full((2, length, len(self.columns)), np.nan)
        offsets[rows], scales[rows] = self.offsets, self.scales
        return RowScaling(self.columns, offsets, scales)


class TransformedRows(NamedTuple):
    """The result of `SignalTransform.apply`.

    Attributes:
      values: The readings, with counters as rates and angles unwrapped. They are not centred.
      kinds: The `SignalKind` of each value.
      steps: The resolution of each value, in its units.
      scaling: The way back to the file's units. None if no column is transformed.
    """

    values: Matrix
    kinds: Int8[np.ndarray, "rows signals"]
    steps: Float32[np.ndarray, "rows signals"]
    scaling: RowScaling | None = None


class TransformState(NamedTuple):
    """What each asset carries from row to row. NaN means that there is no value yet.

    Attributes:
      rows: The number of rows so far. It is the counters' clock if the rows have no times.
      levels: The distinct values that each state has shown.
      counters: The last reading of each counter.
      rounding: Each signal's run of rounded readings.
    """

    rows: PerAsset
    levels: states.Levels
    counters: counters.CounterState
    rounding: resolution.RoundingState


# The keys of the state's arrays in model.json, in the order of its leaves.
_SAVED_KEYS = ["rows", "levels", "counter_reading", "counter_clock", "counter_fall"]
_SAVED_KEYS += ["rounded_reading", "rounded_changes", "rounded_decimals"]


@dataclasses.dataclass(frozen=True, eq=False)
class SignalTransform:
    """Applies a profile to consecutive chunks of rows, with the same result for any chunking.

    Attributes:
      profile: The signals' kinds and resolutions.
      state: What each asset carries over from its earlier rows.
    """

    profile: SignalProfile
    state: TransformState

    @classmethod
    def start(cls, profile: SignalProfile, assets: int = 1) -> Self:
        """Returns the transform for so many assets, before their first rows."""
        state = TransformState(
            np.full((assets, 1), np.nan),
            np.full((assets, len(profile.states), states.MAX_LEVELS), np.nan),
            counters.CounterState(*np.full((3, assets, len(profile.counters)), np.nan)),
            resolution.RoundingState(*np.full((3, assets, len(profile.kinds)), np.nan)),
        )
        return cls(profile, state)

    def restart(self) -> Self:
        """Returns the transform for rows that do not continue from the last. It keeps `levels`."""
        initial = self.start(self.profile, len(self.state.rows)).state
        return type(self)(self.profile, initial._replace(levels=self.state.levels))

    def add_assets(self, assets: int) -> Self:
        """Returns the transform for so many assets in all, of which the known ones come first."""
        state = jax.tree.map(lambda array: pad_to_assets(array, assets, np.nan), self.state)
        return type(self)(self.profile, state)

    def apply(
        self, data: SignalTable, assets: Int64[np.ndarray, " rows"] | None = None
    ) -> tuple[Self, TransformedRows]:
        """Transforms the next rows.

        Args:
          data: Rows with the profile's signals.
          assets: In a fleet, the number of each row's asset.

        Returns:
          The transform for the rows that follow, and the transformed rows in their order.
        """
        values, seconds = data.values, to_seconds(data.times) if self.profile.counters else None
        # A logger's 1e308 for a bad reading overflows, and then counts as neither round nor normal.
        with np.errstate(over="ignore", invalid="ignore"):
            if assets is None:
                return self._apply_sorted(values, seconds, np.zeros(len(values), np.int64))
            order = argsort_codes(assets, len(self.state.rows))
            seconds = None if seconds is None else seconds[order]
            updated, rows = self._apply_sorted(values[order], seconds, assets[order])
        inverse = np.empty_like(order)
        inverse[order] = np.arange(len(order))
        kinds, steps = rows.kinds.take(inverse, axis=0), rows.steps.take(inverse, axis=0)
        if rows.scaling is None:
            return updated, TransformedRows(values, kinds, steps)
        columns, offsets, scales = rows.scaling
        scaling = RowScaling(columns, offsets[inverse], scales[inverse])
        return updated, TransformedRows(rows.values[inverse], kinds, steps, scaling)

    def _apply_sorted(
        self, values: Matrix, seconds: Vector | None, assets: Int64[np.ndarray, " rows"]
    ) -> tuple[Self, TransformedRows]:
        profile, segments = self.profile, Segments.from_sorted(assets)
        rows, levels, counter_state, rounding = self.state
        kinds = profile.kinds[None].repeat(len(values), axis=0)
        if len(columns := profile.state_columns):
            levels, analog = states.track_levels(levels, segments, values[:, columns])
            kinds[:, columns] = np.where(analog, SignalKind.ANALOG.value, SignalKind.STATE.value)
        rounding, exact_steps = resolution.track_steps(profile, rounding, segments, values)
        steps, parts = exact_steps.astype(np.float32), []
        if profile.counters:
            stacked = profile.stacked_counters
            row_numbers = np.fmax(rows[assets, 0], 0) + np.arange(len(values)) - segments.starts
            rows = segments.update_state(row_numbers[:, None] + 1, rows)
            counter_state, rates, offsets, scales = counters.to_rates(
                stacked, counter_state, segments, values[:, stacked.column], seconds, row_numbers
            )
            steps[:, stacked.column] /= scales
            parts.append((rates, offsets, scales))
        if profile.angles:
            deviations, offsets = angles.unwrap(profile.stacked_angles, values)
            parts.append((deviations, offsets, np.ones_like(offsets)))
        updated = type(self)(profile, TransformState(rows, levels, counter_state, rounding))
        if not parts:
            return updated, TransformedRows(values, kinds, steps)
        changed, offsets, scales = (np.concatenate(p, axis=1) for p in zip(*parts, strict=True))
        values, columns = values.copy(), profile.transformed_columns
        values[:, columns] = changed
        return updated, TransformedRows(values, kinds, steps, RowScaling(columns, offsets, scales))

    def to_json(self) -> JsonDict:
        """Returns the transform as model.json holds it."""
        arrays = zip(_SAVED_KEYS, jax.tree.leaves(self.state), strict=True)
        return self.profile.to_json() | {"carried": {k: encode_floats(v) for k, v in arrays}}

    @classmethod
    def from_json(cls, saved: JsonDict, signals: int, assets: int = 1) -> Self:
        """Restores the result of `to_json`, for so many signals and assets."""
        profile = SignalProfile.from_json(saved, signals)
        leaves, structure = jax.tree.flatten(cls.start(profile, assets).state)
        texts = [saved["carried"][key] for key in _SAVED_KEYS]
        arrays = map(decode_floats, texts, map(np.shape, leaves))
        return cls(profile, jax.tree.unflatten(structure, arrays))
