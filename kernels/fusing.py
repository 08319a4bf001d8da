"""Compiles a step as one CPU kernel, and packs many small arrays into one.

XLA's CPU runtime dispatches each fused operation separately, often to another thread, and spends
microseconds on each argument and result. With small arrays both cost more than the arithmetic.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int, PyTree

StateT = TypeVar("StateT")
BatchT = TypeVar("BatchT")
ResultT = TypeVar("ResultT")

_MAX_PACKED_SIZE = 1024  # A larger array would take too long to copy at every step.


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


def from_words(
    words: Int[Array, " words"], like: Sequence[Array | jax.ShapeDtypeStruct]
) -> list[Array]:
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PackedTree:
    """A pytree whose small arrays are joined into one, so that a call has few arguments.

    Attributes:
      words: The small arrays, from `to_words`.
      others: The remaining arrays.
      structure: The structure of the original pytree.
      shapes: The shape and dtype of each of its leaves.
    """

    words: Int[Array, " words"]
    others: list[Array]
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})
    shapes: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata={"static": True})


def _is_packed(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return leaf.size <= _MAX_PACKED_SIZE and leaf.dtype in (jnp.float32, jnp.int32, jnp.bool_)


@jax.jit
def pack(tree: PyTree) -> PackedTree:
    """Returns any pytree of arrays as a `PackedTree`."""
    leaves, structure = jax.tree.flatten(tree)
    words = to_words([jnp.zeros(0, jnp.int32), *filter(_is_packed, leaves)])
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return PackedTree(words, [leaf for leaf in leaves if not _is_packed(leaf)], structure, shapes)


@jax.jit
def unpack(packed: PackedTree) -> PyTree:
    """Returns the pytree that `pack` was given, bit for bit."""
    small = iter(from_words(packed.words, [*filter(_is_packed, packed.shapes)]))
    others = iter(packed.others)
    leaves = [next(small if _is_packed(shape) else others) for shape in packed.shapes]
    return jax.tree.unflatten(packed.structure, leaves)
