"""Groups a fleet's rows into time steps, although its assets may be polled seconds apart.

A step ends at a pause of over a minute. It must also end before any asset appears again at a later
time. It is then cut at the longest pause up to that row, which keeps the steps in phase when an
asset is missing.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Int64

from zoo.data.assets import argsort_codes
from zoo.data.nanoseconds import MINUTE
from zoo.data.table import SignalTable, concatenate_tables

_MAX_PAUSE_NANOSECONDS = MINUTE


def find_time_steps(
    ticks: Int64[np.ndarray, " rows"], assets: Int64[np.ndarray, " rows"]
) -> tuple[Int64[np.ndarray, " steps"], Int64[np.ndarray, " steps"]]:
    """Splits rows into time steps.

    Args:
      ticks: The rows' times in nanoseconds, sorted.
      assets: The number of each row's asset.

    Returns:
      The first row of each step, and the first row that cannot belong to it. The latter is
      `len(ticks)` if later rows could still change the step.
    """
    is_new_time = np.append(True, ticks[1:] != ticks[:-1])
    first_rows, time_codes = np.flatnonzero(is_new_time), np.cumsum(is_new_time) - 1
    count, pauses = len(first_rows), np.diff(ticks[is_new_time])
    order = argsort_codes(assets, assets.max())
    assets, time_codes = assets[order], time_codes[order]
    repeats = (assets[1:] == assets[:-1]) & (time_codes[1:] > time_codes[:-1])
    # For each distinct time, `limits` holds the first later one that cannot share its step.
    limits = np.full(count, count)
    np.minimum.at(limits, time_codes[:-1][repeats], time_codes[1:][repeats])
    before_pause = np.flatnonzero(pauses > _MAX_PAUSE_NANOSECONDS)
    limits[before_pause] = before_pause + 1
    limits = np.minimum.accumulate(limits[::-1])[::-1]
    starts = [0]
    while (limit := limits.item(start := starts[-1])) < count:
        is_single = limit == start + 1
        starts.append(limit if is_single else limit - int(pauses[start:limit][::-1].argmax()))
    return first_rows[starts], np.append(first_rows, len(ticks))[limits[starts]]


def rechunk_by_time_step(chunks: Iterable[SignalTable]) -> Iterator[SignalTable]:
    """Yields the same rows, with the chunks of a timed fleet cut only between time steps."""
    pending = None
    for chunk in chunks:
        if chunk.assets is None or chunk.times is None:
            yield chunk
        elif pending is None:
            pending = chunk
        else:
            if cut := _find_last_cut(pending):
                yield pending[:cut]
            pending = concatenate_tables([pending[cut:], chunk])
    if pending is not None:
        yield pending


def _find_last_cut(chunk: SignalTable) -> int:
    """Returns the last row before which the steps are the same with or without later rows."""
    assert chunk.times is not None
    if not chunk.times.is_monotonic_increasing:
        return len(chunk)
    starts, limits = find_time_steps(chunk.times.as_unit("ns").asi8, pd.factorize(chunk.assets)[0])
    # The step before a cut becomes its chunk's last, so the step before that one must be
    # complete within the chunk.
    is_safe = np.append(True, limits[:-2] < starts[2:])[: len(starts) - 1]
    return int(starts[1:][is_safe].max(initial=0))
