"""Groups a fleet's rows into time steps, though its assets may be polled seconds apart.

A step ends at a pause of over a minute. It also ends before any asset comes again at a later time,
and then at the longest pause up to there, which keeps the steps in phase when an asset is missing.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Int64

from zoo.data.table import SignalTable, concatenate_tables

_LONGEST_PAUSE = 60 * 10**9


def find_time_steps(
    ticks: Int64[np.ndarray, " rows"], assets: Int64[np.ndarray, " rows"]
) -> tuple[Int64[np.ndarray, " steps"], Int64[np.ndarray, " steps"]]:
    """Returns the first row of each time step, and the row that shows where it ends.

    Args:
      ticks: The rows' times in nanoseconds, in order.
      assets: The number of each row's asset.

    Returns:
      Two rows for each step. The second is `len(ticks)` if later rows could still change the step.
    """
    is_new = np.append(True, ticks[1:] != ticks[:-1])
    firsts, moments = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    count, pauses = len(firsts), np.diff(ticks[is_new])
    order = np.argsort(assets.astype(np.min_scalar_type(assets.max())), kind="stable")
    own, when = assets[order], moments[order]
    again = (own[1:] == own[:-1]) & (when[1:] > when[:-1])
    # The first moment that cannot share a step with each one.
    limits = np.full(count, count)
    np.minimum.at(limits, when[:-1][again], when[1:][again])
    before_pause = np.flatnonzero(pauses > _LONGEST_PAUSE)
    limits[before_pause] = before_pause + 1
    limits = np.minimum.accumulate(limits[::-1])[::-1]
    starts = [0]
    while (limit := limits.item(start := starts[-1])) < count:
        is_single = limit == start + 1
        starts.append(limit if is_single else limit - int(pauses[start:limit][::-1].argmax()))
    return firsts[starts], np.append(firsts, len(ticks))[limits[starts]]


def rechunk_by_time_step(chunks: Iterable[SignalTable]) -> Iterator[SignalTable]:
    """Yields the same rows, with a fleet's chunks cut only between time steps."""
    held = None
    for chunk in chunks:
        if chunk.assets is None or chunk.times is None:
            yield chunk
        elif held is None:
            held = chunk
        else:
            if cut := _last_cut(held):
                yield held[:cut]
            held = concatenate_tables([held[cut:], chunk])
    if held is not None:
        yield held


def _last_cut(chunk: SignalTable) -> int:
    """Returns the last row before which the steps are the same with or without later rows."""
    assert chunk.times is not None
    if not chunk.times.is_monotonic_increasing:
        return len(chunk)
    starts, limits = find_time_steps(chunk.times.as_unit("ns").asi8, pd.factorize(chunk.assets)[0])
    # The step before a cut is a chunk's last, so the one before that must end within the chunk.
    is_safe = np.append(True, limits[:-2] < starts[2:])[: len(starts) - 1]
    return int(starts[1:][is_safe].max(initial=0))
