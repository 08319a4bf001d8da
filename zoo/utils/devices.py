"""The mesh over the devices, moving arrays onto it and off it, and running a step across it.

With one device there is no mesh, and arrays stay where they are.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "devices"

_chosen: contextvars.ContextVar[tuple | None] = contextvars.ContextVar("devices", default=None)


@contextlib.contextmanager
def use_devices(devices: Sequence[Any]) -> Iterator[None]:
    """Inside, `get_local_mesh` is over these devices alone."""
    token = _chosen.set(tuple(devices))
    try:
        yield
    finally:
        _chosen.reset(token)


def get_local_mesh() -> Mesh | None:
    """One axis, `AXIS`, over this process's devices. None if there is only one."""
    return make_mesh(_chosen.get() or tuple(jax.local_devices()))


def get_global_mesh() -> Mesh | None:
    """Like `get_local_mesh`, over the devices of every process of `jax.distributed`, process by process."""
    if jax.process_count() == 1:
        return get_local_mesh()
    return make_mesh(tuple(sorted(jax.devices(), key=lambda device: device.process_index)))


@functools.cache
def make_mesh(devices: tuple) -> Mesh | None:
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def make_row_sharding(over: Mesh | None) -> NamedSharding | None:
    """The sharding that splits a leading axis."""
    return None if over is None else NamedSharding(over, PartitionSpec(AXIS))


def round_up_to_mesh(size: int, over: Mesh | None) -> int:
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
    even = jax.tree.map(
        lambda leaf: pad(leaf, round_up_to_mesh(len(leaf), over), repeat=repeat), tree
    )
    return jax.device_put(even, make_row_sharding(over))


def find_local_rows(size: int, over: Mesh) -> slice:
    """Which of `size` rows, once padded, lie on this process's devices."""
    each = round_up_to_mesh(size, over) // over.size
    own = [i for i, device in enumerate(over.devices) if device in over.local_devices]
    return slice(own[0] * each, (own[-1] + 1) * each)


def shard_local_rows(tree: Any, size: int, over: Mesh) -> Any:
    """Sharded arrays, of which each process gives only its `find_local_rows`."""
    sharding, rows = NamedSharding(over, PartitionSpec(AXIS)), round_up_to_mesh(size, over)
    return jax.tree.map(
        lambda own: jax.make_array_from_process_local_data(sharding, own, (rows, *own.shape[1:])),
        tree,
    )


def replicate(tree: Any, over: Mesh | None) -> Any:
    """Gives every device a whole copy. Across hosts it is process 0's, and all must call this."""
    if over is None:
        return tree
    if not over.is_multi_process:
        return jax.device_put(tree, NamedSharding(over, PartitionSpec()))
    count = len(over.local_devices)
    copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), to_host(tree))
    return _first_rows(shard_local_rows(copies, over.size, over), over)


@functools.partial(jax.jit, static_argnums=1)
def _first_rows(tree: Any, over: Mesh) -> Any:
    first = jax.tree.map(lambda leaf: leaf[0], tree)
    return jax.lax.with_sharding_constraint(first, NamedSharding(over, PartitionSpec()))


def broadcast_numbers(over: Mesh | None, *numbers: float) -> list[float]:
    """Process 0's numbers, so that all processes decide alike."""
    if over is None or not over.is_multi_process:
        return list(numbers)
    words = replicate(np.array(numbers, np.float64).view(np.uint32), over)
    return np.asarray(words).view(np.float64).tolist()


def to_host(tree: Any, size: int | None = None) -> Any:
    """NumPy arrays, without the padding if `size` gives the leading axes' true length."""
    arrays = jax.tree.map(np.asarray, jax.device_get(tree))
    return arrays if size is None else jax.tree.map(lambda leaf: leaf[:size], arrays)


def to_default_device(tree: Any) -> Any:
    """Plain arrays on the default device."""
    return jax.tree.map(jnp.asarray, to_host(tree))


def count_shards() -> int:
    """Into how many parts the step that is being traced is split. Outside `jit_sharded` it is 1."""
    current = jax.sharding.get_abstract_mesh()
    return current.shape[AXIS] if AXIS in current.auto_axes else 1


def split(tree: Any) -> Any:
    """Inside `jit_sharded`, tells the compiler to split each leading axis. It need not divide."""
    return (
        tree if count_shards() == 1 else jax.lax.with_sharding_constraint(tree, PartitionSpec(AXIS))
    )


def jit_sharded(step: Callable, state: Any, size: int, over: Mesh, donate: bool = True) -> Any:
    """Compiles `step(detector, state, batch, ...)`, which returns a state and a result.

    The batch has `size` samples before `shard` pads it. The step is traced on those as one array,
    so random draws, batch statistics and losses are those of one device. The new state lies as
    `state` does, and every device gets the whole result.
    """
    leaves, structure = jax.tree.flatten(state)
    return _across(step, structure, tuple(leaf.sharding for leaf in leaves), size, over, donate)


@functools.lru_cache(maxsize=64)
def _across(
    step: Callable, structure: Any, shardings: tuple, size: int, over: Mesh, donate: bool
) -> Any:
    def sharded(detector: Any, state: Any, batch: Any, *rest: Any) -> Any:
        with jax.sharding.use_abstract_mesh(over.abstract_mesh):
            batch = split(jax.tree.map(lambda leaf: leaf[:size], batch))
            return step(detector, state, batch, *rest)

    results = structure.unflatten(shardings), NamedSharding(over, PartitionSpec())
    return jax.jit(sharded, static_argnums=0, out_shardings=results, donate_argnums=[1] * donate)
