"""The compiled step of a block of assets: `jax.vmap` over assets, `jax.shard_map` over devices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from zoo.abilities import Online
from zoo.detector import Detector, Signals, State, Verdict
from zoo.inference.steps import Step, select_step
from zoo.utils import devices

ROWS_PER_CALL = 128
"""How many rows of each asset one call of the block step takes."""

_CPU_LANES = 64
_ACCELERATOR_LANES = 1024

BlockStep = Callable[[State, Signals, np.int32], tuple[State, Verdict]]


def get_block_width(mesh: Mesh | None) -> int:
    """Returns the number of lanes in a block. Each device has a fixed number of them."""
    per_device = _CPU_LANES if jax.default_backend() == "cpu" else _ACCELERATOR_LANES
    return per_device * (mesh.size if mesh else 1)


@functools.lru_cache(maxsize=32)
def compile_block_step(detector: Detector, learn: bool, mesh: Mesh | None) -> BlockStep:
    """Returns the jitted function `step(states, batch, used_rows) -> (states, verdict)`.

    `states` has the shape [lanes, ...] and is donated. `batch` and `verdict` have the shape
    [ROWS_PER_CALL, lanes, ...], and only their first `used_rows` rows count. That number is a value
    and not a shape, so one live row and a long file run the same machine code.

    Args:
      detector: The detector of every asset.
      learn: Whether an online detector learns each row after scoring it.
      mesh: The devices among which the lanes are split, or None for one device.
    """
    # A detector that only scores may have a large cost per batch, so it gets all rows at once.
    batch_size = 1 if learn and isinstance(detector, Online) else ROWS_PER_CALL
    run: BlockStep = functools.partial(_run_block, select_step(detector, learn), batch_size)
    if mesh is not None:
        states, rows = PartitionSpec(devices.AXIS), PartitionSpec(None, devices.AXIS)
        run = jax.shard_map(
            run,
            mesh=mesh,
            in_specs=(states, rows, PartitionSpec()),
            out_specs=(states, rows),
            check_vma=False,
        )
    return jax.jit(run, donate_argnums=0)


def _run_block(
    step: Step, batch_size: int, states: State, rows: Signals, used_rows: np.int32
) -> tuple[State, Verdict]:
    step = jax.vmap(step, in_axes=(0, 1), out_axes=(0, 1))

    def read(start: jax.Array | int) -> Signals:
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, batch_size), rows)

    def advance(index: jax.Array, carry: tuple[State, Verdict]) -> tuple[State, Verdict]:
        states, verdicts = carry
        start = index * batch_size
        states, verdict = step(states, read(start))
        write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return states, jax.tree.map(write, verdicts, verdict)

    shapes = jax.eval_shape(step, states, read(0))[1]
    verdicts = jax.tree.map(lambda x: jnp.zeros((ROWS_PER_CALL, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.fori_loop(0, -(-used_rows // batch_size), advance, (states, verdicts))
