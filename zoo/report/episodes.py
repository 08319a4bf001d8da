"""Alarms grouped into episodes: all are counted, the most important are kept."""

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from zoo.detector import MAX_QUIET_ROWS
from zoo.report.rows import NO_CAUSE, Rows

MAX_LISTED = 50

# `cause` and `side` (1 above the limits, -1 below, 0 neither) are those of the peak's row.
EPISODE = np.dtype(
    [
        ("first_row", np.int64),
        ("last_row", np.int64),
        ("start", np.float64),
        ("end", np.float64),
        ("alarms", np.int64),
        ("peak", np.float64),
        ("cause", np.int64),
        ("side", np.int8),
    ]
)
Episodes = Shaped[np.ndarray, " episodes"]


class EpisodeLog:
    """Follows the episodes of a stream in fixed memory."""

    def __init__(self) -> None:
        self._closed_count = 0
        self._closed = np.empty(0, EPISODE)
        # The latest episode stays open, since the next chunk may continue it.
        self._open = np.empty(0, EPISODE)

    @property
    def count(self) -> int:
        return self._closed_count + len(self._open)

    def add(self, rows: Rows) -> None:
        if not rows.events["anomalous"].any():
            return
        episodes = _join(np.concatenate([self._open, _single_alarms(rows)]))
        closed, self._open = episodes[:-1], episodes[-1:]
        self._closed_count += len(closed)
        contenders = np.concatenate([self._closed, closed])
        self._closed = contenders[np.sort(_leaders(contenders))]

    def listed(self) -> Episodes:
        """The most important episodes, the most important first."""
        contenders = np.concatenate([self._closed, self._open])
        return contenders[_leaders(contenders)[:MAX_LISTED]]


def _single_alarms(rows: Rows) -> Episodes:
    at = np.flatnonzero(rows.events["anomalous"])
    cause = rows.cause[at]
    value = rows.values[cause, at]
    side = (value > rows.high[cause, at]).astype(int) - (value < rows.low[cause, at])
    alarms = np.empty(len(at), EPISODE)
    alarms["first_row"] = alarms["last_row"] = rows.number[at]
    alarms["start"] = alarms["end"] = rows.position[at]
    alarms["alarms"] = 1
    alarms["peak"] = rows.score[at]
    alarms["cause"] = cause
    alarms["side"] = np.where(cause == NO_CAUSE, 0, side)
    return alarms


def _join(parts: Episodes) -> Episodes:
    quiet_rows = parts["first_row"][1:] - parts["last_row"][:-1] - 1
    begins = np.r_[True, quiet_rows > MAX_QUIET_ROWS]
    first = np.flatnonzero(begins)
    last = np.r_[first[1:], len(parts)] - 1
    by_episode_then_peak = np.lexsort((-parts["peak"], np.cumsum(begins)))
    joined = parts[by_episode_then_peak[first]]
    joined["first_row"], joined["start"] = parts["first_row"][first], parts["start"][first]
    joined["last_row"], joined["end"] = parts["last_row"][last], parts["end"][last]
    joined["alarms"] = np.add.reduceat(parts["alarms"], first)
    return joined


def _leaders(episodes: Episodes) -> Int[np.ndarray, " leaders"]:
    """The longest and the highest in turn: a small fault that lasts matters as a spike does."""
    by_alarms, by_peak = -episodes["alarms"], -episodes["peak"]
    longest, highest = np.lexsort((by_peak, by_alarms)), np.lexsort((by_alarms, by_peak))
    return pd.unique(np.column_stack([longest, highest])[:MAX_LISTED].ravel())
