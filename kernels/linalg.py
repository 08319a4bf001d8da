"""Dense linear algebra in full float32, written without LAPACK.

A call to LAPACK would keep XLA from compiling a loop over rows as one CPU kernel.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def matmul(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """Returns `left @ right` in full float32. A TPU multiplies in bfloat16 by default."""
    return jnp.matmul(left, right, precision="highest")


def sum_columns(matrix: Float[Array, "n k"]) -> Float[Array, " k"]:
    """Returns `matrix.sum(0)` as a product, because XLA does not vectorise that sum on CPUs."""
    return matmul(jnp.ones_like(matrix[:, 0]), matrix)


def qr_upper(*parts: Float[Array, "_ k"]) -> Float[Array, "k k"]:
    """Returns R of the QR decomposition of the stacked `parts`, by modified Gram-Schmidt."""
    columns = jnp.concatenate(parts).T
    indices = jnp.arange(len(columns))

    def orthogonalise(columns: Array, index: Array) -> tuple[Array, Array]:
        length = jnp.sqrt(matmul(columns[index], columns[index]))
        unit = jnp.where(length > 0, columns[index] / length, 0.0)
        row = matmul(columns, unit) * (indices >= index)
        return columns - row[:, None] * unit, row

    return jax.lax.scan(orthogonalise, columns, indices)[1]


def invert_transposed(upper: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Returns the transposed inverse of an upper triangular matrix, by forward substitution."""

    def substitute(index: Array, lower: Array) -> Array:
        known = matmul(upper[:, index], lower)
        row = ((jnp.arange(len(upper)) == index) - known) / upper[index, index]
        return jax.lax.dynamic_update_index_in_dim(lower, row, index, 0)

    return jax.lax.fori_loop(0, len(upper), substitute, jnp.zeros_like(upper))
