"""Each variable of a Gaussian given all the others, from one factor W of its precision W'W."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from kernels.linalg import invert_transposed, matmul, qr_upper, sum_columns

_BLOCK_SIZE = 64


class Conditionals(NamedTuple):
    """The distribution of each variable, given the values of all the others.

    Attributes:
      residual: The value less its conditional mean.
      variance: The conditional variance.
      distance_of_others: The squared Mahalanobis distance of the other variables.
    """

    residual: Float[Array, " k"]
    variance: Float[Array, " k"]
    distance_of_others: Float[Array, " k"]


def condition(whitener: Float[Array, "k k"], deviation: Float[Array, " k"]) -> Conditionals:
    """Conditions each variable on all the others, at O(k^2) for all of them.

    With P = W'W, the Schur complements of the covariance reduce to

        residual_i = (P d)_i / P_ii
        variance_i = 1 / P_ii

    Args:
      whitener: W. A variable whose column is zero has been marginalised, and gets variance 1.
      deviation: d, the values less their mean.

    Example:
      >>> covariance = jnp.array([[1.0, 0.8], [0.8, 1.0]])
      >>> whitener = jnp.linalg.inv(jnp.linalg.cholesky(covariance))
      >>> given = condition(whitener, jnp.array([0.0, 1.0]))
      >>> round(float(given.residual[0]), 2), round(float(given.variance[0]), 2)
      (-0.8, 0.36)

    References:
      Wadinger and Kvasnica, "Adaptable and Interpretable Framework for Anomaly Detection in
      SCADA-based Industrial Systems", equations 15 and 16.
    """
    white = matmul(whitener, deviation)
    gradient, precision = matmul(white, whitener), sum_columns(whitener**2)
    variance = 1 / jnp.where(precision > 0, precision, 1.0)
    residual = gradient * variance
    # The margin cancels the rounding error that is left when one variable has the whole distance.
    others = jnp.maximum((1 - 1e-5) * jnp.sum(white**2) - gradient * residual, 0.0)
    return Conditionals(residual, variance, others)


def marginalise(
    whitener: Float[Array, "k k"],
    deviation: Float[Array, " k"],
    missing: Bool[Array, " k"],
    key: PRNGKeyArray,
    noise: Float[Array, ""],
    in_blocks: bool = False,
) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """Integrates out the missing variables, at O(k^2) each, and draws values for them.

    Taking the Schur complement of W'W is the same as projecting a column of W out of the others.

    Args:
      whitener: W.
      deviation: The values less their mean. Those that are missing are ignored.
      missing: The variables to integrate out.
      key: Seeds the draws.
      noise: A factor on the standard deviation of the draws. 0 gives the conditional mean.
      in_blocks: Removes up to 64 variables at a time by matrix products, which is faster for a
        large k. The draws differ, but have the same distribution.

    Returns:
      The factor of the remaining variables' precision, with zero columns for the missing ones,
      and `deviation` with the missing values drawn from their conditional distribution.
    """
    known, size = jnp.where(missing, 0.0, deviation), min(_BLOCK_SIZE, max(missing.size // 8, 1))

    # In both loops, `mixing` passes a variable's shift on to the variables removed before it.
    def remove_one(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        pending, factor, mixing, filled = carry
        index = jnp.argmax(pending)
        pending, factor, slopes, precision = _project_first(pending, factor)
        draw = noise * jax.random.normal(jax.random.fold_in(key, index), dtype=jnp.float32)
        filled += mixing[:, index] * (draw / jnp.sqrt(precision) - jnp.sum(slopes * known))
        return pending, factor, mixing - mixing[:, index, None] * slopes, filled

    def remove_block(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        pending, factor, mixing, filled = carry
        (indices,) = jnp.nonzero(pending, size=size, fill_value=0)
        valid, later = jnp.arange(size) < pending.sum(), pending & (jnp.cumsum(pending) > size)
        # Unit columns below the factor fill up the block, and keep its R invertible.
        columns, padding = factor[:, indices] * valid, jnp.diag(~valid).astype(jnp.float32)
        # With the columns as Q R, this is inv(R). LAPACK's threads cost more than they save here.
        inverse = invert_transposed(qr_upper(columns, padding)).T
        basis = matmul(columns, inverse)
        coordinates = matmul(basis.T, factor)
        slopes = matmul(inverse, coordinates)
        draws = noise * jax.random.normal(jax.random.fold_in(key, indices[0]), (size,), jnp.float32)
        filled += matmul(mixing[:, indices], matmul(inverse, draws * valid) - matmul(slopes, known))
        factor = (factor - matmul(basis, coordinates)) * (later | ~pending)
        return later, factor, mixing - matmul(mixing[:, indices], slopes), filled

    start: tuple[Array, ...] = (missing, whitener, jnp.eye(missing.size, dtype=jnp.float32), known)
    remove = remove_block if in_blocks else remove_one
    _, factor, _, filled = jax.lax.while_loop(lambda carry: carry[0].any(), remove, start)
    return factor, filled


def project_out(whitener: Float[Array, "k k"], dropped: Bool[Array, " k"]) -> Float[Array, "k k"]:
    """Returns the factor that `marginalise` gives, without drawing the `dropped` variables."""
    start: tuple[Array, ...] = (dropped, whitener)
    return jax.lax.while_loop(lambda c: c[0].any(), lambda c: _project_first(*c)[:2], start)[1]


def _project_first(pending: Bool[Array, " k"], factor: Float[Array, "k k"]) -> tuple[Array, ...]:
    """Projects the first pending variable's column out of `factor`.

    Returns:
      The variables still pending, the new factor, the slope of each column on the one removed,
      and the removed variable's precision.
    """
    index = jnp.argmax(pending)
    others, column = jnp.arange(pending.size) != index, factor[:, index]
    precision = jnp.sum(column**2)
    slopes = matmul(column, factor) / precision
    return pending & others, (factor - column[:, None] * slopes) * others, slopes, precision
