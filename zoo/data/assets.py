"""Numbers the assets of a fleet, and groups rows by asset."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import numpy.typing as npt
import pandas as pd
from jaxtyping import Int64


class AssetRows(NamedTuple):
    """The rows of a table, grouped by asset.

    Attributes:
      codes: The number of each row's asset.
      counts: The number of rows of each asset.
      order: The row indices, stably sorted by asset.
      ranks: For each row, the number of earlier rows of the same asset.
    """

    codes: Int64[np.ndarray, " rows"]
    counts: Int64[np.ndarray, " assets"]
    order: Int64[np.ndarray, " rows"]
    ranks: Int64[np.ndarray, " rows"]

    @classmethod
    def from_codes(cls, codes: Int64[np.ndarray, " rows"], assets: int) -> Self:
        """Groups rows by their asset numbers, which are all below `assets`."""
        counts, order = np.bincount(codes, minlength=assets), argsort_codes(codes, assets)
        ranks = np.empty(len(codes), np.int64)
        ranks[order] = np.arange(len(codes)) - np.repeat(np.cumsum(counts) - counts, counts)
        return cls(codes, counts, order, ranks)

    def find_first_and_last(self) -> tuple[Int64[np.ndarray, " n"], Int64[np.ndarray, " n"]]:
        """Returns the indices of the first and of the last row of each asset that has rows."""
        counts = self.counts[self.counts > 0]
        stops = np.cumsum(counts)
        return self.order[stops - counts], self.order[stops - 1]


class AssetIndex(dict[str, int]):
    """Maps each asset's name to its number. Assets are numbered in order of first appearance."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        super().__init__((name, code) for code, name in enumerate(names))

    def group_rows(self, assets: npt.ArrayLike | None) -> AssetRows:
        """Groups rows by the name of their asset, and adds unknown names to the index."""
        codes, names = pd.factorize(assets)
        numbers = np.array([self.setdefault(name, len(self)) for name in names.tolist()], np.int64)
        return AssetRows.from_codes(numbers[codes], len(self))


def argsort_codes(codes: Int64[np.ndarray, " rows"], assets: int) -> Int64[np.ndarray, " rows"]:
    """Returns the indices that stably sort asset numbers, none of which is above `assets`."""
    # NumPy uses a radix sort only for integers of up to 16 bits.
    return np.argsort(codes.astype(np.min_scalar_type(assets)), kind="stable")


def pad_to_assets(array: np.ndarray, size: int, fill: object = 0) -> np.ndarray:
    """Returns a copy of `array` whose first axis is extended to `size` with `fill`."""
    padding = np.full((size - len(array), *array.shape[1:]), fill, array.dtype)
    return np.concatenate([array, padding])
