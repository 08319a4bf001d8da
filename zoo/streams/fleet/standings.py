"""How each asset has fared, in memory that does not grow with the rows, and their ranking."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoo.data.fleet_centring import Turns, lengthened
from zoo.detector import MAX_QUIET_ROWS, Decision

# `cause` is that of the peak's row. Rows count within the asset, from 1.
_EPISODE = np.dtype(
    [(name, np.int64) for name in ("asset", "first_row", "last_row", "start", "alarms", "cause")]
    + [("peak", np.float64)]
)
_ASSET = np.dtype(
    [(name, np.int64) for name in ("rows", "judged", "alarms", "episodes", "last_time")]
    + [("ongoing", bool), ("latest", _EPISODE), ("worst", _EPISODE)]
)


class Standings:
    """Nothing here depends on how the rows were split into chunks."""

    def __init__(self, signals: tuple[str, ...]) -> None:
        self._causes = np.array([*signals, ""], object)
        self._times: pd.DatetimeIndex | None = None
        self.assets = np.zeros(0, _ASSET)

    def add(
        self,
        turns: Turns,
        times: pd.DatetimeIndex | None,
        decisions: np.ndarray,
        scores: np.ndarray,
        causes: np.ndarray,
    ) -> None:
        """Takes each row's `Decision`, score and root cause, which is an index or -1."""
        if len(turns.counts) > len(self.assets):
            self.assets = lengthened(self.assets, len(turns.counts))
        assets, codes = self.assets, turns.codes
        self._times = None if times is None else times[:0]
        ticks = np.zeros(len(codes), np.int64) if times is None else times.as_unit("ns").asi8
        ordered = decisions[turns.order]
        if len(rows := turns.order[ordered == Decision.ANOMALOUS]):
            alarms = np.zeros(len(rows), _EPISODE)
            alarms["asset"], alarms["start"], alarms["alarms"] = codes[rows], ticks[rows], 1
            alarms["first_row"] = assets["rows"][codes[rows]] + turns.ranks[rows] + 1
            alarms["last_row"] = alarms["first_row"]
            alarms["peak"], alarms["cause"] = scores[rows], causes[rows]
            assets["alarms"] += np.bincount(codes[rows], minlength=len(assets))
            self._follow(alarms)
        # A row with no verdict neither begins an alarm nor ends one.
        if len(rows := turns.order[ordered >= Decision.NORMAL]):
            owners = codes[rows]
            last = rows[np.r_[owners[1:] != owners[:-1], True]]
            assets["ongoing"][codes[last]] = decisions[last] == Decision.ANOMALOUS
        assets["rows"] += turns.counts
        assets["judged"] += np.bincount(codes[decisions != Decision.LEARNING], None, len(assets))
        last = turns.ends()[1]
        assets["last_time"][codes[last]] = ticks[last]

    def add_table(self, turns: Turns, times: pd.DatetimeIndex | None, table: pd.DataFrame) -> None:
        """`add` for rows of scores.csv."""
        causes = np.full(len(table), -1)
        if "root_cause" in table:
            causes = pd.Index(self._causes[:-1]).get_indexer(pd.Index(table["root_cause"]))
        self.add(turns, times, decisions_in(table), table["score"].to_numpy(float), causes)

    def _follow(self, alarms: np.ndarray) -> None:
        """Joins single alarms, and the latest episode of their assets, into episodes."""
        assets, touched = self.assets, np.unique(alarms["asset"])
        earlier = assets["latest"][touched]
        earlier = earlier[earlier["alarms"] > 0]
        parts = np.concatenate([earlier, alarms])
        parts = parts[np.argsort(parts["asset"], kind="stable")]
        quiet = parts["first_row"][1:] - parts["last_row"][:-1] - 1
        begins = np.r_[True, (quiet > MAX_QUIET_ROWS) | (np.diff(parts["asset"]) != 0)]
        first = np.flatnonzero(begins)
        joined = parts[np.lexsort((-parts["peak"], np.cumsum(begins)))[first]]
        joined["first_row"], joined["start"] = parts["first_row"][first], parts["start"][first]
        joined["last_row"] = np.maximum.reduceat(parts["last_row"], first)
        joined["alarms"] = np.add.reduceat(parts["alarms"], first)
        assets["episodes"] += np.bincount(joined["asset"], minlength=len(assets))
        assets["episodes"][earlier["asset"]] -= 1
        assets["latest"][touched] = _last_of_each(joined)
        worst = assets["worst"][touched]
        rivals = np.concatenate([worst[worst["alarms"] > 0], joined])
        keys = -rivals["first_row"], rivals["peak"], rivals["alarms"], rivals["asset"]
        assets["worst"][touched] = _last_of_each(rivals[np.lexsort(keys)])

    def ranking(self, names: Mapping[str, int]) -> pd.DataFrame:
        """The assets that had rows, the worst first, indexed by their numbers."""
        assets, worst = self.assets, self.assets["worst"]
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


def decisions_in(table: pd.DataFrame) -> np.ndarray:
    codes, names = pd.factorize(table["decision"])
    return np.array([Decision[name.upper()] for name in names], np.int8)[codes]


def _last_of_each(episodes: np.ndarray) -> np.ndarray:
    return episodes[np.r_[np.diff(episodes["asset"]) != 0, True]]
