"""Splits a camera's frames into operating days by their gaps, so that midnight splits no day."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float32, Int

from zoo.data.nanoseconds import DAY, HOUR, SECOND
from zoo.errors import warn

NIGHT = 5 * HOUR  # A longer gap than this starts a new day.

# For each site, the times of its last frame and of that day's start, in nanoseconds since 1970.
Clocks = Mapping[str, tuple[int, int]]


class OperatingDays(NamedTuple):
    """Where each frame lies in its operating day.

    Attributes:
      numbers: The day's number. All days of one site are numbered before those of the next.
      gaps: The seconds since the site's previous frame. NaN for the first frame of a day.
      elapsed: The seconds since the day began.
    """

    numbers: Int[np.ndarray, " n"]
    gaps: Float32[np.ndarray, " n"]
    elapsed: Float32[np.ndarray, " n"]


def is_round_the_clock(times: pd.DatetimeIndex, sites: np.ndarray) -> bool:
    """Returns whether the camera of any site ran for 24 hours without a night."""
    for site in pd.unique(sites):
        ticks = times.as_unit("ns").asi8[sites == site]
        runs = np.split(ticks, np.flatnonzero(np.diff(ticks) > NIGHT) + 1)
        if any(run[-1] - run[0] >= DAY for run in runs):
            return True
    return False


def find_operating_days(
    times: pd.DatetimeIndex, sites: np.ndarray, clocks: Clocks, round_the_clock: bool = False
) -> tuple[OperatingDays, Clocks]:
    """Assigns frames to operating days. A day begins after a night, or 24 hours after the last.

    Args:
      times: The time of each frame. A frame that is older than its predecessor causes a warning.
      sites: The site of each frame. Each site has separate days.
      clocks: The clocks after earlier frames, or {} if there were none.
      round_the_clock: Whether days begin at midnight, for a camera that has no nights.

    Returns:
      The frames' days, and the clocks after the last frame.
    """
    ticks = times.as_unit("ns").asi8
    numbers = np.zeros(len(ticks), int)
    gaps, elapsed = np.full((2, len(ticks)), np.nan, np.float32)
    clocks, day = dict(clocks), -1
    for site in pd.unique(sites):
        last, start = clocks.get(site, (None, 0))
        frames = np.flatnonzero(sites == site)
        for frame, now in zip(frames, ticks[frames].tolist(), strict=True):
            after_night = last is None or now - last > NIGHT or now < start
            is_new_day = after_night or now - start >= DAY
            if is_new_day and round_the_clock:
                start = now - now % DAY
            elif is_new_day:
                start = now if after_night else start + DAY
            elif now >= last:
                gaps[frame] = (now - last) / SECOND
            else:
                warn(f"the frame of {times[frame]} is older than the last, and has no context")
            day += is_new_day or frame == frames[0]
            numbers[frame], elapsed[frame], last = day, (now - start) / SECOND, now
        clocks[site] = (now, start)
    return OperatingDays(numbers, gaps, elapsed), clocks


def drop_unreadable(
    days: OperatingDays, sites: np.ndarray, readable: Bool[np.ndarray, " n"], last_site: str | None
) -> tuple[OperatingDays, str | None]:
    """Keeps the readable frames, with a NaN gap wherever the detector has no context for one.

    A detector holds the context of one site at a time. An unreadable frame keeps the day's clock
    running, but gives no context.

    Args:
      days: The result of `find_operating_days` for all frames.
      sites: The site of each frame.
      readable: Which frames the detector will see.
      last_site: The site whose context the detector holds now, if any.

    Returns:
      The days of the readable frames, and the site whose context the detector holds after them.
    """
    gaps = days.gaps.copy()
    for site in pd.unique(sites):
        frames = np.flatnonzero(sites == site)
        if last_site not in (None, site) and not np.isnan(gaps[frames[0]]):
            warn(f"the site {site!r} goes on without its context: watch each with its own model")
        for frame in frames:
            if np.isnan(gaps[frame]) or last_site != site:
                gaps[frame], last_site = np.nan, site if readable[frame] else None
    return OperatingDays(days.numbers[readable], gaps[readable], days.elapsed[readable]), last_site
