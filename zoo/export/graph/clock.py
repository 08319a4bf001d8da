"""Computes gaps and operating days from int32 times, by the rules of `zoo.data.operating_days`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from zoo.data.nanoseconds import DAY, SECOND
from zoo.data.operating_days import NIGHT

_DAY_SECONDS, _NIGHT_SECONDS = DAY // SECOND, NIGHT // SECOND


class Time(NamedTuple):
    """A time since 1970, or a duration.

    Attributes:
      seconds: The whole seconds. They wrap around in 2038, which affects no difference.
      nanoseconds: The fraction of a second.
    """

    seconds: Int[Array, "*n"]
    nanoseconds: Int[Array, "*n"]

    def subtract(self, earlier: "Time") -> "Time":
        """Returns the duration since `earlier`. Its `seconds` are negative if that is later."""
        carry, nanoseconds = jnp.divmod(self.nanoseconds - earlier.nanoseconds, SECOND)
        return Time(self.seconds - earlier.seconds + carry, nanoseconds)

    @property
    def total_seconds(self) -> Float[Array, "*n"]:
        """A duration in float32 seconds."""
        return self.seconds.astype(jnp.float32) + self.nanoseconds.astype(jnp.float32) / 1e9

    @property
    def is_given(self) -> Bool[Array, "*n"]:
        """Whether there is a time. A caller passes zeros for rows without one."""
        return (self.seconds != 0) | (self.nanoseconds != 0)

    @property
    def second_of_day(self) -> Int[Array, "*n"]:
        """The whole seconds since midnight."""
        return (self.seconds.view(jnp.uint32) % _DAY_SECONDS).astype(jnp.int32)

    @property
    def time_of_day(self) -> Float[Array, "*n"]:
        """The share of the day that has passed."""
        return Time(self.second_of_day, self.nanoseconds).total_seconds / _DAY_SECONDS


class Clock(NamedTuple):
    """What is carried from one sample's time to the next.

    Attributes:
      running: Whether there has been a sample.
      last: The time of the last sample.
      day_start: When the operating day began.
      last_readable: The seconds from `day_start` to the day's last readable frame, or NaN.
    """

    running: Bool[Array, ""]
    last: Time
    day_start: Time
    last_readable: Float[Array, ""]


def init_clock() -> Clock:
    """Returns the clock before the first sample."""
    zero = Time._make(np.zeros(2, np.int32))
    return Clock._make([np.False_, zero, zero, np.float32(np.nan)])


def track_gaps(clock: Clock, times: Time) -> tuple[Clock, Float[Array, " n"]]:
    """Returns the next clock, and each row's gap in seconds: NaN at first, or if time runs back."""

    def step(clock: Clock, now: Time) -> tuple[Clock, Array]:
        gap = now.subtract(clock.last)
        seconds = jnp.where(clock.running & (gap.seconds >= 0), gap.total_seconds, jnp.nan)
        return clock._replace(running=jnp.array(True), last=now), seconds

    return jax.lax.scan(step, clock, times)


def track_operating_days(
    clock: Clock, times: Time, readable: Bool[Array, " n"], round_the_clock: bool
) -> tuple[Clock, tuple[Float[Array, " n"], Float[Array, " n"]]]:
    """Places the frames of one site in their operating days.

    Args:
      clock: The clock after the previous frames.
      times: The frames' times.
      readable: Which frames the detector will see.
      round_the_clock: Whether days begin at midnight, for a camera that has no nights.

    Returns:
      The next clock, and each frame's seconds since the day's last readable frame (NaN if there
      is none) and since the day began.
    """

    def step(clock: Clock, frame: tuple[Time, Array]) -> tuple[Clock, tuple[Array, Array]]:
        now, is_readable = frame
        gap, age = now.subtract(clock.last), now.subtract(clock.day_start)
        is_long_gap = gap.seconds + (gap.nanoseconds > 0) > _NIGHT_SECONDS
        after_night = ~clock.running | is_long_gap | (age.seconds < 0)
        is_new_day = after_night | (age.seconds >= _DAY_SECONDS)
        if round_the_clock:
            start = Time(now.seconds - now.second_of_day, jnp.int32(0))
        else:
            next_day = clock.day_start._replace(seconds=clock.day_start.seconds + _DAY_SECONDS)
            start = optax.tree.where(after_night, now, next_day)
        start = optax.tree.where(is_new_day, start, clock.day_start)
        elapsed = now.subtract(start).total_seconds
        previous = jnp.where(is_new_day | (gap.seconds < 0), jnp.nan, clock.last_readable)
        clock = Clock(jnp.array(True), now, start, jnp.where(is_readable, elapsed, previous))
        return clock, (elapsed - previous, elapsed)

    return jax.lax.scan(step, clock, (times, readable))
