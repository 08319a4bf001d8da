"""Compiles a step as one CPU kernel, and packs a list of arrays into one.

XLA's CPU runtime dispatches each fused operation separately, often to another thread. With small
arrays the dispatch costs more than the arithmetic, and a single kernel avoids it.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int

StateT = TypeVar("StateT")
BatchT = TypeVar("BatchT")
ResultT = TypeVar("ResultT")


def can_fuse() -> bool:
    """Returns whether `jit_as_one_kernel` may be used with this backend and version of JAX.

    It relies on an undocumented XLA attribute, so it is allowed only where it has been tested.
    """
    return jax.default_backend() == "cpu" and jax.__version_info__[:2] in ((0, 10), (0, 12))


def jit_as_one_kernel(
    step: Callable[[StateT, BatchT], tuple[StateT, ResultT]],
) -> Callable[[StateT, BatchT], tuple[StateT, ResultT]]:
    """Jits `step` as a single CPU kernel. Check `can_fuse` first.

    XLA aborts the process if the step contains what such a kernel cannot hold: a call to a library
    such as LAPACK, a scatter, or a part of the state that is never read. Use it only for a step
    that is known to be free of these, and never inside another `jax.jit`.

    Args:
      step: A pure function from a state and a batch to the next state and a result.

    Returns:
      The compiled step. It donates the state that it is given.
    """

    def marked_step(state: StateT, batch: BatchT) -> tuple[StateT, ResultT]:
        (first, *rest), structure = jax.tree.flatten(jax.jit(step)(state, batch))
        # An attribute on one result applies to the call that computes all of them.
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, [first, *rest])

    return jax.jit(marked_step, donate_argnums=0)


def to_words(leaves: Sequence[Array]) -> Int[Array, " words"]:
    """Packs arrays into one int32 vector without losing a bit.

    Args:
      leaves: Arrays of any shape, with 32-bit dtypes or narrower integer or boolean ones.

    Returns:
      One word for each element, array after array.
    """
    words = [x.view("int32") if x.dtype.itemsize == 4 else x.astype("int32") for x in leaves]
    return jnp.concatenate([part.ravel() for part in words])


def from_words(words: Int[Array, " words"], like: Sequence[Array]) -> list[Array]:
    """Unpacks the result of `to_words`.

    Args:
      words: The packed vector.
      like: Arrays with the shapes and dtypes of those that were packed.

    Returns:
      The original arrays.
    """
    leaves, start = [], 0
    for leaf in like:
        part = words[start : start + leaf.size].reshape(leaf.shape)
        is_word = leaf.dtype.itemsize == 4
        leaves.append(part.view(leaf.dtype) if is_word else part.astype(leaf.dtype))
        start += leaf.size
    return leaves
