"""Operating days, found from the gaps between frames and not from any midnight."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float32, Int

NIGHT_SECONDS = 5 * 3600
_SECOND = 10**9
_DAY = 86_400 * _SECOND

Clocks = Mapping[str, tuple[int, int]]
"""For each site, the times of its last frame and of that day's first, in nanoseconds."""


def operating_days(
    times: pd.DatetimeIndex, sites: np.ndarray, clocks: Clocks
) -> tuple[Int[np.ndarray, " n"], Float32[np.ndarray, " n"], Float32[np.ndarray, " n"], Clocks]:
    """Each frame's day, gap and seconds since its day began, and the clocks after the last.

    A day begins after a night, or 24 hours after the one before if the camera never rests. Its
    first gap is NaN. Days are numbered from 0, site after site.
    """
    ticks = times.as_unit("ns").asi8
    days = np.zeros(len(ticks), int)
    gaps, elapsed = np.full((2, len(ticks)), np.nan, np.float32)
    clocks, day = dict(clocks), -1
    for site in pd.unique(sites):
        last, start = clocks.get(site, (None, 0))
        places = np.flatnonzero(sites == site)
        for place, now in zip(places, ticks[places].tolist(), strict=True):
            rested = last is None or not 0 <= now - last <= NIGHT_SECONDS * _SECOND
            begins = rested or now - start >= _DAY
            if begins:
                start = now if rested else start + _DAY
            else:
                gaps[place] = (now - last) / _SECOND
            day += begins or place == places[0]
            days[place], elapsed[place], last = day, (now - start) / _SECOND, now
        clocks[site] = (now, start)
    return days, gaps, elapsed, clocks
