"""The most severe decision in each bucket of time, for every asset of a fleet."""

import numpy as np

from zoo.data.assets import AssetRows, pad_to_assets
from zoo.episodes import IntColumn

_BUCKETS = 128
# The decisions by rising severity. 0 stands for a bucket without rows.
_NAMES = ("", "learning", "normal", "review", "anomalous")
# The severity of each `Decision`. The negative codes index from the end.
_SEVERITY = np.array([2, 4, 1, 3], np.int8)


class Timelines:
    """Keeps a fixed number of buckets per asset. Their common width doubles when they run out.

    Attributes:
      first: The position at which the first bucket starts, as `formats.Axis` defines positions.
      last: The highest position so far.
    """

    def __init__(self) -> None:
        self.first = self.last = 0
        self._width = 1
        self._severity = np.zeros((0, _BUCKETS), np.int8)

    @property
    def bucket_count(self) -> int:
        """The number of buckets in use."""
        return (self.last - self.first) // self._width + 1

    def add(self, asset_rows: AssetRows, positions: IntColumn, decisions: IntColumn) -> None:
        """Adds the asset, position and `Decision` of each of the next rows."""
        if not len(self._severity):
            self.first = self.last = int(positions.min())
        if len(asset_rows.counts) > len(self._severity):
            self._severity = pad_to_assets(self._severity, len(asset_rows.counts))
        self.last = max(self.last, int(positions.max()))
        while self.bucket_count > _BUCKETS:
            halves = np.maximum(self._severity[:, ::2], self._severity[:, 1::2])
            self._severity = np.hstack([halves, np.zeros_like(halves)])
            self._width *= 2
        buckets = np.maximum(positions - self.first, 0) // self._width
        cells = asset_rows.codes * _BUCKETS + buckets
        np.maximum.at(self._severity.ravel(), cells, _SEVERITY[decisions])

    def list_runs(self, asset: int) -> list[tuple[str, int, int]]:
        """Returns the decision, the first bucket and the length of each run of equal buckets."""
        buckets = self._severity[asset, : self.bucket_count]
        starts = np.flatnonzero(np.diff(buckets, prepend=-1))
        lengths = np.diff(starts, append=len(buckets))
        runs = zip(buckets[starts].tolist(), starts.tolist(), lengths.tolist(), strict=True)
        return [(_NAMES[severity], start, length) for severity, start, length in runs if severity]
