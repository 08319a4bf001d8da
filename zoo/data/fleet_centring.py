"""The host's part of a fleet's model: each asset has its own centres and its own last time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int64

from zoo.data.centring import SignalPreprocessing, narrow
from zoo.data.peer_history import PeerHistory
from zoo.data.table import SignalTable
from zoo.detector import Signals
from zoo.errors import InputError, warn
from zoo.hooks import SignalIntake

_NEVER = np.iinfo(np.int64).min


class Turns(NamedTuple):
    """Whose each row is. Assets are numbered in the order in which they first came."""

    codes: Int64[np.ndarray, " rows"]
    counts: Int64[np.ndarray, " assets"]
    order: Int64[np.ndarray, " rows"]  # the rows, asset by asset
    ranks: Int64[np.ndarray, " rows"]  # how many rows of the same asset come before

    @classmethod
    def of(cls, codes: Int64[np.ndarray, " rows"], assets: int) -> "Turns":
        counts = np.bincount(codes, minlength=assets)
        order = np.argsort(codes.astype(np.min_scalar_type(assets)), kind="stable")  # by radix
        ranks = np.empty(len(codes), np.int64)
        ranks[order] = np.arange(len(codes)) - np.repeat(np.cumsum(counts) - counts, counts)
        return cls(codes, counts, order, ranks)

    def ends(self) -> tuple[Int64[np.ndarray, " present"], Int64[np.ndarray, " present"]]:
        """The first and the last row of each asset that has any."""
        counts = self.counts[self.counts > 0]
        stops = np.cumsum(counts)
        return self.order[stops - counts], self.order[stops - 1]


class Roster(dict[str, int]):
    """The number of each asset. A new one gets the next."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        super().__init__((name, code) for code, name in enumerate(names))

    def turns(self, assets: Any) -> Turns:
        codes, names = pd.factorize(assets)
        numbers = np.array([self.setdefault(name, len(self)) for name in names.tolist()], np.int64)
        return Turns.of(numbers[codes], len(self))


def lengthened(array: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    """A copy with an entry for each of `size` assets."""
    return np.concatenate(
        [array, np.full((size - len(array), *array.shape[1:]), fill, array.dtype)]
    )


@dataclasses.dataclass(frozen=True, eq=False)
class FleetPreprocessing:
    """`SignalPreprocessing` for each asset.

    Attributes:
      shared: The signals and their physical limits.
      asset_column: Where the data names the assets.
      assets: Their names. The arrays below have an entry for each.
      centres: Each signal's first reading, NaN until there is one.
      last_times: Of the last row learned, in nanoseconds since 1970.
      cuts: The low and high threshold from `fit`, for a detector with no rule of its own.
      peers: The assets' last values, for a detector that compares each with the others.
    """

    shared: SignalPreprocessing
    asset_column: str | None
    assets: tuple[str, ...]
    centres: Float64[np.ndarray, "assets signals"]
    last_times: Int64[np.ndarray, " assets"]
    cuts: Float64[np.ndarray, "assets 2"] | None = None
    peers: PeerHistory | None = None

    @classmethod
    def start(cls, shared: SignalPreprocessing, asset_column: str | None) -> Self:
        return cls(shared, asset_column, (), np.zeros((0, len(shared.names))), np.zeros(0, "i8"))

    @property
    def names(self) -> tuple[str, ...]:
        return self.shared.names

    @property
    def limits(self) -> Any:
        return self.shared.limits

    def example(self) -> Signals:
        batch = self.shared.example()
        return batch._replace(peers=batch.values) if self.shared.intake.peers else batch

    def restarted(self) -> Self:
        return dataclasses.replace(self, last_times=np.full(len(self.assets), _NEVER))

    def select(self, data: SignalTable) -> SignalTable:
        if data.assets is None:
            raise InputError(
                f"{data.source} is read as one asset, and the model is of a fleet: give "
                f"--asset_column={self.asset_column or 'NAME'}, or fit a new model"
            )
        return self.shared.with_own_signals(data)

    def joined(self, assets: Sequence[str]) -> Self:
        """For `assets`, which begin with the known ones."""
        return dataclasses.replace(
            self,
            assets=tuple(assets),
            centres=lengthened(self.centres, len(assets), np.nan),
            last_times=lengthened(self.last_times, len(assets), _NEVER),
        )

    def prepare(self, data: SignalTable, turns: Turns) -> tuple[Self, Signals, SignalPreprocessing]:
        """The preprocessing for what follows, the batch, and one with each row's own centres."""
        centres = self._centres(data, turns)
        by_row = dataclasses.replace(self.shared, centres=centres.take(turns.codes, axis=0))
        gaps, last_times = self._gaps(data, turns)
        bounds = None
        if self.limits:
            bounds = narrow(by_row.bounds() - np.nan_to_num(centres)[:, None])[turns.codes]
        batch: Any = narrow(data.values - by_row.centres), gaps, np.ones(len(data), bool), bounds
        following = dataclasses.replace(self, centres=centres, last_times=last_times)
        return following, Signals(*batch, **self.shared.row_fields(data)), by_row

    def _centres(self, data: SignalTable, turns: Turns) -> Float64[np.ndarray, "assets signals"]:
        centres, lacking = self.centres, np.isnan(self.centres) & (turns.counts > 0)[:, None]
        for signal in np.flatnonzero(lacking.any(axis=0)):
            rows = np.flatnonzero(lacking[turns.codes, signal] & ~np.isnan(data.values[:, signal]))
            assets, first = np.unique(turns.codes[rows], return_index=True)
            centres = centres.copy() if centres is self.centres else centres
            centres[assets, signal] = data.values[rows[first], signal]
        return centres

    def _gaps(self, data: SignalTable, turns: Turns) -> tuple[np.ndarray, np.ndarray]:
        (first, last), last_times = turns.ends(), self.last_times.copy()
        if data.times is None:
            last_times[turns.codes[last]] = _NEVER
            return np.full(len(data), np.nan, np.float32), last_times
        ticks, before = data.times.as_unit("ns").asi8, np.empty(len(data), np.int64)
        before[turns.order[1:]] = ticks[turns.order[:-1]]
        before[first] = last_times[turns.codes[first]]
        last_times[turns.codes[last]] = ticks[last]
        if (early := ticks < before).any():
            name = self.assets[turns.codes[early.argmax()]]
            warn(f"{data.source} starts before the last row that the model has learned of {name!r}")
        gaps = np.where(early | (before == _NEVER), np.nan, (ticks - before) / 10**9)
        return gaps.astype(np.float32), last_times

    def to_json(self) -> dict[str, Any]:
        return {
            "limits": dict(self.limits),
            "asset_column": self.asset_column,
            "assets": list(self.assets),
            "centres": np.where(np.isnan(self.centres), None, self.centres).tolist(),  # type: ignore[call-overload]
            "last_times": [None if time == _NEVER else time for time in self.last_times.tolist()],
            "cuts": None if self.cuts is None else self.cuts.astype(str).tolist(),
        } | ({"peers": self.peers.to_json()} if self.peers else {})

    @classmethod
    def from_json(cls, names: list[str], saved: Mapping[str, Any], intake: SignalIntake) -> Self:
        assets, times = tuple(saved["assets"]), saved["last_times"]
        return cls(
            SignalPreprocessing.start(tuple(names), saved["limits"], intake),
            saved["asset_column"],
            assets,
            np.array(saved["centres"], float).reshape(len(assets), len(names)),
            np.array([_NEVER if t is None else t for t in times], np.int64).reshape(len(assets)),
            None if saved["cuts"] is None else np.array(saved["cuts"], float).reshape(-1, 2),
            peers=PeerHistory.from_json(saved["peers"], len(names)) if "peers" in saved else None,
        )
