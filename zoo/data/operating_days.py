"""Operating days, found from the gaps between frames, so that no midnight cuts one in two."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float32, Int

from zoo.errors import warn

SECOND = 10**9
NIGHT = 5 * 3600 * SECOND
DAY = 86_400 * SECOND

Clocks = Mapping[str, tuple[int, int]]
"""For each site, the times of its last frame and of that day's start, in nanoseconds."""


class Days(NamedTuple):
    """For each frame: its day, counted site after site, and seconds. A day's first gap is NaN."""

    numbers: Int[np.ndarray, " n"]
    gaps: Float32[np.ndarray, " n"]
    elapsed: Float32[np.ndarray, " n"]


def never_rests(times: pd.DatetimeIndex, sites: np.ndarray) -> bool:
    """Whether some camera ran for 24 hours without a night."""
    for site in pd.unique(sites):
        ticks = times.as_unit("ns").asi8[sites == site]
        stretches = np.split(ticks, np.flatnonzero(np.diff(ticks) > NIGHT) + 1)
        if any(stretch[-1] - stretch[0] >= DAY for stretch in stretches):
            return True
    return False


def find_operating_days(
    times: pd.DatetimeIndex, sites: np.ndarray, clocks: Clocks, round_the_clock: bool = False
) -> tuple[Days, Clocks]:
    """The frames' days, and the clocks after the last.

    A day begins after a night, or 24 hours after the one before. A camera that runs
    `round_the_clock` has no nights to go by, so its days count from midnight.
    """
    ticks = times.as_unit("ns").asi8
    numbers = np.zeros(len(ticks), int)
    gaps, elapsed = np.full((2, len(ticks)), np.nan, np.float32)
    clocks, day = dict(clocks), -1
    for site in pd.unique(sites):
        last, start = clocks.get(site, (None, 0))
        places = np.flatnonzero(sites == site)
        for place, now in zip(places, ticks[places].tolist(), strict=True):
            rested = last is None or now - last > NIGHT or now < start
            begins = rested or now - start >= DAY
            if begins and round_the_clock:
                start = now - now % DAY
            elif begins:
                start = now if rested else start + DAY
            elif now >= last:
                gaps[place] = (now - last) / SECOND
            else:
                warn(f"the frame of {times[place]} is older than the last, and has no context")
            day += begins or place == places[0]
            numbers[place], elapsed[place], last = day, (now - start) / SECOND, now
        clocks[site] = (now, start)
    return Days(numbers, gaps, elapsed), clocks


def of_readable(
    days: Days, sites: np.ndarray, readable: Bool[np.ndarray, " n"], remembered: str | None
) -> tuple[Days, str | None]:
    """The days of the frames that a detector will see, and whose context it will then hold.

    It holds one site's: now that of `remembered`. An unreadable frame keeps the clock running,
    but is no context.
    """
    gaps = days.gaps.copy()
    for site in pd.unique(sites):
        places = np.flatnonzero(sites == site)
        if remembered not in (None, site) and not np.isnan(gaps[places[0]]):
            warn(f"the site {site!r} goes on without its context: watch each with its own model")
        for place in places:
            if np.isnan(gaps[place]) or remembered != site:
                gaps[place], remembered = np.nan, site if readable[place] else None
    return Days(days.numbers[readable], gaps[readable], days.elapsed[readable]), remembered
