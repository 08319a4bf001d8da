"""Numbers the assets of a fleet, and groups rows by asset."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int64


class AssetRows(NamedTuple):
    """Whose each row is. Assets are numbered in the order in which they first came."""

    codes: Int64[np.ndarray, " rows"]
    counts: Int64[np.ndarray, " assets"]
    order: Int64[np.ndarray, " rows"]  # the rows, asset by asset
    ranks: Int64[np.ndarray, " rows"]  # how many rows of the same asset come before

    @classmethod
    def from_codes(cls, codes: Int64[np.ndarray, " rows"], assets: int) -> "AssetRows":
        counts = np.bincount(codes, minlength=assets)
        order = np.argsort(codes.astype(np.min_scalar_type(assets)), kind="stable")  # by radix
        ranks = np.empty(len(codes), np.int64)
        ranks[order] = np.arange(len(codes)) - np.repeat(np.cumsum(counts) - counts, counts)
        return cls(codes, counts, order, ranks)

    def find_first_and_last(
        self,
    ) -> tuple[Int64[np.ndarray, " present"], Int64[np.ndarray, " present"]]:
        """The first and the last row of each asset that has any."""
        counts = self.counts[self.counts > 0]
        stops = np.cumsum(counts)
        return self.order[stops - counts], self.order[stops - 1]


class AssetIndex(dict[str, int]):
    """The number of each asset. A new one gets the next."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        super().__init__((name, code) for code, name in enumerate(names))

    def group_rows(self, assets: Any) -> AssetRows:
        codes, names = pd.factorize(assets)
        numbers = np.array([self.setdefault(name, len(self)) for name in names.tolist()], np.int64)
        return AssetRows.from_codes(numbers[codes], len(self))


def pad_to_assets(array: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    """A copy with an entry for each of `size` assets."""
    return np.concatenate(
        [array, np.full((size - len(array), *array.shape[1:]), fill, array.dtype)]
    )
