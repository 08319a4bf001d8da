"""Data parallelism: a one-axis mesh of devices, arrays on it, and steps that run across it.

With one device the mesh is None, and the functions that accept None leave arrays where they are.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

AXIS = "devices"
"""The name of the mesh's only axis."""

TreeT = TypeVar("TreeT")
ResultT = TypeVar("ResultT")

_selected_devices = contextvars.ContextVar[tuple[jax.Device, ...]]("devices", default=())


@contextlib.contextmanager
def use_devices(devices: Sequence[jax.Device]) -> Iterator[None]:
    """Restricts `get_local_mesh` to `devices` within the block."""
    token = _selected_devices.set(tuple(devices))
    try:
        yield
    finally:
        _selected_devices.reset(token)


def get_local_mesh() -> Mesh | None:
    """Returns the mesh of this process's devices, or None if there is only one."""
    return make_mesh(_selected_devices.get() or tuple(jax.local_devices()))


def get_global_mesh() -> Mesh | None:
    """Returns the mesh of the devices of all processes, ordered by process, or None for one."""
    if jax.process_count() == 1:
        return get_local_mesh()
    return make_mesh(tuple(sorted(jax.devices(), key=lambda device: device.process_index)))


@functools.cache
def make_mesh(devices: tuple[jax.Device, ...]) -> Mesh | None:
    """Returns the mesh of `devices`, or None if there is only one."""
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def make_row_sharding(mesh: Mesh | None) -> NamedSharding | None:
    """Returns the sharding that splits an array's first axis, or None without a mesh."""
    return None if mesh is None else NamedSharding(mesh, PartitionSpec(AXIS))


def round_up_to_mesh(size: int, mesh: Mesh | None) -> int:
    """Returns `size` rounded up to a multiple of the number of devices."""
    return size if mesh is None else size + -size % mesh.size


def pad(tree: PyTree, size: int) -> PyTree:
    """Pads the first axis of every array to `size` with zeros, which are False in a mask."""

    def pad_leaf(leaf: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
        if len(leaf) == size:
            return leaf
        widths = [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return np.pad(leaf, widths) if isinstance(leaf, np.ndarray) else jnp.pad(leaf, widths)

    return jax.tree.map(pad_leaf, tree)


def shard(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Splits the first axis of every array among the devices, padded so that it divides."""
    if mesh is None:
        return tree
    padded = jax.tree.map(lambda leaf: pad(leaf, round_up_to_mesh(len(leaf), mesh)), tree)
    return jax.device_put(padded, make_row_sharding(mesh))


def find_local_rows(size: int, mesh: Mesh) -> slice:
    """Returns which rows of a padded, sharded array of `size` rows are on this process."""
    per_device = round_up_to_mesh(size, mesh) // mesh.size
    local = [i for i, device in enumerate(mesh.devices) if device in mesh.local_devices]
    return slice(local[0] * per_device, (local[-1] + 1) * per_device)


def shard_local_rows(tree: TreeT, size: int, mesh: Mesh) -> TreeT:
    """Builds sharded arrays to which each process contributes only its own rows.

    Args:
      tree: This process's rows of each array, as `find_local_rows` gives them.
      size: The number of rows of the whole arrays, before padding.
      mesh: The devices of all processes.
    """
    sharding, rows = NamedSharding(mesh, PartitionSpec(AXIS)), round_up_to_mesh(size, mesh)
    return jax.tree.map(
        lambda x: jax.make_array_from_process_local_data(sharding, x, (rows, *x.shape[1:])), tree
    )


def replicate(tree: TreeT, mesh: Mesh | None) -> TreeT:
    """Gives every device a full copy of the arrays.

    If the mesh spans several processes, all must call this, and all get the arrays of process 0.
    """
    if mesh is None:
        return tree
    if not mesh.is_multi_process:
        return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))
    count = len(mesh.local_devices)
    copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), to_host(tree))
    return _replicate_first_row(shard_local_rows(copies, mesh.size, mesh), mesh)


@functools.partial(jax.jit, static_argnums=1)
def _replicate_first_row(tree: TreeT, mesh: Mesh) -> TreeT:
    first = jax.tree.map(lambda leaf: leaf[0], tree)
    return jax.lax.with_sharding_constraint(first, NamedSharding(mesh, PartitionSpec()))


def broadcast_numbers(mesh: Mesh | None, *numbers: float) -> list[float]:
    """Returns the numbers of process 0 in every process, so that all take the same decisions."""
    if mesh is None or not mesh.is_multi_process:
        return list(numbers)
    # JAX would round float64 to float32, so the numbers travel as pairs of 32-bit words.
    words = replicate(np.array(numbers, np.float64).view(np.uint32), mesh)
    return np.asarray(words).view(np.float64).tolist()


def to_host(tree: PyTree) -> PyTree:
    """Returns the arrays as NumPy arrays."""
    return jax.tree.map(np.asarray, jax.device_get(tree))


def to_default_device(tree: TreeT) -> TreeT:
    """Returns the arrays unsharded, on the default device."""
    return jax.tree.map(jnp.asarray, to_host(tree))


def count_shards() -> int:
    """Returns the number of devices while `jit_sharded` traces a step, and otherwise 1."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.shape[AXIS] if AXIS in mesh.auto_axes else 1


def jit_sharded(
    step: Callable[..., ResultT], state: PyTree, size: int, mesh: Mesh, donate: bool = True
) -> Callable[..., ResultT]:
    """Compiles a step that takes a sharded batch.

    The step is traced on the unpadded batch as one array, so its random draws, batch statistics and
    losses are the same as on one device.

    Args:
      step: A function `step(detector, state, batch, *rest) -> (state, result)`. The detector is a
        static argument.
      state: A state on the mesh. Each new state is sharded in the same way.
      size: The number of samples in a batch before `shard` pads it.
      mesh: The devices.
      donate: Whether the step may reuse the memory of the state that it is given.

    Returns:
      The compiled step, which gives every device a full copy of the result.
    """
    leaves, structure = jax.tree.flatten(state)
    shardings = tuple(leaf.sharding for leaf in leaves)
    return _jit_sharded(step, structure, shardings, size, mesh, donate)


@functools.lru_cache(maxsize=64)
def _jit_sharded(
    step: Callable[..., ResultT],
    structure: jax.tree_util.PyTreeDef,
    shardings: tuple[jax.sharding.Sharding, ...],
    size: int,
    mesh: Mesh,
    donate: bool,
) -> Callable[..., ResultT]:
    def sharded_step(detector: object, state: PyTree, batch: PyTree, *rest: PyTree) -> ResultT:
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            # Unlike the sharding of an argument, a constraint need not divide the axis.
            batch = jax.tree.map(lambda leaf: leaf[:size], batch)
            batch = jax.lax.with_sharding_constraint(batch, PartitionSpec(AXIS))
            return step(detector, state, batch, *rest)

    outputs = jax.tree.unflatten(structure, shardings), NamedSharding(mesh, PartitionSpec())
    donated = (1,) if donate else ()
    return jax.jit(sharded_step, static_argnums=0, out_shardings=outputs, donate_argnums=donated)
