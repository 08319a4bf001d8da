"""Each variable of a Gaussian given all the others, from one factor W of its precision W'W."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from kernels.welford import column_sums, inverse_transposed, triangle, whiten

_BLOCK_SIZE = 64


class Conditionals(NamedTuple):
    residual: Float[Array, " k"]  # the value less its conditional mean
    variance: Float[Array, " k"]
    distance_of_others: Float[Array, " k"]  # squared Mahalanobis distance of the other variables


def conditionals(whitener: Float[Array, "k k"], deviation: Float[Array, " k"]) -> Conditionals:
    """With P = W'W, variable i has residual (P d)_i / P_ii and variance 1 / P_ii."""
    white, pull = whiten(whitener, deviation)
    precision = column_sums(whitener**2)
    variance = 1 / jnp.where(precision > 0, precision, 1.0)
    residual = pull * variance
    # The margin swallows what rounding leaves when one variable holds the whole distance.
    others = jnp.maximum((1 - 1e-5) * jnp.sum(white**2) - pull * residual, 0.0)
    return Conditionals(residual, variance, others)


def marginalise(
    whitener: Float[Array, "k k"],
    deviation: Float[Array, " k"],
    missing: Bool[Array, " k"],
    key: PRNGKeyArray,
    noise: Float[Array, ""],
) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """Integrates out the `missing` variables, at O(k^2) each.

    Taking the Schur complement of W'W is projecting a column of W out of the others.

    Returns:
      The factor of the remaining variables' precision, with zero columns for the missing ones,
      and `deviation` with those drawn from their conditional, its spread scaled by `noise`.
    """
    known = jnp.where(missing, 0.0, deviation)

    def remove_one(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left, factor, mixing, filled = carry
        index = jnp.argmax(left)
        others = jnp.arange(left.size) != index
        column = factor[:, index]
        precision = jnp.sum(column**2)
        slopes = jnp.matmul(column, factor, precision="highest") / precision
        draw = noise * jax.random.normal(jax.random.fold_in(key, index), dtype=jnp.float32)
        shift = draw / jnp.sqrt(precision) - jnp.sum(slopes * known)
        # `mixing` carries a shift of this variable over to those removed before it.
        return (
            left & others,
            (factor - column[:, None] * slopes) * others,
            mixing - mixing[:, index, None] * slopes,
            filled + mixing[:, index] * shift,
        )

    start: tuple[Array, ...] = (missing, whitener, jnp.eye(missing.size, dtype=jnp.float32), known)
    _, factor, _, filled = jax.lax.while_loop(lambda carry: carry[0].any(), remove_one, start)
    return factor, filled


def marginalise_in_blocks(
    whitener: Float[Array, "k k"],
    deviation: Float[Array, " k"],
    missing: Bool[Array, " k"],
    key: PRNGKeyArray,
    noise: Float[Array, ""],
) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """Does what `marginalise` does, for many variables at a time, by matrix products."""
    known, signals = jnp.where(missing, 0.0, deviation), missing.size
    size = min(_BLOCK_SIZE, max(signals // 8, 1))
    matmul = functools.partial(jnp.matmul, precision="highest")

    def remove_block(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left, factor, mixing, filled = carry
        (indices,) = jnp.nonzero(left, size=size, fill_value=0)
        real, others = jnp.arange(size) < left.sum(), left & (jnp.cumsum(left) > size)
        # Unit columns below the factor fill the block, and keep its triangle invertible.
        padding = jnp.diag(~real).astype(jnp.float32)
        columns = factor[:, indices] * real
        # With the columns as Q R, this is inv(R). LAPACK's threads cost more than they save here.
        inverse = inverse_transposed(triangle(columns, padding)).T
        basis = matmul(columns, inverse)
        along = matmul(basis.T, factor)
        slopes = matmul(inverse, along)
        draws = noise * jax.random.normal(jax.random.fold_in(key, indices[0]), (size,), jnp.float32)
        shifts = matmul(inverse, draws * real) - matmul(slopes, known)
        return (
            others,
            (factor - matmul(basis, along)) * (others | ~left),
            mixing - matmul(mixing[:, indices], slopes),
            filled + matmul(mixing[:, indices], shifts),
        )

    start: tuple[Array, ...] = (missing, whitener, jnp.eye(signals, dtype=jnp.float32), known)
    _, factor, _, filled = jax.lax.while_loop(lambda carry: carry[0].any(), remove_block, start)
    return factor, filled


def project_out(whitener: Float[Array, "k k"], dropped: Bool[Array, " k"]) -> Float[Array, "k k"]:
    """Returns the factor that `marginalise` gives, without drawing the `dropped` variables."""

    def remove_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, factor = carry
        index = jnp.argmax(left)
        others, column = jnp.arange(left.size) != index, factor[:, index]
        slopes = jnp.matmul(column, factor, precision="highest") / jnp.sum(column**2)
        return left & others, (factor - column[:, None] * slopes) * others

    return jax.lax.while_loop(lambda carry: carry[0].any(), remove_one, (dropped, whitener))[1]
