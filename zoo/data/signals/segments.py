"""Segmented scans: running values down each asset's rows, continued from an earlier chunk."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float64, Int64

Vector = Float64[np.ndarray, " n"]
Matrix = Float64[np.ndarray, "rows columns"]
Mask = Bool[np.ndarray, "rows columns"]
PerAsset = Float64[np.ndarray, "assets columns"]


class Segments(NamedTuple):
    """The rows of a chunk that is sorted by asset and then by time. Each asset is one segment.

    A method's `state` argument holds the value that each asset's earlier rows ended with.

    Attributes:
      assets: The asset number of each row.
      starts: For each row, the first row of its segment.
      firsts: The first row of each segment.
      lasts: The last row of each segment.
    """

    assets: Int64[np.ndarray, " rows"]
    starts: Int64[np.ndarray, " rows"]
    firsts: Int64[np.ndarray, " segments"]
    lasts: Int64[np.ndarray, " segments"]

    @classmethod
    def from_sorted(cls, assets: Int64[np.ndarray, " rows"]) -> Self:
        """Returns the segments of rows with these sorted asset numbers."""
        if len(assets) == 1:
            zero = np.zeros(1, np.int64)
            return cls(assets, zero, zero, zero)
        firsts = np.flatnonzero(np.diff(assets, prepend=-1))
        counts = np.diff(firsts, append=len(assets))
        return cls(assets, np.repeat(firsts, counts), firsts, firsts + counts - 1)

    @property
    def has_single_rows(self) -> bool:
        """Whether no asset has a second row, as in a live feed. No scan is needed then."""
        return len(self.firsts) == len(self.assets)

    def fill_forward(self, values: Matrix, present: Mask, initial: Matrix) -> Matrix:
        """Returns the latest present value up to each row, or `initial` before the first."""
        if self.has_single_rows:
            return np.where(present, values, initial)
        rows = np.where(present, np.arange(len(values))[:, None], -1)
        latest = np.maximum.accumulate(rows, axis=0)
        filled = np.take_along_axis(values, latest, axis=0)
        return np.where(latest >= self.starts[:, None], filled, initial)

    def shift(self, values: Matrix, present: Mask, state: PerAsset) -> tuple[Matrix, PerAsset]:
        """Returns the latest present value before each row, and the state for the next chunk."""
        previous = state[self.assets]
        filled = self.fill_forward(values, present, previous)
        if not self.has_single_rows:
            previous = np.concatenate([previous[:1], filled[:-1]])
            previous[self.firsts] = state[self.assets[self.firsts]]
        return previous, self.update_state(filled, state)

    def count_since(self, events: Mask, resets: Mask, state: PerAsset) -> Matrix:
        """Returns the number of events since the latest reset, without one on the reset's row."""
        if self.has_single_rows:
            return np.where(resets, 0.0, state[self.assets] + events)
        total = np.cumsum(events, axis=0, dtype=np.float64)
        initial = (total - events)[self.starts] - state[self.assets]
        return total - self.fill_forward(total, resets, initial)

    def max_since(self, values: Matrix, resets: Mask, state: PerAsset) -> Matrix:
        """Returns the running maximum of small non-negative integers since the latest reset."""
        values, firsts = np.where(resets, 0.0, values), self.firsts
        carried = np.where(resets[firsts], 0.0, state[self.assets[firsts]])
        values[firsts] = np.maximum(values[firsts], carried)
        if self.has_single_rows:
            return values
        # An offset puts each run above all earlier ones, so one running maximum serves them all.
        offsets = (np.cumsum(resets, axis=0) + self.starts[:, None]) * (values.max() + 1)
        return np.maximum.accumulate(values + offsets, axis=0) - offsets

    def update_state(self, values: Matrix, state: PerAsset) -> PerAsset:
        """Returns a copy of `state` in which each asset with rows has its last row's values."""
        state = state.copy()
        state[self.assets[self.lasts]] = values[self.lasts]
        return state
