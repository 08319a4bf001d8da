"""The gravest decision in each stretch of time, for every asset of a fleet."""

import numpy as np
from jaxtyping import Int

from zoo.data.assets import AssetRows, pad_to_assets

_BUCKETS = 128
_EVENTS = ("", "learning", "normal", "review", "anomalous")
_GRAVITY = np.array([2, 4, 1, 3], np.int8)  # of each `Decision`; a negative one counts from the end


class Timelines:
    """Buckets of one width for all assets, which doubles when they run out."""

    def __init__(self) -> None:
        self.first = self.last = 0
        self._width = 1
        self._gravest = np.zeros((0, _BUCKETS), np.int8)

    @property
    def used(self) -> int:
        return (self.last - self.first) // self._width + 1

    def add(
        self,
        turns: AssetRows,
        positions: Int[np.ndarray, " rows"],
        decisions: Int[np.ndarray, " rows"],
    ) -> None:
        if not len(self._gravest):
            self.first = self.last = int(positions.min())
        if len(turns.counts) > len(self._gravest):
            self._gravest = pad_to_assets(self._gravest, len(turns.counts))
        self.last = max(self.last, int(positions.max()))
        while self.used > _BUCKETS:
            halves = np.maximum(self._gravest[:, ::2], self._gravest[:, 1::2])
            self._gravest, self._width = np.hstack([halves, np.zeros_like(halves)]), 2 * self._width
        buckets = np.maximum(positions - self.first, 0) // self._width
        np.maximum.at(self._gravest.ravel(), turns.codes * _BUCKETS + buckets, _GRAVITY[decisions])

    def runs(self, asset: int) -> list[tuple[str, int, int]]:
        """Each stretch that has rows: what happened, its first bucket, and how many it has."""
        own = self._gravest[asset, : self.used]
        starts = np.flatnonzero(np.diff(own, prepend=-1))
        lengths = np.diff(starts, append=len(own))
        found = zip(own[starts].tolist(), starts.tolist(), lengths.tolist(), strict=True)
        return [(_EVENTS[event], start, length) for event, start, length in found if event]
