"""A detector's step under one `vmap` over a block of assets, which the devices share out."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from kernels import lanes
from zoo.abilities import Online
from zoo.detector import Detector, Signals, State
from zoo.inference.steps import select_step
from zoo.utils import devices

ROWS = 128
"""Of each asset, in one call."""

_CPU_LANES = 64
_ACCELERATOR_LANES = 1024

Program = Callable[[State, Signals, Any], tuple[State, Any]]


def get_block_width(over: Mesh | None) -> int:
    """The lanes of a block. Each device has as many, however many devices there are."""
    each = _CPU_LANES if jax.default_backend() == "cpu" else _ACCELERATOR_LANES
    return each * (over.size if over else 1)


@functools.lru_cache(maxsize=32)
def compile_block_step(detector: Detector, learn: bool, over: Mesh | None) -> Program:
    """Takes states [lanes, ...], a batch [ROWS, lanes, ...], and how many rows are in use.

    That number is no shape, so one live row and a long file run the same machine code.
    """
    # One that only judges may do much for each batch, as AID settles its window.
    piece = 1 if learn and isinstance(detector, Online) else ROWS
    run: Any = functools.partial(_run, select_step(detector, learn), piece)
    if over is not None:
        first, second = PartitionSpec(devices.AXIS), PartitionSpec(None, devices.AXIS)
        run = jax.shard_map(
            run,
            mesh=over,
            in_specs=(first, second, PartitionSpec()),
            out_specs=(first, second),
            check_vma=False,
        )
    return jax.jit(run, donate_argnums=0)


def _run(step: Any, piece: int, states: State, batch: Signals, used: Any) -> tuple[State, Any]:
    width, count = len(batch.values[0]), -(-used // piece)
    pieces = jax.tree.map(lambda x: x.reshape(-1, piece, *x.shape[1:]).swapaxes(1, 2), batch)
    state, rows = jax.tree.map(_one_lane, (states, jax.tree.map(lambda x: x[0], pieces)))
    verdict = jax.eval_shape(step, state, rows)[1]
    lay_out: Any = lanes.lay_out
    lanes_first: Any = lanes.lanes_first
    if lanes.can_map():
        mapped = lanes.vmap(step, width, state, rows)
    else:
        mapped, lay_out, lanes_first = jax.vmap(step), lambda tree: tree, lambda tree, _: tree
    pieces = jax.vmap(lay_out)(pieces)

    def take(index: Any) -> Signals:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False), pieces)

    def put(verdicts: Any, one: Any, index: Any) -> Any:
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(write, verdicts, one)

    # Rows are fetched a turn early and verdicts stored a turn late. Otherwise XLA fuses the
    # indexing into the arithmetic, and then vectorises none of it.
    def advance(index: Any, carry: tuple) -> tuple:
        states, rows, latest, verdicts = carry
        states, found = mapped(states, rows)
        return states, take(index + 1), found, put(verdicts, latest, jnp.maximum(index - 1, 0))

    blank = lay_out(jax.tree.map(lambda x: jnp.zeros((width, *x.shape), x.dtype), verdict))
    blanks = jax.tree.map(lambda x: jnp.zeros((ROWS // piece, *x.shape), x.dtype), blank)
    start = lay_out(states), take(0), blank, blanks
    states, _, latest, verdicts = jax.lax.fori_loop(0, count, advance, start)
    verdicts = jax.vmap(lambda one: lanes_first(one, verdict))(put(verdicts, latest, count - 1))
    by_row = jax.tree.map(lambda x: x.swapaxes(1, 2).reshape(ROWS, width, *x.shape[3:]), verdicts)
    return lanes_first(states, state), by_row


def _one_lane(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[1:], array.dtype)
