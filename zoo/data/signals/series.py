"""Running values down the rows of each asset, which go on from what an earlier chunk left."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float64, Int64

Cells = Float64[np.ndarray, "rows columns"]
Mask = Bool[np.ndarray, "rows columns"]
PerAsset = Float64[np.ndarray, "assets columns"]

LARGEST_READING = 1e30
"""Beyond this lie only loggers' codes for a bad reading, which recognition leaves out."""


class Readings(NamedTuple):
    """The readings of one signal of one asset, without the missing ones.

    Attributes:
      values: In the file's units.
      clock: Seconds since 1970 if `timed`, else the number of the row.
      timed: Whether the rows have times.
    """

    values: Float64[np.ndarray, " readings"]
    clock: Float64[np.ndarray, " readings"]
    timed: bool


class Series(NamedTuple):
    """The rows of a chunk, sorted by asset and then by time.

    Attributes:
      assets: The asset of each row.
      starts: For each row, the first row of its asset.
      firsts: The first row of each asset that has any.
      lasts: The last row of each.
    """

    assets: Int64[np.ndarray, " rows"]
    starts: Int64[np.ndarray, " rows"]
    firsts: Int64[np.ndarray, " present"]
    lasts: Int64[np.ndarray, " present"]

    @classmethod
    def split(cls, assets: Int64[np.ndarray, " rows"]) -> Self:
        """Returns the series of rows with these sorted asset numbers."""
        if len(assets) == 1:
            zero = np.zeros(1, np.int64)
            return cls(assets, zero, zero, zero)
        firsts = np.flatnonzero(np.diff(assets, prepend=-1))
        counts = np.diff(firsts, append=len(assets))
        return cls(assets, np.repeat(firsts, counts), firsts, firsts + counts - 1)

    @property
    def has_single_rows(self) -> bool:
        """Whether no asset has a second row, as in a live feed. Nothing need be scanned then."""
        return len(self.firsts) == len(self.assets)

    def fill_forward(self, values: Cells, present: Mask, initial: Cells) -> Cells:
        """Returns the latest present value up to each row, or `initial` before the first."""
        if self.has_single_rows:
            return np.where(present, values, initial)
        rows = np.where(present, np.arange(len(values))[:, None], -1)
        latest = np.maximum.accumulate(rows, axis=0)
        found = np.take_along_axis(values, latest, axis=0)
        return np.where(latest >= self.starts[:, None], found, initial)

    def look_back(self, values: Cells, present: Mask, carried: PerAsset) -> tuple[Cells, PerAsset]:
        """Returns the latest present value before each row, and what to carry to the next chunk."""
        before = carried[self.assets]
        filled = self.fill_forward(values, present, before)
        if not self.has_single_rows:
            before = np.concatenate([before[:1], filled[:-1]])
            before[self.firsts] = carried[self.assets[self.firsts]]
        return before, self.carry(filled, carried)

    def count_since(self, events: Mask, resets: Mask, carried: PerAsset) -> Cells:
        """Returns the number of events since the latest reset. One on a reset's row is dropped."""
        if self.has_single_rows:
            return np.where(resets, 0.0, carried[self.assets] + events)
        total = np.cumsum(events, axis=0, dtype=np.float64)
        initial = (total - events)[self.starts] - carried[self.assets]
        return total - self.fill_forward(total, resets, initial)

    def max_since(self, values: Cells, resets: Mask, carried: PerAsset) -> Cells:
        """Returns the largest of some small whole numbers, from 0 up, since the latest reset."""
        values, firsts = np.where(resets, 0.0, values), self.firsts
        inherited = np.where(resets[firsts], 0.0, carried[self.assets[firsts]])
        values[firsts] = np.maximum(values[firsts], inherited)
        if self.has_single_rows:
            return values
        # Each stretch is lifted above all earlier ones, so one running maximum serves them all.
        lift = (np.cumsum(resets, axis=0) + self.starts[:, None]) * (values.max() + 1)
        return np.maximum.accumulate(values + lift, axis=0) - lift

    def carry(self, values: Cells, carried: PerAsset) -> PerAsset:
        """Returns `carried` with the last row of each asset that has any."""
        carried = carried.copy()
        carried[self.assets[self.lasts]] = values[self.lasts]
        return carried
