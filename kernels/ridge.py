"""Every variable's ridge regression on the others, from one inverse of their Gram matrix.

With P = inv(G + ridge) and a group S of features, regressing S on all the other features gives

    residuals = inv(P_SS) (P x)_S
    leverage  = x'Px - (P x)_S' inv(P_SS) (P x)_S

So one product P x serves every group. It is called `gradient`, as it is that of x'Px / 2.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kernels.linalg import matmul

_MAX_BLAS_SIZE = 24


def invert(matrix: Float[Array, "*n f f"]) -> Float[Array, "*n f f"]:
    """Returns the inverse of positive definite matrices, symmetric by construction."""
    root = _invert_lower(jnp.linalg.cholesky(matrix))
    return jnp.einsum("...ki,...kj->...ij", root, root, precision="highest")


def _invert_lower(lower: Float[Array, "*n f f"]) -> Float[Array, "*n f f"]:
    """Inverts lower triangles by halves, because BLAS's threads stall on a busy machine."""
    size = lower.shape[-1]
    if size <= _MAX_BLAS_SIZE:
        identity = jnp.broadcast_to(jnp.eye(size, dtype=lower.dtype), lower.shape)
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
    # With an odd size the halves share a row and a column, so that they can be stacked.
    half, rest = size - size // 2, size // 2
    first, second = _invert_lower(jnp.stack([lower[..., :half, :half], lower[..., rest:, rest:]]))
    second = second[..., -rest:, -rest:]
    corner = -matmul(second, matmul(lower[..., half:, :half], first))
    return jnp.block([[first, jnp.zeros_like(corner.mT)], [corner, second]])


def invert_groups(
    precision: Float[Array, "f f"], groups: int, size: int, used: int
) -> Float[Array, "groups used used"]:
    """Returns inv(P_SS) for each group S.

    Args:
      precision: P. Its first `groups * size` features are the groups, one after another.
      groups: The number of groups.
      size: The number of features in each group.
      used: S is the first `used` features of a group. The rest stay among the predictors.
    """
    members = size * jnp.arange(groups)[:, None] + jnp.arange(used)
    return invert(precision[members[:, :, None], members[:, None, :]])


def leave_out(
    gradient: Float[Array, "rows groups used"], inverses: Float[Array, "groups used used"]
) -> tuple[Float[Array, "rows groups"], Float[Array, "rows groups"]]:
    """Regresses each group on all other features.

    Args:
      gradient: (P x)_S of each group.
      inverses: The result of `invert_groups`.

    Returns:
      The residual of each group's first feature, and the group's part of x'Px.
    """
    residuals = (gradient[:, :, None, :] * inverses).sum(-1)
    return residuals[..., 0], (residuals * gradient).sum(-1)


def impute(
    precision: Float[Array, "k k"], rows: Float[Array, "rows k"], iterations: int = 8
) -> Float[Array, "rows k"]:
    """Replaces each NaN with its Gaussian conditional mean, given the rest of its row.

    Args:
      precision: P, the inverse covariance.
      rows: Values less their mean.
      iterations: The number of preconditioned conjugate-gradient steps on P_mm x_m = -P_mo x_o.
        The result is exact for rows with no more missing values than this.

    Returns:
      `rows` without NaN.
    """
    missing = jnp.isnan(rows)
    known, diagonal = jnp.where(missing, 0.0, rows), jnp.diagonal(precision)

    def divide(numerator: Array, denominator: Array) -> Array:
        return jnp.where(denominator > 1e-20, numerator / denominator, 0.0)[:, None]

    def improve(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        filled, error, direction, norm = carry
        change = matmul(direction, precision) * missing
        length = divide(norm, (direction * change).sum(1))
        error = error - length * change
        next_norm = (error**2 / diagonal).sum(1)
        next_direction = error / diagonal + divide(next_norm, norm) * direction
        return filled + length * direction, error, next_direction, next_norm

    error = -matmul(known, precision) * missing
    start = known, error, error / diagonal, (error**2 / diagonal).sum(1)
    return jax.lax.fori_loop(0, iterations, improve, start)[0]
