"""Constants for times and durations that are held as int64 nanoseconds, as pandas holds them."""

import numpy as np

NO_TIME = np.iinfo(np.int64).min
"""Stands for a missing time. It is NaT as an integer, and is less than every other time."""

SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
