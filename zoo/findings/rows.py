"""Samples and their scores as plain arrays, and what each asset's earlier rows add to them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int, Shaped

from zoo.data.assets import AssetRows, pad_to_assets
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.detector import Camera, Decision
from zoo.episodes import NO_TIME, parse_decisions, to_nanoseconds

NO_SIGNAL = -1
_CAMERAS = pd.Index([camera.name.lower() for camera in Camera])


class Rows(NamedTuple):
    """Judged samples. Images have no signals. What a detector did not give is NaN or -1.

    Attributes:
      asset: The number of its asset.
      ticks: Its time in nanoseconds, or NO_TIME.
      decision: A `Decision`.
      score: Its score.
      cause: The signal to blame.
      changed: It is a change point.
      camera: A `Camera`.
      values: The readings.
      low: Their lower limits.
      high: Their upper limits.
      expected: What they should have been: failing that, the middle of the limits or the limit.
      number: Its place among its asset's rows, from 1. `History` fills in this and the rest.
      wait: Nanoseconds since its asset's row before.
      previous: Each signal's last reading before this row.
      repeats: For how many rows each signal has had this reading, this one included.
    """

    asset: Int[np.ndarray, " rows"]
    ticks: Int[np.ndarray, " rows"]
    decision: Int[np.ndarray, " rows"]
    score: Float64[np.ndarray, " rows"]
    cause: Int[np.ndarray, " rows"]
    changed: Bool[np.ndarray, " rows"]
    camera: Int[np.ndarray, " rows"]
    values: Float64[np.ndarray, "rows signals"]
    low: Float64[np.ndarray, "rows signals"]
    high: Float64[np.ndarray, "rows signals"]
    expected: Float64[np.ndarray, "rows signals"]
    number: Int[np.ndarray, " rows"]
    wait: Int[np.ndarray, " rows"]
    previous: Float64[np.ndarray, "rows signals"]
    repeats: Int[np.ndarray, "rows signals"]

    @classmethod
    def of(cls, data: Data, table: pd.DataFrame, assets: Int[np.ndarray, " rows"]) -> Self:
        """Returns the rows of a chunk and its table of scores."""
        count = len(data)
        names = () if isinstance(data, ImageSet) else data.names
        low, high, expected = (
            table.reindex(columns=[f"{name}.{part}" for name in names]).to_numpy(float, copy=True)
            for part in ("low", "high", "expected")
        )
        for part in (low, high, expected):
            part[np.isinf(part)] = np.nan
        middle = (np.fmin(low, high) + np.fmax(low, high)) / 2
        absent = pd.Series(np.full(count, "", object))
        values = np.empty((count, 0)) if isinstance(data, ImageSet) else data.values
        decision = parse_decisions(table)
        cause = pd.Index(names, object).get_indexer(pd.Index(table.get("root_cause", absent)))
        # Calibrated thresholds leave weak alarms for review. Their cause is outside its limits,
        # which, unlike the cause of a detector's own review, says nothing of unlearned conditions.
        doubted = np.flatnonzero((decision == Decision.REVIEW) & (cause != NO_SIGNAL))
        at = doubted, cause[doubted]
        is_outside = (values[at] < low[at]) | (values[at] > high[at])
        cause[doubted[is_outside & np.isnan(expected[at])]] = NO_SIGNAL
        return cls(
            asset=assets,
            ticks=to_nanoseconds(data.times, count),
            decision=decision,
            score=table["score"].to_numpy(float),
            cause=cause,
            changed=table.get("change_point", absent).eq(1).to_numpy(bool, na_value=False),
            camera=_CAMERAS.get_indexer(pd.Index(table.get("camera", absent))),
            values=values,
            low=low,
            high=high,
            expected=np.where(np.isnan(expected), middle, expected),
            number=np.zeros(count, np.int64),
            wait=np.zeros(count, np.int64),
            previous=np.empty((count, 0)),
            repeats=np.empty((count, 0), np.int32),
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Returns the rows of all parts, in order."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        """How many rows there are."""
        return len(self.asset)

    def take(self, rows: slice | np.ndarray) -> Self:
        """Returns some of the rows."""
        return type(self)(*(field[rows] for field in self))


def assets_of(data: Data) -> Shaped[np.ndarray, " rows"] | None:
    """Returns whose each sample is: an asset's of a fleet, or a site's of images."""
    return data.sites if isinstance(data, ImageSet) else data.assets


class History:
    """Remembers each asset's last row from one block of rows to the next."""

    def __init__(self, signals: int) -> None:
        self._rows, self._ticks = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._values, self._repeats = np.zeros((0, signals)), np.zeros((0, signals), np.int32)

    def complete(self, rows: Rows) -> Rows:
        """Returns the next rows asset by asset, with `number` and the fields after it filled in."""
        assets = max(len(self._rows), int(rows.asset.max()) + 1)
        self._rows, self._repeats = (pad_to_assets(a, assets) for a in (self._rows, self._repeats))
        self._ticks = pad_to_assets(self._ticks, assets, NO_TIME)
        self._values = pad_to_assets(self._values, assets, np.nan)
        turns = AssetRows.from_codes(rows.asset, assets)
        rows, ranks = (rows.take(turns.order), turns.ranks[turns.order])
        asset, is_first, places = rows.asset, ranks == 0, np.arange(rows.size)[:, None]
        first, last = np.flatnonzero(is_first), np.flatnonzero(np.roll(is_first, -1))

        earlier = np.where(is_first, self._ticks[asset], np.roll(rows.ticks, 1))
        wait = np.where(earlier == NO_TIME, 0, rows.ticks - earlier)

        previous = np.roll(rows.values, 1, axis=0)
        previous[first] = self._values[asset[first]]
        if np.isnan(previous).any():
            is_known = ~np.isnan(previous) | is_first[:, None]
            known_at = np.maximum.accumulate(np.where(is_known, places, 0))
            previous = np.take_along_axis(previous, known_at, axis=0)

        is_new = rows.values != previous
        run_start = np.maximum.accumulate(np.where(is_new, places, -1))
        goes_on = run_start < places - ranks[:, None]
        carried = self._repeats[asset] + ranks[:, None]
        repeats = (np.where(goes_on, carried, places - run_start) + 1).astype(np.int32)

        number = self._rows[asset] + ranks + 1
        self._rows += turns.counts
        self._ticks[asset[last]], self._repeats[asset[last]] = rows.ticks[last], repeats[last]
        latest = rows.values[last]
        self._values[asset[last]] = np.where(np.isnan(latest), previous[last], latest)
        return rows._replace(number=number, wait=wait, previous=previous, repeats=repeats)


class RowSample:
    """A weighted random sample of all rows so far, of bounded size and always the same.

    Attributes:
      rows: The sample, in the order in which its rows came. None before the first.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity, self._random = capacity, np.random.default_rng(0)
        self._keys = np.zeros(0)
        self.rows: Rows | None = None

    def add(self, rows: Rows, weights: Float64[np.ndarray, " rows"] | float = 1.0) -> None:
        """Takes the next rows. One of twice the weight is about twice as likely to be kept."""
        keys = self._random.random(rows.size) / weights
        if len(self._keys) == self._capacity:
            may_enter = keys < self._keys.max()
            rows, keys = rows.take(may_enter), keys[may_enter]
        keys = np.r_[self._keys, keys]
        kept = np.sort(np.argsort(keys, kind="stable")[: self._capacity])
        self.rows = (rows if self.rows is None else Rows.join([self.rows, rows])).take(kept)
        self._keys = keys[kept]
