"""How each asset has fared, in memory that does not grow with the rows, and their ranking."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoo.data.assets import AssetRows, pad_to_assets
from zoo.detector import Decision
from zoo.episodes import (
    DEFAULT_DELAYS,
    EPISODE_DTYPE,
    Delays,
    Episodes,
    EpisodeTracker,
    parse_decisions,
    to_nanoseconds,
)

# `episodes` and `worst` leave out the asset's latest episode, which may still grow.
_ASSET = np.dtype(
    [(name, np.int64) for name in ("rows", "judged", "alarms", "episodes", "last_time")]
    + [("ongoing", bool), ("worst", EPISODE_DTYPE)]
)


class FleetSummary:
    """Nothing here depends on how the rows were split into chunks."""

    def __init__(self, signals: tuple[str, ...], delays: Delays = DEFAULT_DELAYS) -> None:
        self._episodes = EpisodeTracker(delays)
        self._causes = np.array([*signals, ""], object)
        self._times: pd.DatetimeIndex | None = None
        self.assets = np.zeros(0, _ASSET)

    def add(
        self,
        turns: AssetRows,
        times: pd.DatetimeIndex | None,
        decisions: np.ndarray,
        scores: np.ndarray,
        causes: np.ndarray,
    ) -> None:
        """Takes each row's `Decision`, score and root cause, which is an index or -1."""
        if len(turns.counts) > len(self.assets):
            self.assets = pad_to_assets(self.assets, len(turns.counts))
        assets, codes = self.assets, turns.codes
        self._times = None if times is None else times[:0]
        ticks, ordered = to_nanoseconds(times, len(codes)), decisions[turns.order]
        _count(assets, self._episodes.add(turns, decisions, ticks, peak=scores, cause=causes))
        assets["alarms"] += np.bincount(codes[decisions == Decision.ANOMALOUS], None, len(assets))
        # A row with no verdict neither begins an alarm nor ends one.
        if len(rows := turns.order[ordered >= Decision.NORMAL]):
            owners = codes[rows]
            last = rows[np.r_[owners[1:] != owners[:-1], True]]
            assets["ongoing"][codes[last]] = decisions[last] == Decision.ANOMALOUS
        assets["rows"] += turns.counts
        assets["judged"] += np.bincount(codes[decisions != Decision.LEARNING], None, len(assets))
        last = turns.find_first_and_last()[1]
        assets["last_time"][codes[last]] = ticks[last]

    def add_table(
        self, turns: AssetRows, times: pd.DatetimeIndex | None, table: pd.DataFrame
    ) -> None:
        """`add` for rows of scores.csv."""
        causes = np.full(len(table), -1)
        if "root_cause" in table:
            causes = pd.Index(self._causes[:-1]).get_indexer(pd.Index(table["root_cause"]))
        self.add(turns, times, parse_decisions(table), table["score"].to_numpy(float), causes)

    def rank_assets(self, names: Mapping[str, int]) -> pd.DataFrame:
        """The assets that had rows, the worst first, indexed by their numbers."""
        assets = self.assets.copy()
        _count(assets, self._episodes.get_latest())
        worst = assets["worst"]
        had = worst["alarms"] > 0
        columns: dict[str, Any] = {
            "asset": np.array([*names], object)[: len(assets)],
            "in_alarm": assets["ongoing"],
            "alarm_share": assets["alarms"] / np.where(assets["judged"], assets["judged"], np.nan),
            **{name: assets[name] for name in ("alarms", "episodes", "judged", "rows")},
            "worst_start": pd.Series(self._moments(worst["start"], worst["first_row"])).where(had),
            "worst_alarms": worst["alarms"],
            "worst_score": np.where(had, worst["peak"], np.nan),
            "root_cause": self._causes[np.where(had, worst["cause"], -1)],
            "last_seen": self._moments(assets["last_time"], assets["rows"]),
        }
        keys = ["in_alarm", "alarm_share", "alarms", "worst_score", "asset"]
        table = pd.DataFrame(columns)[assets["rows"] > 0]
        table = table.sort_values(keys, ascending=[key == "asset" for key in keys])
        table.insert(0, "rank", np.arange(1, len(table) + 1))
        return table

    def _moments(self, ticks: np.ndarray, rows: np.ndarray) -> Any:
        if self._times is None:
            return pd.array(rows, "Int64")
        return pd.to_datetime(ticks, unit="ns", utc=self._times.tz is not None)


def _count(assets: np.ndarray, episodes: Episodes) -> None:
    """Adds episodes to their assets' counts, and keeps the longest of each asset as its worst."""
    if not len(episodes):
        return
    assets["episodes"] += np.bincount(episodes["asset"], minlength=len(assets))
    touched = np.unique(episodes["asset"])
    worst = assets["worst"][touched]
    rivals = np.concatenate([worst[worst["alarms"] > 0], episodes])
    keys = -rivals["first_row"], rivals["peak"], rivals["alarms"], rivals["asset"]
    rivals = rivals[np.lexsort(keys)]
    assets["worst"][touched] = rivals[np.diff(rivals["asset"], append=-1) != 0]
