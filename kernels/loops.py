"""A scan whose rare, heavy step stays out of the hot loop.

XLA's CPU runtime dispatches each fused operation of a loop body by itself, which costs more than
the arithmetic when arrays are small. It can compile a loop as one kernel instead, but not a loop
that calls LAPACK. So the loop is left whenever the heavy step is due, and entered again after it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool

Carry = TypeVar("Carry")


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `vmap`, one answer for all lanes: a loop that ends lane by lane copies its carry."""
    return flag


@_in_any_lane.def_vmap
def _(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False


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
    `prepare` is also run on a row of zeros after the last one, and must take that for padding.
    """
    length = len(jax.tree.leaves(rows)[0])
    if length == 0:
        return jax.lax.scan(step, carry, rows)

    def row_at(index: Array | int) -> Any:
        return jax.tree.map(lambda part: part[index], rows)

    def finish_one(loop: tuple) -> tuple:
        index, carry, outputs = loop
        carry, output = step(carry, row_at(index))
        outputs = jax.tree.map(
            lambda all_, one: jax.lax.dynamic_update_index_in_dim(all_, one, index, 0),
            outputs,
            output,
        )
        following = jax.tree.map(
            lambda part: jnp.where(index + 1 < length, part, jnp.zeros_like(part)),
            row_at(index + 1),
        )
        return index + 1, prepare(carry, following), outputs

    def until_worn(*loop: Any) -> tuple:
        return jax.lax.while_loop(
            lambda loop: (loop[0] < length) & ~_in_any_lane(is_worn(loop[1])), finish_one, loop
        )

    shapes = jax.eval_shape(step, carry, row_at(0))[1]
    outputs = jax.tree.map(lambda one: jnp.zeros((length, *one.shape), one.dtype), shapes)
    return jax.lax.while_loop(
        lambda loop: loop[0] < length,
        lambda loop: _as_one_kernel(until_worn, loop[0], repair(loop[1]), loop[2]),
        (jnp.int32(0), prepare(carry, row_at(0)), outputs),
    )[1:]
