"""Gaps and operating days from clock times in whole numbers, by the rules of `zoo.data.operating_days`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zoo.data import operating_days

_DAY, _NIGHT = (
    operating_days.DAY // operating_days.SECOND,
    operating_days.NIGHT // operating_days.SECOND,
)


class Time(NamedTuple):
    """Seconds since 1970 wrap around in 2038, which changes no difference."""

    seconds: Int[Array, "*n"]
    nanoseconds: Int[Array, "*n"]

    def since(self, earlier: "Time") -> "Time":
        carry, nanoseconds = jnp.divmod(
            self.nanoseconds - earlier.nanoseconds, operating_days.SECOND
        )
        return Time(self.seconds - earlier.seconds + carry, nanoseconds)

    def as_float(self) -> Float[Array, "*n"]:
        return self.seconds.astype(jnp.float32) + self.nanoseconds.astype(jnp.float32) / 1e9

    def is_given(self) -> Bool[Array, "*n"]:
        """Zeros stand for rows without times."""
        return (self.seconds != 0) | (self.nanoseconds != 0)

    def second_of_day(self) -> Int[Array, "*n"]:
        return (self.seconds.view(jnp.uint32) % _DAY).astype(jnp.int32)

    def share_of_day(self) -> Float[Array, "*n"]:
        return Time(self.second_of_day(), self.nanoseconds).as_float() / _DAY


class Clock(NamedTuple):
    running: Bool[Array, ""]
    last: Time
    day_began: Time
    last_readable: Float[Array, ""]  # seconds into this day, or NaN


def stopped() -> Clock:
    zero: Any = np.int32(0)
    parts: list = [np.False_, Time(zero, zero), Time(zero, zero), np.float32(np.nan)]
    return Clock(*parts)


def gaps(clock: Clock, times: Time) -> tuple[Clock, Float[Array, " n"]]:
    """Seconds since the row before; NaN for the first, and where time runs backwards."""

    def tick(clock: Clock, now: Time) -> tuple[Clock, Array]:
        gap = now.since(clock.last)
        known = clock.running & (gap.seconds >= 0)
        following = clock._replace(running=jnp.array(True), last=now)
        return following, jnp.where(known, gap.as_float(), jnp.nan)

    return jax.lax.scan(tick, clock, times)


def track_operating_days(
    clock: Clock, times: Time, readable: Bool[Array, " n"], round_the_clock: bool
) -> tuple[Clock, tuple[Float[Array, " n"], Float[Array, " n"]]]:
    """Each frame's seconds since the day's last readable one, and since the day began."""

    def tick(clock: Clock, frame: tuple[Time, Array]) -> tuple[Clock, tuple[Array, Array]]:
        now, is_readable = frame
        pause, age = now.since(clock.last), now.since(clock.day_began)
        night = pause.seconds + (pause.nanoseconds > 0) > _NIGHT
        rested = ~clock.running | night | (age.seconds < 0)
        begins = rested | (age.seconds >= _DAY)
        if round_the_clock:
            dawn = Time(now.seconds - now.second_of_day(), jnp.int32(0))
        else:
            a_day_on = clock.day_began._replace(seconds=clock.day_began.seconds + _DAY)
            dawn = _either(rested, now, a_day_on)
        began = _either(begins, dawn, clock.day_began)
        elapsed = now.since(began).as_float()
        before = jnp.where(begins | (pause.seconds < 0), jnp.nan, clock.last_readable)
        following = Clock(jnp.array(True), now, began, jnp.where(is_readable, elapsed, before))
        return following, (elapsed - before, elapsed)

    return jax.lax.scan(tick, clock, (times, readable))


def _either(condition: Array, first: Time, second: Time) -> Time:
    return Time(*(jnp.where(condition, *pair) for pair in zip(first, second, strict=True)))
