"""Cutting the overhead of many small operations on CPUs.

XLA's CPU runtime dispatches each fused operation by itself, often to another thread, and JAX
handles each argument by itself. With small arrays both cost more than the arithmetic.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int

_SMALL = 1024  # elements


def can_fuse() -> bool:
    """`jit_as_one_kernel` rests on an undocumented attribute, so only where that has been tested."""
    return jax.default_backend() == "cpu" and jax.__version_info__[:2] in ((0, 10), (0, 12))


def one_turn_rounds_alike() -> bool:
    """Whether a kernel's loop of one turn gives the bits of a longer one, on every CPU tried."""
    return jax.__version_info__[:2] == (0, 10)


def jit_as_one_kernel(step: Callable[[Any, Any], tuple[Any, Any]]) -> Any:
    """`step(state, batch)` jitted as a single CPU kernel, which donates `state`.

    XLA aborts on what such a kernel cannot hold: a call to a library such as LAPACK, a scatter,
    or a state of which a part is never read. So this is for a known step, at the top level.
    """

    def marked(state: Any, batch: Any) -> tuple[Any, Any]:
        (first, *rest), structure = jax.tree.flatten(jax.jit(step)(state, batch))
        # Marking one result marks the call that makes them all.
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, [first, *rest])

    return jax.jit(marked, donate_argnums=0)


class Packed(NamedTuple):
    """A pytree of 32-bit or narrower arrays, with its small ones joined into one."""

    small: Int[Array, " words"]
    large: list[Array]


def is_small(leaf: Any) -> bool:
    return math.prod(leaf.shape) <= _SMALL


def to_words(leaves: list[Any]) -> Int[Array, " words"]:
    words = [x.view("int32") if x.dtype.itemsize == 4 else x.astype("int32") for x in leaves]
    return jnp.concatenate([part.ravel() for part in words])


def from_words(words: Any, like: list[Any]) -> list[Any]:
    """The inverse of `to_words`."""
    leaves, start = [], 0
    for leaf in like:
        part = words[start : start + leaf.size].reshape(leaf.shape)
        leaves.append(
            part.view(leaf.dtype) if leaf.dtype.itemsize == 4 else part.astype(leaf.dtype)
        )
        start += leaf.size
    return leaves


def pack(tree: Any) -> Packed:
    leaves = jax.tree.leaves(tree)
    return Packed(to_words([*filter(is_small, leaves)]), [x for x in leaves if not is_small(x)])


def unpack(packed: Packed, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    small, large = iter(from_words(packed.small, [*filter(is_small, leaves)])), iter(packed.large)
    return jax.tree.unflatten(
        structure, [next(small if is_small(leaf) else large) for leaf in leaves]
    )
