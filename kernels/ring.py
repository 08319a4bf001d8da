"""A ring buffer: a first-in, first-out queue of fixed capacity, whose items carry a time stamp."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Shaped


class Ring(NamedTuple):
    """A queue of `count` items, from slot `oldest` onwards, wrapping around.

    Attributes:
      items: The slots. Those outside the queue hold stale items.
      stamps: The time of each slot's item, on the caller's clock.
      oldest: The slot of the oldest item.
      count: The number of items.
    """

    items: Shaped[Array, "capacity ..."]
    stamps: Int[Array, " capacity"]
    oldest: Int[Array, ""]
    count: Int[Array, ""]  # type: ignore[assignment]

    @property
    def capacity(self) -> int:
        """The number of slots."""
        return self.stamps.shape[-1]


def init(capacity: int, like: Shaped[Array, "..."]) -> Ring:
    """Returns an empty queue for items with the shape and dtype of `like`."""
    items = jnp.zeros((capacity, *like.shape), like.dtype)
    return Ring(items, jnp.zeros(capacity, jnp.int32), jnp.int32(0), jnp.int32(0))


def push(ring: Ring, item: Array, stamp: Int[Array, ""], keep: Bool[Array, ""]) -> Ring:
    """Returns the queue with `item` appended at time `stamp`, if `keep`. One slot must be free.

    The free slot is written either way, because a conditional write would copy the whole buffer.
    """
    slot = (ring.oldest + ring.count) % ring.capacity
    items = jax.lax.dynamic_update_index_in_dim(ring.items, item, slot, 0)
    stamps = jax.lax.dynamic_update_index_in_dim(ring.stamps, stamp, slot, 0)
    return Ring(items, stamps, ring.oldest, ring.count + keep)


def drop(ring: Ring, number: Int[Array, ""]) -> Ring:
    """Returns the queue without its `number` oldest items. A negative number restores items."""
    return ring._replace(oldest=(ring.oldest + number) % ring.capacity, count=ring.count - number)


def take(ring: Ring, places: Int[Array, "*n"]) -> Shaped[Array, "..."]:
    """Returns the items at these places in the queue, where 0 is the oldest."""
    return ring.items.at[(ring.oldest + places) % ring.capacity].get(mode="promise_in_bounds")


def grow(ring: Ring, capacity: int) -> Ring:
    """Returns the same queue with `capacity` slots, which must be no fewer than it has."""
    slots = (ring.oldest + jnp.arange(capacity)) % ring.capacity
    return Ring(ring.items[slots], ring.stamps[slots], jnp.int32(0), ring.count)
