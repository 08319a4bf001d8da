"""Alarm episodes: the one definition that live alarms, reports, rankings and the demo share.

The on and off delays are those of a SCADA alarm. An episode begins with the first of `Delays.on`
consecutive anomalous samples, and ends after `Delays.off` consecutive normal ones. Samples that are
`learning` or `review` count as neither. Each asset has its own episodes, and no result depends on
how the samples are split into chunks.

`AlarmStates` applies the delays, and `EpisodeTracker` adds each episode's extent and peak.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from zoo.data.assets import AssetRows, pad_to_assets
from zoo.data.nanoseconds import NO_TIME
from zoo.detector import MAX_QUIET_ROWS, Decision

Mask = Bool[np.ndarray, " rows"]
IntColumn = Int[np.ndarray, " rows"]


class Delay(NamedTuple):
    """A delay, as a number of samples or as a duration.

    Attributes:
      length: The number of samples, or of clock ticks if `ticks_per_second` is given.
      ticks_per_second: The unit of a duration. None for a number of samples.
    """

    length: int
    ticks_per_second: float | None = None


class Delays(NamedTuple):
    """How long samples must be anomalous for an episode to begin, and normal for it to end."""

    on: Delay = Delay(1)
    off: Delay = Delay(MAX_QUIET_ROWS + 1)


DEFAULT_DELAYS = Delays()

# `pending` counts the consecutive samples that disagree with `is_on`, and `pending_since` is the
# time of the first of them, in nanoseconds. Live alarms save and restore the fields by position.
_STATE_DTYPE = np.dtype([("is_on", bool), ("pending", np.int64), ("pending_since", np.int64)])

EPISODE_DTYPE = np.dtype(
    [
        ("asset", np.int64),
        ("first_row", np.int64),  # Its first anomalous row, counted within the asset from 1.
        ("last_row", np.int64),
        ("start", np.int64),  # The time of that row in nanoseconds, or NO_TIME.
        ("end", np.int64),
        ("alarms", np.int64),  # The number of anomalous rows.
        ("peak", np.float64),  # The highest score.
        ("cause", np.int64),  # The index of the root-cause signal at the peak, or -1.
        ("side", np.int8),  # 1 if that signal was above its limits, -1 if below, else 0.
        ("logged", bool),  # Whether an anomalous row lies in a logged event.
        ("confirmed", bool),  # Whether the on delay has passed.
    ]
)
Episodes = Shaped[np.ndarray, " episodes"]
"""A structured array of `EPISODE_DTYPE`."""


class AlarmSteps(NamedTuple):
    """The effect of each sample on its asset's alarm, ordered by asset and then by time.

    Only normal and anomalous samples are included, and only for assets whose alarm is active or
    that have an anomalous sample in the chunk.

    Attributes:
      rows: The sample's index in the chunk.
      is_anomalous: Whether the sample is anomalous.
      begins: Whether it is the first of an episode, provided that the on delay then passes.
      is_on: Whether the alarm is on after it.
      switched: Whether it completed a delay, and so turned the alarm on or off.
      since: The time at which its run of equal decisions began, in nanoseconds.
    """

    rows: IntColumn
    is_anomalous: Mask
    begins: Mask
    is_on: Mask
    switched: Mask
    since: IntColumn


class AlarmStates:
    """Applies the on and off delays to the alarm of every asset.

    Attributes:
      assets: One record per asset: `is_on`, `pending` and `pending_since`. It grows as new
        assets appear.
    """

    def __init__(self, delays: Delays = DEFAULT_DELAYS, assets: int = 0) -> None:
        self._delays, self.assets = delays, np.zeros(assets, _STATE_DTYPE)

    def is_active(self) -> Bool[np.ndarray, " assets"]:
        """Returns which assets' alarms are on, or waiting for the on delay."""
        return self.assets["is_on"] | (self.assets["pending"] > 0)

    def advance(self, asset_rows: AssetRows, decisions: IntColumn, times: IntColumn) -> AlarmSteps:
        """Updates the alarms with the next chunk of samples.

        Args:
          asset_rows: The asset of each sample.
          decisions: The `Decision` of each sample.
          times: The time of each sample, from `to_nanoseconds`.

        Returns:
          What each sample did to its asset's alarm.
        """
        if len(asset_rows.counts) > len(self.assets):
            self.assets = pad_to_assets(self.assets, len(asset_rows.counts))
        states, active = self.assets, self.is_active()
        active[asset_rows.codes[decisions == Decision.ANOMALOUS]] = True
        is_relevant = active[asset_rows.codes] & (decisions >= Decision.NORMAL)
        rows = asset_rows.order[is_relevant[asset_rows.order]]
        assets, times = asset_rows.codes[rows], times[rows]
        is_anomalous, before = decisions[rows] == Decision.ANOMALOUS, states[assets]

        # Measure each run of equal decisions. An asset's first run may continue the last chunk's.
        is_first = np.diff(assets, prepend=-1) != 0
        run_start = find_last_true(is_first | (is_anomalous != np.roll(is_anomalous, 1)))
        was_pending = (before["pending"] > 0) & (is_anomalous != before["is_on"])
        continues = is_first[run_start] & was_pending
        length = np.arange(len(rows)) - run_start + 1 + np.where(continues, before["pending"], 0)
        has_since = continues & (before["pending_since"] != NO_TIME)
        since = np.where(has_since, before["pending_since"], times[run_start])

        on, off = (_has_passed(delay, length, times - since) for delay in self._delays)
        passed = np.where(is_anomalous, on, off)
        is_on = np.where(passed, is_anomalous, before["is_on"])[find_last_true(passed | is_first)]
        was_on = np.where(is_first, before["is_on"], np.roll(is_on, 1))

        # Where an index repeats, NumPy assigns the last value, which is the asset's latest.
        states["is_on"][assets] = is_on
        states["pending"][assets] = np.where(is_anomalous != is_on, length, 0)
        states["pending_since"][assets[is_anomalous != was_on]] = since[is_anomalous != was_on]
        begins = is_anomalous & ~was_on & (length == 1)
        return AlarmSteps(rows, is_anomalous, begins, is_on, is_on != was_on, since)


def _has_passed(delay: Delay, samples: IntColumn, nanoseconds: IntColumn) -> Mask:
    if delay.ticks_per_second:
        return nanoseconds >= round(delay.length / delay.ticks_per_second * 1e9)
    return samples >= delay.length


class EpisodeTracker:
    """Finds the episodes of every asset, chunk by chunk, and stores only the latest of each.

    Attributes:
      rows: The number of samples so far, per asset.
    """

    def __init__(self, delays: Delays = DEFAULT_DELAYS) -> None:
        self._states = AlarmStates(delays)
        self._latest = np.zeros(0, EPISODE_DTYPE)
        self.rows = np.zeros(0, np.int64)

    def add(
        self,
        asset_rows: AssetRows,
        decisions: IntColumn,
        times: IntColumn,
        **fields: np.ndarray,
    ) -> Episodes:
        """Updates the episodes with the next chunk of samples.

        Args:
          asset_rows: The asset of each sample.
          decisions: The `Decision` of each sample.
          times: The time of each sample, from `to_nanoseconds`.
          **fields: Per-sample values for any of the fields `peak` (pass the scores), `cause`,
            `side` and `logged`. Fields that are not given stay zero.

        Returns:
          The episodes that are now final, because a later one of the same asset has begun.
        """
        if len(asset_rows.counts) > len(self.rows):
            self.rows = pad_to_assets(self.rows, len(asset_rows.counts))
            self._latest = pad_to_assets(self._latest, len(asset_rows.counts))
        steps = self._states.advance(asset_rows, decisions, times)
        rows = steps.rows[steps.is_anomalous]
        alarms = np.zeros(len(rows), EPISODE_DTYPE)
        alarms["asset"] = assets = asset_rows.codes[rows]
        alarms["first_row"] = alarms["last_row"] = self.rows[assets] + asset_rows.ranks[rows] + 1
        alarms["start"] = alarms["end"] = times[rows]
        alarms["alarms"], alarms["confirmed"] = 1, steps.is_on[steps.is_anomalous]
        for name, values in fields.items():
            alarms[name] = values[rows]
        self.rows += asset_rows.counts
        if not len(rows):
            return alarms

        # Each anomalous row is an episode of one row, merged with those before it that it extends.
        earlier = self._latest[np.unique(assets)]
        earlier = earlier[earlier["alarms"] > 0]
        parts = np.concatenate([earlier, alarms])
        begins = np.r_[np.ones(len(earlier), bool), steps.begins[steps.is_anomalous]]
        order = np.argsort(parts["asset"], kind="stable")
        episodes = _merge_episodes(parts[order], begins[order])
        is_latest = np.diff(episodes["asset"], append=-1) != 0
        self._latest[episodes["asset"][is_latest]] = episodes[is_latest]
        return episodes[~is_latest & episodes["confirmed"]]

    def get_latest(self) -> Episodes:
        """Returns each asset's latest episode, which `add` has not returned as it may yet grow."""
        return self._latest[self._latest["confirmed"]]


def _merge_episodes(parts: Episodes, begins: Mask) -> Episodes:
    first = np.flatnonzero(begins)
    last = np.r_[first[1:], len(parts)] - 1
    merged = parts[argmax_per_run(parts["peak"], begins)]
    merged["first_row"], merged["start"] = parts["first_row"][first], parts["start"][first]
    merged["last_row"], merged["end"] = parts["last_row"][last], parts["end"][last]
    merged["alarms"] = np.add.reduceat(parts["alarms"], first)
    for name in ("logged", "confirmed"):
        merged[name] = np.logical_or.reduceat(parts[name], first)
    return merged


def find_episodes(decisions: IntColumn) -> Episodes:
    """Returns all episodes in one asset's whole series of `Decision`s, with the default delays."""
    tracker, rows = EpisodeTracker(), len(decisions)
    ended = tracker.add(group_as_one_asset(rows), decisions, to_nanoseconds(None, rows))
    return np.concatenate([ended, tracker.get_latest()])


def select_longest_and_highest(
    lengths: npt.ArrayLike, peaks: npt.ArrayLike, count: int
) -> Int[np.ndarray, " selected"]:
    """Selects the longest and the highest episodes, alternating between the two rankings.

    A small fault that lasts matters as much as a spike does. Ties go to the lower index.

    Args:
      lengths: The length of each episode.
      peaks: The highest score of each episode.
      count: How many episodes to take from each ranking.

    Returns:
      The indices of the longest, the highest, the second longest and so on, without repeats.

    Example:
      >>> select_longest_and_highest([1, 9, 5, 2], [8.0, 1.0, 7.0, 2.0], count=2).tolist()
      [1, 0, 2]
    """
    shorter, lower = -np.asarray(lengths), -np.asarray(peaks)
    longest, highest = np.lexsort((lower, shorter)), np.lexsort((shorter, lower))
    return pd.unique(np.column_stack([longest, highest])[:count].ravel())


def parse_decisions(table: pd.DataFrame) -> IntColumn:
    """Returns the `Decision` codes of the `decision` column of a table of scores."""
    codes, names = pd.factorize(table["decision"])
    return np.array([Decision[name.upper()] for name in names], np.int8)[codes]


def to_nanoseconds(times: pd.DatetimeIndex | None, rows: int) -> IntColumn:
    """Returns `times` as nanoseconds since 1970, or `rows` copies of NO_TIME if it is None."""
    return np.full(rows, NO_TIME) if times is None else times.as_unit("ns").asi8


def group_as_one_asset(rows: int) -> AssetRows:
    """Returns the grouping of `rows` samples that all belong to one asset."""
    return AssetRows.from_codes(np.zeros(rows, np.int64), 1)


def find_last_true(mask: Mask) -> IntColumn:
    """Returns, for each index, that of the last True at or before it, or 0 if there is none."""
    return np.maximum.accumulate(np.where(mask, np.arange(len(mask)), 0))


def argmax_per_run(values: Shaped[np.ndarray, " rows"], begins: Mask) -> Int[np.ndarray, " runs"]:
    """Returns the index of the first highest value of each run. `begins` marks where runs start."""
    return np.lexsort((-values, np.cumsum(begins)))[begins]
