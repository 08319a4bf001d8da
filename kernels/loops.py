"""A scan whose rare, heavy step stays out of the hot loop.

XLA's CPU runtime dispatches each fused operation of a loop body by itself, which costs more than
the arithmetic when arrays are small. It can compile a loop as one kernel instead, but not a loop
that calls LAPACK. So the loop is left whenever the heavy step is due, and entered again after it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool

Carry = TypeVar("Carry")


def _as_one_kernel(function: Callable[..., tuple], *arguments: Any) -> tuple:
    """Asks XLA to compile `function` as one kernel on CPUs. The result is the same either way."""

    def marked(*arguments: Any) -> tuple:
        first, *rest = jax.jit(function)(*arguments)
        return set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest

    return jax.lax.platform_dependent(*arguments, cpu=marked, default=function)


def scan_with_repairs(
    prepare: Callable[[Carry, Any], Carry],
    is_worn: Callable[[Carry], Bool[Array, ""]],
    repair: Callable[[Carry], Carry],
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    rows: Any,
) -> tuple[Carry, Any]:
    """`lax.scan` of `step(repair(prepare(carry, row)), row)` over `rows`.

    `repair` must leave a carry that is not worn as it is, and return one that is not worn.
    Rows of zeros may be run before and after `rows`, and must be taken for padding.
    """

    def plain(carry: Carry, rows: Any) -> tuple[Carry, Any]:
        return jax.lax.scan(lambda c, row: step(repair(prepare(c, row)), row), carry, rows)

    if not len(jax.tree.leaves(rows)[0]):
        return plain(carry, rows)
    fused = jax.custom_batching.custom_vmap(
        functools.partial(_scan_in_runs, prepare, is_worn, repair, step)
    )

    @fused.def_vmap
    def _(size: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        # A fleet's arrays are not small, and a single kernel cannot hold its scatters.
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        result = jax.vmap(plain, axes, axis_size=size)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return fused(carry, rows)


def _scan_in_runs(
    prepare: Callable, is_worn: Callable, repair: Callable, step: Callable, carry: Any, rows: Any
) -> tuple[Any, Any]:
    length = len(jax.tree.leaves(rows)[0])

    def row_at(index: Array | int) -> Any:
        real = (index >= 0) & (index < length)
        return jax.tree.map(lambda part: jnp.where(real, part[index], jnp.zeros_like(part[0])), rows)

    def finish_one(loop: tuple) -> tuple:
        index, carry, outputs = loop
        carry, output = step(carry, row_at(index))
        outputs = jax.tree.map(
            lambda all_, one: jax.lax.dynamic_update_index_in_dim(all_, one, index, 0),
            outputs,
            output,
        )
        return index + 1, prepare(carry, row_at(index + 1)), outputs

    def until_worn(*loop: Any) -> tuple:
        return jax.lax.while_loop(
            lambda loop: (loop[0] < length) & ~is_worn(loop[1]), finish_one, loop
        )

    shapes = jax.eval_shape(step, carry, row_at(0))[1]
    outputs = jax.tree.map(lambda one: jnp.zeros((length, *one.shape), one.dtype), shapes)
    return jax.lax.while_loop(
        lambda loop: loop[0] < length,
        lambda loop: _as_one_kernel(until_worn, loop[0], repair(loop[1]), loop[2]),
        (jnp.int32(-1), carry, outputs),  # from -1, so that the first `prepare` is inside as well
    )[1:]
