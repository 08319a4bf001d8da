"""Measures of alarms, row by row and with no point adjustment."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zoo.utils.files import JsonDict

Mask = Bool[np.ndarray, " rows"]
Window = JsonDict  # It has a `start` and an `end`, which are both inside it.

EPISODE_GAP = 6  # rows


def mark_windows(
    times: pd.DatetimeIndex, windows: Iterable[Window], margin: pd.Timedelta | None = None
) -> Mask:
    """Returns which times lie in one of the windows, or within `margin` after it."""
    marked = np.zeros(len(times), bool)
    for window in windows:
        end = pd.Timestamp(window["end"]) + (margin or pd.Timedelta(0))
        marked |= (times >= pd.Timestamp(window["start"])) & (times <= end)
    return marked


def mark_alarms(verdicts: pd.DataFrame) -> Mask:
    """Returns which rows are anomalous. A row that is `review` or `learning` is no alarm."""
    return (verdicts["decision"] == "anomalous").to_numpy()


def percent(part: float, whole: float) -> float:
    """Returns `part` as a percentage of `whole`, or NaN if that is 0."""
    return 100 * part / whole if whole else np.nan


def count_episodes(alarms: Mask) -> int:
    """Returns the number of groups of alarms that lie over `EPISODE_GAP` rows apart.

    The scorecard counts so, by position alone, to treat detectors that give no `review` alike.
    """
    rows = np.flatnonzero(alarms)
    return int(len(rows) and 1 + np.sum(np.diff(rows) > EPISODE_GAP))


def compute_f1(alarms: Mask, faulty: Mask) -> float:
    """Returns the harmonic mean of precision and recall."""
    return float(2 * np.sum(alarms & faulty) / (alarms.sum() + faulty.sum()))


def compute_s(alarms: Mask, faulty: Mask) -> float:
    """Returns BATADAL's S: the mean of a score for time to detection and of balanced accuracy.

    The first is 1 less the mean over attacks of the delay as a share of the attack's length, which
    is 1 for a missed attack. Always alarming has 0.75, and never alarming 0.25.
    """
    bounds = np.flatnonzero(np.diff(faulty, prepend=False, append=False)).reshape(-1, 2)
    attacks = [alarms[start:stop] for start, stop in bounds]
    delay = np.mean([attack.argmax() / len(attack) if attack.any() else 1 for attack in attacks])
    accuracy = (alarms[faulty].mean() + 1 - alarms[~faulty].mean()) / 2
    return float((1 - delay + accuracy) / 2)


def match_false_alarms(scores: Float[np.ndarray, " rows"], healthy: Mask, count: int) -> Mask:
    """Returns the alarms of the lowest threshold that at most `count` healthy rows exceed."""
    descending = np.append(np.sort(scores[healthy])[::-1], -np.inf)
    return scores > descending[count]
