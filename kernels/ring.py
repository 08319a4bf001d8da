"""A first-in, first-out queue of fixed capacity, whose items carry a time stamp."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Shaped


class Ring(NamedTuple):
    """`count` items, from slot `oldest` onwards, wrapping around."""

    items: Shaped[Array, "capacity ..."]
    stamps: Int[Array, " capacity"]
    oldest: Int[Array, ""]
    count: Int[Array, ""]  # type: ignore[assignment]

    @property
    def capacity(self) -> int:
        return self.stamps.shape[-1]


def empty(capacity: int, like: Shaped[Array, "..."]) -> Ring:
    items = jnp.zeros((capacity, *like.shape), like.dtype)
    return Ring(items, jnp.zeros(capacity, jnp.int32), jnp.int32(0), jnp.int32(0))


def push(
    ring: Ring, item: Shaped[Array, "..."], stamp: Int[Array, ""], keep: Bool[Array, ""]
) -> Ring:
    """Appends `item` if `keep`. One slot must be free.

    The free slot is written either way: a conditional write would copy the whole buffer.
    """
    slot = (ring.oldest + ring.count) % ring.capacity
    return Ring(
        jax.lax.dynamic_update_index_in_dim(ring.items, item, slot, 0),
        jax.lax.dynamic_update_index_in_dim(ring.stamps, stamp, slot, 0),
        ring.oldest,
        ring.count + keep,
    )


def drop(ring: Ring, number: Int[Array, ""]) -> Ring:
    """Forgets the `number` oldest items."""
    return ring._replace(oldest=(ring.oldest + number) % ring.capacity, count=ring.count - number)


def take(ring: Ring, ages: Int[Array, "*n"]) -> Shaped[Array, "..."]:
    """The items at these places in the queue, 0 being the oldest."""
    return ring.items.at[(ring.oldest + ages) % ring.capacity].get(mode="promise_in_bounds")


def grow(ring: Ring, capacity: int) -> Ring:
    """The same queue with more slots."""
    slots = (ring.oldest + jnp.arange(capacity)) % ring.capacity
    return Ring(ring.items[slots], ring.stamps[slots], jnp.int32(0), ring.count)
