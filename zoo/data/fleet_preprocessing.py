"""The host's part of a fleet's model: each asset has its own centres and its own last time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float64, Int64

from zoo.data.assets import AssetIndex, AssetRows, pad_to_assets
from zoo.data.peer_history import PeerHistory
from zoo.data.signal_preprocessing import SignalPreprocessing, kinds_from_json, kinds_to_json
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.transform import SignalTransform
from zoo.data.signals.warmup import WarmupBuffer
from zoo.data.table import SignalTable
from zoo.detector import Signals
from zoo.errors import InputError, warn
from zoo.hooks import SignalIntake

_NEVER = np.iinfo(np.int64).min


@dataclasses.dataclass(frozen=True, eq=False)
class FleetPreprocessing:
    """`SignalPreprocessing` for each asset.

    Attributes:
      shared: The signals, their physical limits and their kinds.
      asset_column: Where the data names the assets.
      assets: Their names. The arrays below have an entry for each.
      centres: Each signal's first reading, NaN until there is one.
      last_times: Of the last row learned, in nanoseconds since 1970.
      asset_thresholds: The low and high threshold from `fit`, for a detector with no rule of its own.
      peers: The assets' last values, for a detector that compares each with the others.
      transform: The shared kinds, with what each asset carries, if the detector asks for them.
      warmup: The first rows of a watch from nothing, while it still recognises its signals.
    """

    shared: SignalPreprocessing
    asset_column: str | None
    assets: tuple[str, ...]
    centres: Float64[np.ndarray, "assets signals"]
    last_times: Int64[np.ndarray, " assets"]
    asset_thresholds: Float64[np.ndarray, "assets 2"] | None = None
    peers: PeerHistory | None = None
    transform: SignalTransform | None = None
    warmup: WarmupBuffer | None = None

    @classmethod
    def start(cls, shared: SignalPreprocessing, asset_column: str | None) -> Self:
        blank = np.zeros((0, len(shared.names))), np.zeros(0, np.int64)
        transform = shared.transform and SignalTransform.start(shared.transform.profile, assets=0)
        return cls(shared, asset_column, (), *blank, transform=transform)

    def reset_to_profile(self, profile: SignalProfile) -> Self:
        """Returns the preprocessing before any asset, with these kinds."""
        return self.start(self.shared.reset_to_profile(profile), self.asset_column)

    def with_profile(self, profile: SignalProfile, seen: SignalTable) -> Self:
        """Returns the preprocessing with these kinds, to go on after all the rows `seen`."""
        codes = AssetIndex(self.assets).group_rows(seen.assets).codes
        transform = SignalTransform.start(profile, len(self.assets)).apply(seen, codes)[0]
        shared = self.shared.reset_to_profile(profile)
        return dataclasses.replace(self, shared=shared, transform=transform)

    @property
    def names(self) -> tuple[str, ...]:
        return self.shared.names

    @property
    def limits(self) -> Any:
        return self.shared.limits

    def example(self) -> Signals:
        batch = self.shared.example()
        return batch._replace(peers=batch.values) if self.shared.intake.peers else batch

    def restart(self) -> Self:
        never = np.full(len(self.assets), _NEVER)
        transform = self.transform and self.transform.restart()
        return dataclasses.replace(self, last_times=never, transform=transform, warmup=None)

    def select(self, data: SignalTable) -> SignalTable:
        if data.assets is None:
            raise InputError(
                f"{data.source} is read as one asset, and the model is of a fleet: give "
                f"--asset_column={self.asset_column or 'NAME'}, or fit a new model"
            )
        return self.shared.with_own_signals(data)

    def add_assets(self, assets: Sequence[str]) -> Self:
        """For `assets`, which begin with the known ones."""
        return dataclasses.replace(
            self,
            assets=tuple(assets),
            centres=pad_to_assets(self.centres, len(assets), np.nan),
            last_times=pad_to_assets(self.last_times, len(assets), _NEVER),
            transform=self.transform and self.transform.add_assets(len(assets)),
        )

    def prepare(
        self, data: SignalTable, turns: AssetRows
    ) -> tuple[Self, Signals, SignalPreprocessing]:
        """The preprocessing for what follows, the batch, and one with each row's own centres."""
        gaps, last_times = self._gaps(data, turns)
        transform, rows = (
            self.transform.apply(data, turns.codes) if self.transform else (None, None)
        )
        centres = self._centres(rows.values if rows else data.values, turns)
        if transform:
            centres = np.where(transform.profile.uncentred, 0.0, centres)
        by_row = dataclasses.replace(
            self.shared,
            centres=centres.take(turns.codes, axis=0),
            scaling=rows.scaling if rows else None,
        )
        following = dataclasses.replace(
            self, centres=centres, last_times=last_times, transform=transform
        )
        return following, by_row.make_batch(data, gaps, rows), by_row

    def _centres(
        self, values: Float64[np.ndarray, "rows signals"], turns: AssetRows
    ) -> Float64[np.ndarray, "assets signals"]:
        centres, lacking = self.centres, np.isnan(self.centres) & (turns.counts > 0)[:, None]
        for signal in np.flatnonzero(lacking.any(axis=0)):
            rows = np.flatnonzero(lacking[turns.codes, signal] & ~np.isnan(values[:, signal]))
            assets, first = np.unique(turns.codes[rows], return_index=True)
            centres = centres.copy() if centres is self.centres else centres
            centres[assets, signal] = values[rows[first], signal]
        return centres

    def _gaps(self, data: SignalTable, turns: AssetRows) -> tuple[np.ndarray, np.ndarray]:
        (first, last), last_times = turns.find_first_and_last(), self.last_times.copy()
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
        return (
            kinds_to_json(self.transform, self.warmup)
            | {
                "limits": dict(self.limits),
                "asset_column": self.asset_column,
                "assets": list(self.assets),
                "centres": np.where(np.isnan(self.centres), None, self.centres).tolist(),  # type: ignore[call-overload]
                "last_times": [
                    None if time == _NEVER else time for time in self.last_times.tolist()
                ],
                "cuts": None
                if self.asset_thresholds is None
                else self.asset_thresholds.astype(str).tolist(),
            }
            | ({"peers": self.peers.to_json()} if self.peers else {})
        )

    @classmethod
    def from_json(cls, names: list[str], saved: Mapping[str, Any], intake: SignalIntake) -> Self:
        assets, times = tuple(saved["assets"]), saved["last_times"]
        shared = SignalPreprocessing.start(tuple(names), saved["limits"], intake)
        kinds = kinds_from_json(saved, len(names), len(assets))
        if "transform" in kinds:
            transform = SignalTransform.start(kinds["transform"].profile)
            shared = dataclasses.replace(shared, transform=transform)
        elif shared.transform:
            kinds["transform"] = SignalTransform.start(shared.transform.profile, len(assets))
        return cls(
            shared,
            saved["asset_column"],
            assets,
            np.array(saved["centres"], float).reshape(len(assets), len(names)),
            np.array([_NEVER if t is None else t for t in times], np.int64).reshape(len(assets)),
            None if saved["cuts"] is None else np.array(saved["cuts"], float).reshape(-1, 2),
            peers=PeerHistory.from_json(saved["peers"], len(names)) if "peers" in saved else None,
            **kinds,
        )
