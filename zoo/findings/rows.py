"""Samples and their scores as plain arrays, for the findings and for the report's plots."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int, Shaped

from zoo.data.assets import AssetRows, pad_to_assets
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.nanoseconds import NO_TIME
from zoo.detector import Camera
from zoo.episodes import IntColumn, Mask, parse_decisions, to_nanoseconds

FloatColumn = Float64[np.ndarray, " rows"]
Readings = Float64[np.ndarray, "rows signals"]

NO_SIGNAL = -1
"""Stands for the index of the root-cause signal where there is none."""

_CAMERA_STATES = pd.Index([camera.name.lower() for camera in Camera])


class ScoredRows(NamedTuple):
    """Samples with their scores. Images have no signals. What a detector omits is NaN or -1.

    The last four fields depend on earlier rows, and are placeholders until `RowHistory` fills them.

    Attributes:
      asset: The index of the row's asset.
      time: Nanoseconds since 1970, or NO_TIME.
      decision: A `Decision`.
      score: The anomaly score.
      cause: The index of the root-cause signal, or NO_SIGNAL.
      change_point: Whether the detector marked the row as a change point.
      camera: A `Camera` state.
      values: The readings, in their own units.
      low: Their lower limits.
      high: Their upper limits.
      expected: Their expected values.
      row_number: The row's position among those of its asset, from 1.
      time_step: Nanoseconds since the asset's previous row. 0 if unknown.
      previous: Each signal's last known reading before this row.
      repeats: For how many consecutive rows each signal has had this reading, this one included.
    """

    asset: IntColumn
    time: IntColumn
    decision: IntColumn
    score: FloatColumn
    cause: IntColumn
    change_point: Mask
    camera: IntColumn
    values: Readings
    low: Readings
    high: Readings
    expected: Readings
    row_number: IntColumn
    time_step: IntColumn
    previous: Readings
    repeats: Int[np.ndarray, "rows signals"]

    @classmethod
    def from_table(cls, data: Data, table: pd.DataFrame, assets: IntColumn | None = None) -> Self:
        """Converts a chunk of data and its scores to arrays.

        Args:
          data: The samples.
          table: Their rows of scores.csv. Only `score` and `decision` are required.
          assets: The index of each sample's asset. By default all belong to one.
        """
        names = () if isinstance(data, ImageSet) else data.names
        low, high, expected = (
            table.reindex(columns=[f"{name}.{part}" for name in names]).to_numpy(float, copy=True)
            for part in ("low", "high", "expected")
        )
        zeros, blank = np.zeros(len(data), np.int64), pd.Series(np.full(len(data), "", object))
        return cls(
            asset=zeros if assets is None else assets,
            time=to_nanoseconds(data.times, len(data)),
            decision=parse_decisions(table),
            score=table["score"].to_numpy(float),
            cause=pd.Index(names, object).get_indexer(pd.Index(table.get("root_cause", blank))),
            change_point=read_flag(table, "change_point"),
            camera=_CAMERA_STATES.get_indexer(pd.Index(table.get("camera", blank))),
            values=np.empty((len(data), 0)) if isinstance(data, ImageSet) else data.values,
            low=low,
            high=high,
            expected=expected,
            row_number=zeros,
            time_step=zeros,
            previous=np.empty((len(data), 0)),
            repeats=np.empty((len(data), 0), np.int32),
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Returns the rows of all parts, in order."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.asset)

    @property
    def begins_asset(self) -> Mask:
        """Whether each row is the first of its asset. The rows must be sorted by asset."""
        return np.diff(self.asset, prepend=-1) != 0

    def take(self, rows: slice | np.ndarray) -> Self:
        """Returns the rows that a slice, a mask or an array of indices selects."""
        return type(self)(*(field[rows] for field in self))


def read_flag(table: pd.DataFrame, column: str) -> Mask:
    """Returns where a column is 1 or True. A missing value or a missing column gives False."""
    if column not in table:
        return np.zeros(len(table), bool)
    return table[column].eq(1).to_numpy(bool, na_value=False)


def get_assets(data: Data) -> Shaped[np.ndarray, " rows"] | None:
    """Returns the name of each row's asset or of each image's site, if the data has them."""
    return data.sites if isinstance(data, ImageSet) else data.assets


class RowHistory:
    """Carries each asset's last row from one block of rows to the next."""

    def __init__(self, signals: int) -> None:
        self._rows, self._times = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._values, self._repeats = np.zeros((0, signals)), np.zeros((0, signals), np.int32)

    def complete(self, rows: ScoredRows) -> ScoredRows:
        """Returns the next block sorted by asset, with the fields that need earlier rows filled."""
        assets = max(len(self._rows), int(rows.asset.max()) + 1)
        self._rows, self._repeats = (pad_to_assets(a, assets) for a in (self._rows, self._repeats))
        self._times = pad_to_assets(self._times, assets, NO_TIME)
        self._values = pad_to_assets(self._values, assets, np.nan)
        asset_rows = AssetRows.from_codes(rows.asset, assets)
        rows, ranks = rows.take(asset_rows.order), asset_rows.ranks[asset_rows.order]
        asset, is_first, indices = rows.asset, ranks == 0, np.arange(rows.size)[:, None]
        first, last = np.flatnonzero(is_first), np.flatnonzero(np.roll(is_first, -1))

        earlier = np.where(is_first, self._times[asset], np.roll(rows.time, 1))
        step = np.where(earlier == NO_TIME, 0, rows.time - earlier)

        # Shift the readings by one row, and forward-fill the missing ones within each asset.
        previous = np.roll(rows.values, 1, axis=0)
        previous[first] = self._values[asset[first]]
        if np.isnan(previous).any():
            is_known = ~np.isnan(previous) | is_first[:, None]
            known_at = np.maximum.accumulate(np.where(is_known, indices, 0))
            previous = np.take_along_axis(previous, known_at, axis=0)

        run_start = np.maximum.accumulate(np.where(rows.values != previous, indices, -1))
        began_earlier = run_start < indices - ranks[:, None]
        carried = self._repeats[asset] + ranks[:, None]
        repeats = (np.where(began_earlier, carried, indices - run_start) + 1).astype(np.int32)

        number = self._rows[asset] + ranks + 1
        self._rows += asset_rows.counts
        self._times[asset[last]], self._repeats[asset[last]] = rows.time[last], repeats[last]
        latest = rows.values[last]
        self._values[asset[last]] = np.where(np.isnan(latest), previous[last], latest)
        return rows._replace(row_number=number, time_step=step, previous=previous, repeats=repeats)


class ReservoirSample:
    """A weighted random sample of all rows so far, of bounded size and with a fixed seed.

    Attributes:
      rows: The sample, in order of arrival. None until rows are added.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity, self._random = capacity, np.random.default_rng(0)
        self._keys = np.zeros(0)
        self.rows: ScoredRows | None = None

    def add(self, rows: ScoredRows, weights: FloatColumn | float = 1.0) -> ScoredRows:
        """Offers rows, and returns the new sample. A row's chance grows with its weight."""
        keys = self._random.random(rows.size) / weights
        if len(self._keys) == self._capacity:
            may_enter = keys < self._keys.max()
            rows, keys = rows.take(may_enter), keys[may_enter]
        keys = np.r_[self._keys, keys]
        kept = np.sort(np.argsort(keys, kind="stable")[: self._capacity])
        rows = rows if self.rows is None else ScoredRows.concatenate([self.rows, rows])
        self.rows, self._keys = rows.take(kept), keys[kept]
        return self.rows
