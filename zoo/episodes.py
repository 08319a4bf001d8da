"""Alarm episodes: the one definition that live alarms, reports, rankings and the demo share.

An episode begins with the first of `Delays.on` anomalous samples in a row, and is over after
`Delays.off` normal samples in a row. Samples that are `learning` or `review` count as neither.
Each asset has its own episodes, and nothing here depends on how samples are split into chunks.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from zoo.data.assets import AssetRows, pad_to_assets
from zoo.detector import MAX_QUIET_ROWS, Decision

NO_TIME = np.iinfo(np.int64).min


class Delay(NamedTuple):
    """A number of samples, or a duration of `length` ticks if `ticks_per_second` is given."""

    length: int
    ticks_per_second: float | None = None


class Delays(NamedTuple):
    """How long samples must be anomalous for an episode to begin, and normal for it to end."""

    on: Delay = Delay(1)
    off: Delay = Delay(MAX_QUIET_ROWS + 1)


DEFAULT_DELAYS = Delays()

# `against` counts the samples in a row that speak for the other state, the first at
# `against_since`, in nanoseconds.
_STATE = np.dtype([("is_on", bool), ("against", np.int64), ("against_since", np.int64)])

EPISODE_DTYPE = np.dtype(
    [
        ("asset", np.int64),
        ("first_row", np.int64),  # of its first alarm, counted within the asset from 1
        ("last_row", np.int64),
        ("start", np.int64),  # the time of its first alarm in nanoseconds, or NO_TIME
        ("end", np.int64),
        ("alarms", np.int64),
        ("peak", np.float64),  # the highest score
        ("cause", np.int64),  # the signal blamed at the peak, or -1
        ("side", np.int8),  # of that signal: 1 above its limits, -1 below, 0 neither
        ("logged", bool),  # one of its alarms lies in a logged event
        ("confirmed", bool),  # the on delay has passed
    ]
)
Episodes = Shaped[np.ndarray, " episodes"]


class AlarmSteps(NamedTuple):
    """What the judged samples of a chunk did to their assets' alarms, asset by asset.

    Attributes:
      rows: Each sample's place in the chunk. Assets to which nothing happens are left out.
      is_anomalous: The sample is anomalous.
      begins: It is the first of an episode, provided that the on delay then passes.
      is_on: The alarm is on after it.
      switched: It met a delay, and turned the alarm on or off.
      since: The time at which its run of like decisions began, in nanoseconds.
    """

    rows: Int[np.ndarray, " samples"]
    is_anomalous: Bool[np.ndarray, " samples"]
    begins: Bool[np.ndarray, " samples"]
    is_on: Bool[np.ndarray, " samples"]
    switched: Bool[np.ndarray, " samples"]
    since: Int[np.ndarray, " samples"]


class AlarmStates:
    """Whether each asset's alarm is on, and how far it has come towards switching."""

    def __init__(self, delays: Delays = DEFAULT_DELAYS, assets: int = 0) -> None:
        self._delays, self.assets = delays, np.zeros(assets, _STATE)

    def is_active(self) -> Bool[np.ndarray, " assets"]:
        """Returns which assets' alarms are on, or waiting for the on delay."""
        return self.assets["is_on"] | (self.assets["against"] > 0)

    def advance(
        self, turns: AssetRows, decisions: Int[np.ndarray, " rows"], ticks: Int[np.ndarray, " rows"]
    ) -> AlarmSteps:
        """Takes the next samples' assets, their `Decision` and their `to_nanoseconds`."""
        if len(turns.counts) > len(self.assets):
            self.assets = pad_to_assets(self.assets, len(turns.counts))
        states, active = self.assets, self.is_active()
        active[turns.codes[decisions == Decision.ANOMALOUS]] = True
        rows = turns.order[(active[turns.codes] & (decisions >= Decision.NORMAL))[turns.order]]
        assets, ticks = turns.codes[rows], ticks[rows]
        is_anomalous, before = decisions[rows] == Decision.ANOMALOUS, states[assets]

        is_first = np.diff(assets, prepend=-1) != 0
        run_start = find_last_true(is_first | (is_anomalous != np.roll(is_anomalous, 1)))
        continues = (
            is_first[run_start] & (is_anomalous != before["is_on"]) & (before["against"] > 0)
        )
        length = np.arange(len(rows)) - run_start + 1 + np.where(continues, before["against"], 0)
        has_since = continues & (before["against_since"] != NO_TIME)
        since = np.where(has_since, before["against_since"], ticks[run_start])

        on, off = (_has_passed(delay, length, ticks - since) for delay in self._delays)
        passed = np.where(is_anomalous, on, off)
        is_on = np.where(passed, is_anomalous, before["is_on"])[find_last_true(passed | is_first)]
        was_on = np.where(is_first, before["is_on"], np.roll(is_on, 1))

        # Where an index repeats, NumPy assigns the last value, which is the asset's latest.
        states["is_on"][assets] = is_on
        states["against"][assets] = np.where(is_anomalous != is_on, length, 0)
        states["against_since"][assets[is_anomalous != was_on]] = since[is_anomalous != was_on]
        begins = is_anomalous & ~was_on & (length == 1)
        return AlarmSteps(rows, is_anomalous, begins, is_on, is_on != was_on, since)


def _has_passed(
    delay: Delay, samples: Int[np.ndarray, " samples"], nanoseconds: Int[np.ndarray, " samples"]
) -> Bool[np.ndarray, " samples"]:
    if delay.ticks_per_second:
        return nanoseconds >= round(delay.length / delay.ticks_per_second * 1e9)
    return samples >= delay.length


class EpisodeTracker:
    """Follows the episodes of every asset, and keeps only the latest of each.

    Attributes:
      rows: How many samples each asset has had.
    """

    def __init__(self, delays: Delays = DEFAULT_DELAYS) -> None:
        self._states = AlarmStates(delays)
        self._latest = np.zeros(0, EPISODE_DTYPE)
        self.rows = np.zeros(0, np.int64)

    def add(
        self,
        turns: AssetRows,
        decisions: Int[np.ndarray, " rows"],
        ticks: Int[np.ndarray, " rows"],
        **fields: np.ndarray,
    ) -> Episodes:
        """Takes the next samples, and returns the episodes that a later one has now followed.

        Args:
          turns: Each sample's asset.
          decisions: Each sample's `Decision`.
          ticks: Each sample's time, from `to_nanoseconds`.
          **fields: Each sample's `peak` (its score), `cause`, `side` or `logged`, where wanted.
        """
        if len(turns.counts) > len(self.rows):
            self.rows = pad_to_assets(self.rows, len(turns.counts))
            self._latest = pad_to_assets(self._latest, len(turns.counts))
        steps = self._states.advance(turns, decisions, ticks)
        rows = steps.rows[steps.is_anomalous]
        alarms = np.zeros(len(rows), EPISODE_DTYPE)
        alarms["asset"] = assets = turns.codes[rows]
        alarms["first_row"] = alarms["last_row"] = self.rows[assets] + turns.ranks[rows] + 1
        alarms["start"] = alarms["end"] = ticks[rows]
        alarms["alarms"], alarms["confirmed"] = 1, steps.is_on[steps.is_anomalous]
        for name, values in fields.items():
            alarms[name] = values[rows]
        self.rows += turns.counts
        if not len(rows):
            return alarms

        earlier = self._latest[np.unique(assets)]
        earlier = earlier[earlier["alarms"] > 0]
        parts = np.concatenate([earlier, alarms])
        begins = np.r_[np.ones(len(earlier), bool), steps.begins[steps.is_anomalous]]
        order = np.argsort(parts["asset"], kind="stable")
        episodes = _join(parts[order], begins[order])
        is_latest = np.diff(episodes["asset"], append=-1) != 0
        self._latest[episodes["asset"][is_latest]] = episodes[is_latest]
        return episodes[~is_latest & episodes["confirmed"]]

    def get_latest(self) -> Episodes:
        """Returns the episodes that `add` has not returned, at most one of each asset."""
        return self._latest[self._latest["confirmed"]]


def _join(parts: Episodes, begins: Bool[np.ndarray, " episodes"]) -> Episodes:
    first = np.flatnonzero(begins)
    last = np.r_[first[1:], len(parts)] - 1
    joined = parts[np.lexsort((-parts["peak"], np.cumsum(begins)))[first]]
    joined["first_row"], joined["start"] = parts["first_row"][first], parts["start"][first]
    joined["last_row"], joined["end"] = parts["last_row"][last], parts["end"][last]
    joined["alarms"] = np.add.reduceat(parts["alarms"], first)
    for name in ("logged", "confirmed"):
        joined[name] = np.logical_or.reduceat(parts[name], first)
    return joined


def find_episodes(decisions: Int[np.ndarray, " rows"]) -> Episodes:
    """Returns all episodes in one asset's whole series of `Decision`s, with the default delays."""
    tracker, rows = EpisodeTracker(), len(decisions)
    ended = tracker.add(one_asset(rows), decisions, to_nanoseconds(None, rows))
    return np.concatenate([ended, tracker.get_latest()])


def select_longest_and_highest(
    lengths: npt.ArrayLike, peaks: Float[np.ndarray, " episodes"] | list[float], count: int
) -> Int[np.ndarray, " chosen"]:
    """Returns the places of the `count` longest and the `count` highest episodes, in turn.

    A small fault that lasts matters as much as a spike does. Ties go to the earlier place.
    """
    shorter, lower = -np.asarray(lengths), -np.asarray(peaks)
    longest, highest = np.lexsort((lower, shorter)), np.lexsort((shorter, lower))
    return pd.unique(np.column_stack([longest, highest])[:count].ravel())


def parse_decisions(table: pd.DataFrame) -> Int[np.ndarray, " rows"]:
    """Returns the `Decision` of each row of a table of scores."""
    codes, names = pd.factorize(table["decision"])
    return np.array([Decision[name.upper()] for name in names], np.int8)[codes]


def to_nanoseconds(times: pd.DatetimeIndex | None, rows: int) -> Int[np.ndarray, " rows"]:
    """Returns nanoseconds since 1970, or NO_TIME for each row if there are no times."""
    return np.full(rows, NO_TIME) if times is None else times.as_unit("ns").asi8


def one_asset(rows: int) -> AssetRows:
    """Returns the assets of rows that all belong to the same one."""
    return AssetRows.from_codes(np.zeros(rows, np.int64), 1)


def find_last_true(marks: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Returns the place of the last True at or before each place, or 0 if there is none."""
    return np.maximum.accumulate(np.where(marks, np.arange(len(marks)), 0))
