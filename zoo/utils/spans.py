"""Lengths given as rows or as durations, and the queues that they bound."""

import dataclasses
import math
import numbers
import re
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from kernels import ring
from zoo.errors import InputError

TotalT = TypeVar("TotalT")

_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_DURATION = re.compile(rf"(\d+\.?\d*|\.\d+)\s*({'|'.join(_SECONDS)})")
_MAX_ROWS = 10_000_000


def parse_duration(duration: object) -> float:
    """Returns the seconds in a duration such as "15min", or 0 if it is invalid or under 1ms."""
    # A capital M is refused, because it may mean months.
    match = _DURATION.fullmatch(str(duration).strip().replace("D", "d").replace("H", "h"))
    seconds = float(match[1]) * _SECONDS[match[2]] if match else 0.0
    return seconds if seconds >= 1e-3 else 0.0


@dataclasses.dataclass(frozen=True)
class Span:
    """A number of rows or a duration, in ticks of an int32 clock.

    The clock may wrap around, since only differences between its readings are used.

    Attributes:
      length: The number of ticks. In a span of rows, each row is one tick.
      ticks_per_second: The clock's rate, or None if the span counts rows.
    """

    length: int
    ticks_per_second: float | None = None

    @classmethod
    def parse(cls, name: str, value: object, min_rows: int = 1) -> Self:
        """Parses a whole number of rows, or a duration such as "7d".

        Args:
          name: The setting or flag that the value was given for, for the error message.
          value: What the user gave.
          min_rows: The smallest number of rows that is accepted.

        Raises:
          InputError: The value is neither a duration nor a number of rows within range.
        """
        is_rows = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if is_rows and min_rows <= (rows := int(str(value))) <= _MAX_ROWS:
            return cls(rows)
        if seconds := parse_duration(value):
            max_rate = 1e6 if seconds < 500 else 1e3
            rate = min(max_rate, 10.0 ** math.floor(math.log10(2**29 / seconds)))
            return cls(round(seconds * rate), rate)
        raise InputError(
            f"{name} is {value!r}: give {min_rows} to {_MAX_ROWS} rows, "
            "or a duration such as 90s, 15min, 3h or 7d"
        )

    @property
    def timed(self) -> bool:
        """Whether the span is a duration."""
        return self.ticks_per_second is not None

    def make_queue(self, capacity: int, like: Array) -> ring.Ring:
        """Returns an empty queue for this span, with a spare slot for the next item.

        Args:
          capacity: The number of items that a duration has room for. A span of rows ignores it.
          like: An array with the shape and dtype of an item.
        """
        return ring.init((capacity if self.timed else self.length) + 1, like)

    def count_ticks(self, gap: Float[Array, ""]) -> Int[Array, ""]:
        """Returns how far a row moves the clock, given the seconds since the row before.

        The result is at most `length`, so that ages cannot overflow. A NaN gap counts as 0.
        """
        if self.ticks_per_second is None:
            return jnp.int32(1)
        ticks = jnp.round(jnp.nan_to_num(gap) * self.ticks_per_second)
        return jnp.minimum(jnp.clip(ticks, 0, 2**30).astype(jnp.int32), self.length)

    def is_expired(self, queue: ring.Ring, now: Int[Array, ""], place: Array) -> Bool[Array, ""]:
        """Returns whether the item at `place` must leave, once those before it have left."""
        remaining = queue.count - place
        if not self.timed:
            return remaining == queue.capacity
        age = now - queue.stamps[(queue.oldest + place) % queue.capacity]
        return (remaining == queue.capacity) | ((remaining > 0) & (age >= self.length))

    def expire(
        self,
        queue: ring.Ring,
        now: Int[Array, ""],
        total: TotalT,
        subtract: Callable[[TotalT, Array, Int[Array, ""]], TotalT],
    ) -> tuple[ring.Ring, TotalT]:
        """Drops the items that are too old, and frees a slot for the next item.

        Args:
          queue: A queue from `make_queue`.
          now: The clock's reading, in ticks.
          total: A running statistic of the items in the queue.
          subtract: `subtract(total, item, n)` removes an item from the statistic if n is 1. It
            must do nothing if n is 0.

        Returns:
          The queue and the statistic without the dropped items.
        """
        if not self.timed:
            excess = (queue.count == queue.capacity).astype(jnp.int32)
            return ring.drop(queue, excess), subtract(total, ring.take(queue, jnp.int32(0)), excess)

        def drop_one(carry: tuple[Array, TotalT]) -> tuple[Array, TotalT]:
            return carry[0] + 1, subtract(carry[1], ring.take(queue, carry[0]), jnp.int32(1))

        dropped, total = jax.lax.while_loop(
            lambda carry: self.is_expired(queue, now, carry[0]), drop_one, (jnp.int32(0), total)
        )
        return ring.drop(queue, dropped), total

    def make_room(self, queue: ring.Ring, rows: int) -> ring.Ring:
        """Enlarges a duration's queue, so that `rows` more items push none out before its time."""
        if not self.timed or (needed := int(queue.count) + rows + 1) <= queue.capacity:
            return queue
        return ring.grow(queue, 2 * needed)

    def round_capacity(self, queue: ring.Ring) -> ring.Ring:
        """Enlarges a duration's queue to a power of two slots."""
        return ring.grow(queue, 1 << (queue.capacity - 1).bit_length()) if self.timed else queue
