"""Counts each asset's alarms and episodes in constant memory, and ranks the assets."""

from collections.abc import Mapping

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
_TOTALS_DTYPE = np.dtype(
    [(name, np.int64) for name in ("rows", "judged", "alarms", "episodes", "last_time")]
    + [("in_alarm", bool), ("worst", EPISODE_DTYPE)]
)


class FleetSummary:
    """Running totals for each asset. They do not depend on how the rows were split into chunks.

    Attributes:
      assets: A structured array with one record for each asset. Its field `rows` counts the rows.
    """

    def __init__(self, signals: tuple[str, ...], delays: Delays = DEFAULT_DELAYS) -> None:
        """Starts with no assets.

        Args:
          signals: The names that can appear in the column `root_cause`.
          delays: When an episode begins and ends.
        """
        self._episodes = EpisodeTracker(delays)
        self._signals = pd.Index(signals)
        self._empty_times: pd.DatetimeIndex | None = None  # It records whether times have a zone.
        self.assets = np.zeros(0, _TOTALS_DTYPE)

    def add_table(
        self, asset_rows: AssetRows, times: pd.DatetimeIndex | None, table: pd.DataFrame
    ) -> None:
        """Adds the next rows to the totals.

        Args:
          asset_rows: The asset of each row.
          times: The time of each row, if the data has times.
          table: The rows of scores.csv, with `score`, `decision` and optionally `root_cause`.
        """
        decisions, scores = parse_decisions(table), table["score"].to_numpy(float)
        causes = np.full(len(table), -1)
        if "root_cause" in table:
            causes = self._signals.get_indexer(pd.Index(table["root_cause"]))
        if len(asset_rows.counts) > len(self.assets):
            self.assets = pad_to_assets(self.assets, len(asset_rows.counts))
        self._empty_times = None if times is None else times[:0]
        totals, codes = self.assets, asset_rows.codes
        nanoseconds = to_nanoseconds(times, len(codes))

        ended = self._episodes.add(asset_rows, decisions, nanoseconds, peak=scores, cause=causes)
        _add_episodes(totals, ended)
        is_alarm, is_judged = decisions == Decision.ANOMALOUS, decisions != Decision.LEARNING
        totals["rows"] += asset_rows.counts
        totals["alarms"] += np.bincount(codes[is_alarm], minlength=len(totals))
        totals["judged"] += np.bincount(codes[is_judged], minlength=len(totals))
        # Only a normal or an anomalous row changes `in_alarm`. Where an index repeats, NumPy
        # assigns the last value, which is the asset's latest.
        is_decided = decisions >= Decision.NORMAL
        totals["in_alarm"][codes[is_decided]] = is_alarm[is_decided]
        totals["last_time"][codes] = nanoseconds

    def rank_assets(self, names: Mapping[str, int]) -> pd.DataFrame:
        """Returns the table of ranking.csv.

        Args:
          names: The assets' names in the order of their numbers, such as an `AssetIndex`.

        Returns:
          One row for each asset that had data, indexed by its number. Assets that are in alarm come
          first, and then those with the highest share of alarms.
        """
        totals = self.assets.copy()
        _add_episodes(totals, self._episodes.get_latest())
        worst = totals["worst"]
        has_episode = worst["alarms"] > 0
        causes = np.array([*self._signals, ""], object)
        columns = {
            "asset": np.array([*names], object)[: len(totals)],
            "in_alarm": totals["in_alarm"],
            "alarm_share": totals["alarms"] / np.where(totals["judged"], totals["judged"], np.nan),
            **{name: totals[name] for name in ("alarms", "episodes", "judged", "rows")},
            "worst_start": self._to_times(worst["start"], worst["first_row"]).where(has_episode),
            "worst_alarms": worst["alarms"],
            "worst_score": np.where(has_episode, worst["peak"], np.nan),
            "root_cause": causes[np.where(has_episode, worst["cause"], -1)],
            "last_seen": self._to_times(totals["last_time"], totals["rows"]),
        }
        keys = ["in_alarm", "alarm_share", "alarms", "worst_score", "asset"]
        table = pd.DataFrame(columns)[totals["rows"] > 0]
        table = table.sort_values(keys, ascending=[key == "asset" for key in keys])
        table.insert(0, "rank", np.arange(1, len(table) + 1))
        return table

    def _to_times(self, nanoseconds: np.ndarray, row_numbers: np.ndarray) -> pd.Series:
        """Returns the times, or the row numbers if the data has no times."""
        if self._empty_times is None:
            return pd.Series(row_numbers, dtype="Int64")
        is_utc = self._empty_times.tz is not None
        return pd.Series(pd.to_datetime(nanoseconds, unit="ns", utc=is_utc))


def _add_episodes(totals: np.ndarray, episodes: Episodes) -> None:
    """Counts `episodes` in `totals`, and keeps each asset's longest episode as its `worst`."""
    if not len(episodes):
        return
    totals["episodes"] += np.bincount(episodes["asset"], minlength=len(totals))
    assets = np.unique(episodes["asset"])
    worst = totals["worst"][assets]
    candidates = np.concatenate([worst[worst["alarms"] > 0], episodes])
    # Of equally long episodes the one with the higher peak wins, and then the earlier one.
    keys = -candidates["first_row"], candidates["peak"], candidates["alarms"], candidates["asset"]
    candidates = candidates[np.lexsort(keys)]
    totals["worst"][assets] = candidates[np.diff(candidates["asset"], append=-1) != 0]
