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

Summary = TypeVar("Summary")

_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_DURATION = re.compile(rf"(\d+\.?\d*|\.\d+)\s*({'|'.join(_SECONDS)})")
_MOST_ROWS = 10_000_000


def parse_duration(duration: object) -> float:
    """Returns the seconds in a duration such as "15min", or 0 if it is none."""
    # A capital M is refused: it may mean months.
    match = _DURATION.fullmatch(str(duration).strip().replace("D", "d").replace("H", "h"))
    seconds = float(match[1]) * _SECONDS[match[2]] if match else 0.0
    return seconds if seconds >= 1e-3 else 0.0


@dataclasses.dataclass(frozen=True)
class Span:
    """So many ticks of an int32 clock, which may wrap around: only differences are used.

    Attributes:
      length: Rows, or ticks.
      ticks_per_second: None if the span counts rows.
    """

    length: int
    ticks_per_second: float | None = None

    @classmethod
    def parse(cls, name: str, value: object, fewest_rows: int = 1) -> Self:
        is_rows = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if is_rows and fewest_rows <= (rows := int(str(value))) <= _MOST_ROWS:
            return cls(rows)
        if seconds := parse_duration(value):
            finest = 1e6 if seconds < 500 else 1e3
            rate = min(finest, 10.0 ** math.floor(math.log10(2**29 / seconds)))
            return cls(round(seconds * rate), rate)
        raise InputError(
            f"{name} is {value!r}: give {fewest_rows} to {_MOST_ROWS} rows, "
            "or a duration such as 90s, 15min, 3h or 7d"
        )

    @property
    def timed(self) -> bool:
        return self.ticks_per_second is not None

    def quarter(self) -> Self:
        return dataclasses.replace(self, length=max(1, self.length // 4))

    def capacity(self, if_timed: int) -> int:
        """Slots for a queue of this span, one of them free for the next row."""
        return (if_timed if self.timed else self.length) + 1

    def ticks(self, gap: Float[Array, ""]) -> Int[Array, ""]:
        """How far a row moves the clock; never more than the span, so ages cannot overflow."""
        if self.ticks_per_second is None:
            return jnp.int32(1)
        ticks = jnp.round(jnp.nan_to_num(gap) * self.ticks_per_second)
        return jnp.minimum(jnp.clip(ticks, 0, 2**30).astype(jnp.int32), self.length)

    def is_due(
        self, queue: ring.Ring, now: Int[Array, ""], place: Int[Array, ""]
    ) -> Bool[Array, ""]:
        """Returns whether the item at `place` expires, once those before it are gone."""
        left = queue.count - place
        if not self.timed:
            return left == queue.capacity
        age = now - queue.stamps[(queue.oldest + place) % queue.capacity]
        return (left == queue.capacity) | ((left > 0) & (age >= self.length))

    def expire(
        self,
        queue: ring.Ring,
        now: Int[Array, ""],
        summary: Summary,
        subtract: Callable[[Summary, Array, Int[Array, ""]], Summary],
    ) -> tuple[ring.Ring, Summary]:
        """Drops what is too old or too many, calling `subtract(summary, item, 1)` for each."""
        if not self.timed:
            excess = (queue.count == queue.capacity).astype(jnp.int32)
            oldest = ring.take(queue, jnp.int32(0))
            return ring.drop(queue, excess), subtract(summary, oldest, excess)

        def is_due(carry: tuple[Array, Summary]) -> Array:
            return self.is_due(queue, now, carry[0])

        def drop_one(carry: tuple[Array, Summary]) -> tuple[Array, Summary]:
            return carry[0] + 1, subtract(carry[1], ring.take(queue, carry[0]), jnp.int32(1))

        dropped, summary = jax.lax.while_loop(is_due, drop_one, (jnp.int32(0), summary))
        return ring.drop(queue, dropped), summary

    def make_room(self, queue: ring.Ring, rows: int) -> ring.Ring:
        """Enlarges the queue of a duration, so that `rows` more cannot push out what is due."""
        if not self.timed or (needed := int(queue.count) + rows + 1) <= queue.capacity:
            return queue
        return ring.grow(queue, 2 * needed)

    def rounded(self, queue: ring.Ring) -> ring.Ring:
        return ring.grow(queue, 1 << (queue.capacity - 1).bit_length()) if self.timed else queue
