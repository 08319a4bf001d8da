"""The preprocessing of a fleet, in which each asset has separate centres and a separate clock."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Float64, Int64

from zoo.data.assets import AssetIndex, AssetRows, pad_to_assets
from zoo.data.nanoseconds import NO_TIME, SECOND
from zoo.data.peer_history import PeerHistory
from zoo.data.serialisation import to_json_dict
from zoo.data.signal_preprocessing import Gaps, Limits, SignalPreprocessing
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.segments import Matrix, PerAsset
from zoo.data.signals.transform import SignalTransform
from zoo.data.signals.warmup import WarmupBuffer, kinds_from_json, kinds_to_json
from zoo.data.table import SignalTable
from zoo.detector import Signals
from zoo.errors import InputError, warn
from zoo.hooks import SignalIntake
from zoo.utils.files import JsonDict


@dataclasses.dataclass(frozen=True, eq=False)
class FleetPreprocessing:
    """`SignalPreprocessing` for many assets at once, whose rows may be interleaved.

    Attributes:
      shared: What all assets have in common: the signals, their physical limits and their kinds.
      asset_column: The column in which the data names the assets.
      assets: The assets' names. The arrays below have one entry for each.
      centres: Each signal's first reading, NaN until there is one.
      last_times: The time of the last row learned, in nanoseconds since 1970, or `NO_TIME`.
      asset_thresholds: The low and high threshold from `fit`, for a detector that makes no
        decisions itself.
      peers: The assets' last values, for a detector that compares each asset with the others.
      transform: The shared kinds with each asset's running state, if the detector asks for kinds.
      warmup: The first rows of a watch without a fitted model, while it still recognises kinds.

    Example:
      >>> import pandas as pd
      >>> import zoo
      >>> frame = pd.DataFrame({"pump": list("abab"), "flow": [10.0, 500.0, 11.0, 502.0]})
      >>> data = zoo.read(frame, asset_column="pump")
      >>> fleet = FleetPreprocessing.start(SignalPreprocessing.start(data.names), "pump")
      >>> groups = (index := AssetIndex()).group_rows(data.assets)
      >>> fleet, batch, _ = fleet.add_assets(list(index)).prepare(data, groups)
      >>> fleet.centres.tolist(), batch.values[:, 0].tolist()
      ([[10.0], [500.0]], [0.0, 0.0, 1.0, 2.0])
    """

    shared: SignalPreprocessing
    asset_column: str | None
    assets: tuple[str, ...]
    centres: PerAsset
    last_times: Int64[np.ndarray, " assets"]
    asset_thresholds: Float64[np.ndarray, "assets 2"] | None = None
    peers: PeerHistory | None = None
    transform: SignalTransform | None = None
    warmup: WarmupBuffer | None = None

    @classmethod
    def start(cls, shared: SignalPreprocessing, asset_column: str | None) -> Self:
        """Returns the preprocessing of a fleet without assets, with the signals of `shared`."""
        centres, last_times = np.zeros((0, len(shared.names))), np.zeros(0, np.int64)
        transform = shared.transform and SignalTransform.start(shared.transform.profile, assets=0)
        return cls(shared, asset_column, (), centres, last_times, transform=transform)

    def reset_to_profile(self, profile: SignalProfile) -> Self:
        """Returns the preprocessing as it is before any asset, with the kinds of `profile`."""
        return self.start(self.shared.reset_to_profile(profile), self.asset_column)

    def with_profile(self, profile: SignalProfile, seen: SignalTable) -> Self:
        """Returns the preprocessing with new kinds, ready to continue after the rows `seen`."""
        codes = AssetIndex(self.assets).group_rows(seen.assets).codes
        transform = SignalTransform.start(profile, len(self.assets)).apply(seen, codes)[0]
        shared = self.shared.reset_to_profile(profile)
        return dataclasses.replace(self, shared=shared, transform=transform)

    @property
    def names(self) -> tuple[str, ...]:
        """The signals, in the detector's order."""
        return self.shared.names

    @property
    def limits(self) -> Limits:
        """The physical limits of some signals, which hold for every asset."""
        return self.shared.limits

    def example(self) -> Signals:
        """Returns a batch of one row with the shapes that `Detector.init` needs."""
        batch = self.shared.example()
        return batch._replace(peers=batch.values) if self.shared.intake.peers else batch

    def restart(self) -> Self:
        """Returns the preprocessing for data that does not continue from the rows learned."""
        last_times = np.full(len(self.assets), NO_TIME)
        transform = self.transform and self.transform.restart()
        return dataclasses.replace(self, last_times=last_times, transform=transform, warmup=None)

    def select(self, data: SignalTable) -> SignalTable:
        """Returns `shared.select_signals(data)`. Raises InputError if `data` names no assets."""
        if data.assets is None:
            raise InputError(
                f"{data.source} is read as one asset, and the model is of a fleet: give "
                f"--asset_column={self.asset_column or 'NAME'}, or fit a new model"
            )
        return self.shared.select_signals(data)

    def add_assets(self, assets: Sequence[str]) -> Self:
        """Returns the preprocessing for `assets`, which must begin with the known ones."""
        return dataclasses.replace(
            self,
            assets=tuple(assets),
            centres=pad_to_assets(self.centres, len(assets), np.nan),
            last_times=pad_to_assets(self.last_times, len(assets), NO_TIME),
            transform=self.transform and self.transform.add_assets(len(assets)),
        )

    def prepare(
        self, data: SignalTable, groups: AssetRows
    ) -> tuple[Self, Signals, SignalPreprocessing]:
        """Turns the next rows into the detector's input, all but `Signals.peers`.

        Args:
          data: The rows, as `select` returns them.
          groups: The asset of each row. All of them must be among `assets`.

        Returns:
          The preprocessing for the rows that follow, one batch of all the rows in their order,
          and a preprocessing with each row's centres, whose `to_original_units` fits that batch.
        """
        codes, (gaps, last_times) = groups.codes, self._compute_gaps(data, groups)
        transform, rows = self.transform.apply(data, codes) if self.transform else (None, None)
        centres = self._fill_centres(rows.values if rows else data.values, groups)
        if transform:
            centres = np.where(transform.profile.uncentred, 0.0, centres)
        scaling = rows.scaling if rows else None
        by_row = dataclasses.replace(self.shared, centres=centres.take(codes, 0), scaling=scaling)
        new = dataclasses.replace(self, centres=centres, last_times=last_times, transform=transform)
        return new, by_row.make_batch(data, gaps, rows), by_row

    def _fill_centres(self, values: Matrix, groups: AssetRows) -> PerAsset:
        """Returns the centres, with each missing one set to the asset's first value, if any."""
        centres = self.centres.copy()
        missing = np.isnan(centres) & (groups.counts > 0)[:, None]
        for signal in np.flatnonzero(missing.any(axis=0)):
            rows = np.flatnonzero(missing[groups.codes, signal] & ~np.isnan(values[:, signal]))
            assets, first = np.unique(groups.codes[rows], return_index=True)
            centres[assets, signal] = values[rows[first], signal]
        return centres

    def _compute_gaps(self, data: SignalTable, groups: AssetRows) -> tuple[Gaps, np.ndarray]:
        """Returns the seconds since the same asset's previous row, and the next `last_times`."""
        (first, last), last_times = groups.find_first_and_last(), self.last_times.copy()
        if data.times is None:
            last_times[groups.codes[last]] = NO_TIME
            return np.full(len(data), np.nan, np.float32), last_times
        ticks, previous = data.times.as_unit("ns").asi8, np.empty(len(data), np.int64)
        previous[groups.order[1:]] = ticks[groups.order[:-1]]
        previous[first] = last_times[groups.codes[first]]
        last_times[groups.codes[last]] = ticks[last]
        if (early := ticks < previous).any():
            name = self.assets[groups.codes[early.argmax()]]
            warn(f"{data.source} starts before the last row that the model has learned of {name!r}")
        gaps = np.where(early | (previous == NO_TIME), np.nan, (ticks - previous) / SECOND)
        return gaps.astype(np.float32), last_times

    def to_json(self) -> JsonDict:
        """Returns the `preprocessing` entry of model.json."""
        names = ["limits", "asset_column", "assets", "centres", *(["peers"] if self.peers else [])]
        saved = to_json_dict({name: getattr(self, name) for name in names})
        saved["last_times"] = [None if t == NO_TIME else t for t in self.last_times.tolist()]
        # The thresholds are saved as text, because they may be infinite.
        thresholds = self.asset_thresholds
        saved["cuts"] = None if thresholds is None else thresholds.astype(str).tolist()
        return kinds_to_json(self.transform, self.warmup) | saved

    @classmethod
    def from_json(cls, names: list[str], saved: JsonDict, intake: SignalIntake) -> Self:
        """Restores the result of `to_json`, given the signals' names and the detector's intake."""
        signals, assets, thresholds = len(names), len(saved["assets"]), saved["cuts"]
        shared = SignalPreprocessing.start(tuple(names), saved["limits"], intake)
        if "transform" in (kinds := kinds_from_json(saved, signals, assets)):
            shared = shared.reset_to_profile(kinds["transform"].profile)
        last_times = [NO_TIME if time is None else time for time in saved["last_times"]]
        if thresholds is not None:
            thresholds = np.array(thresholds, float).reshape(-1, 2)
        return dataclasses.replace(
            cls.start(shared, saved["asset_column"]).add_assets(saved["assets"]),
            centres=np.array(saved["centres"], float).reshape(assets, signals),
            last_times=np.array(last_times, np.int64).reshape(assets),
            asset_thresholds=thresholds,
            peers=PeerHistory.from_json(saved["peers"], signals) if "peers" in saved else None,
            **kinds,
        )
