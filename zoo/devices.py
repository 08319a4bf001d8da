"""The mesh over a process's devices, and moving arrays onto it and off it.

With one device there is no mesh, and arrays stay where they are.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "devices"

_chosen: contextvars.ContextVar[tuple | None] = contextvars.ContextVar("devices", default=None)


@contextlib.contextmanager
def using(devices: Sequence[Any]) -> Iterator[None]:
    """Inside, `mesh` is over these devices alone."""
    token = _chosen.set(tuple(devices))
    try:
        yield
    finally:
        _chosen.reset(token)


def mesh() -> Mesh | None:
    """One axis, `AXIS`, over this process's devices. None if there is only one."""
    return mesh_of(_chosen.get() or tuple(jax.local_devices()))


@functools.cache
def mesh_of(devices: tuple) -> Mesh | None:
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def padded_size(size: int, over: Mesh | None) -> int:
    """The least size, from `size` up, that divides among the devices."""
    return size if over is None else size + -size % over.size


def pad(tree: Any, size: int, *, repeat: bool = False) -> Any:
    """Lengthens each leading axis to `size`, with zeros (False in a mask) or its last entry."""

    def longer(leaf: Any) -> Any:
        if len(leaf) == size:
            return leaf
        widths = [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        library: Any = np if isinstance(leaf, np.ndarray) else jnp
        return library.pad(leaf, widths, mode="edge" if repeat else "constant")

    return jax.tree.map(longer, tree)


def shard(tree: Any, over: Mesh | None, *, repeat: bool = False) -> Any:
    """Splits each leading axis among the devices, after `pad` has made it divide."""
    if over is None:
        return tree
    even = jax.tree.map(lambda leaf: pad(leaf, padded_size(len(leaf), over), repeat=repeat), tree)
    return jax.device_put(even, NamedSharding(over, PartitionSpec(AXIS)))


def replicate(tree: Any, over: Mesh | None) -> Any:
    """Gives every device a whole copy."""
    return tree if over is None else jax.device_put(tree, NamedSharding(over, PartitionSpec()))


def to_host(tree: Any, size: int | None = None) -> Any:
    """NumPy arrays, without the padding if `size` gives the leading axes' true length."""
    arrays = jax.tree.map(np.asarray, jax.device_get(tree))
    return arrays if size is None else jax.tree.map(lambda leaf: leaf[:size], arrays)
