"""Every variable's ridge regression on the others, from one inverse of their Gram matrix.

With P = inv(G + ridge) and a group S of features, the residuals of S regressed on all the other
features are inv(P_SS) (P x)_S, and the leverage of those others is x'Px - (P x)_S' inv(P_SS)
(P x)_S. So one product P x serves every group.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_LARGEST_FOR_BLAS = 24


def multiply(left: Float[Array, "*n k"], right: Float[Array, "k m"]) -> Float[Array, "*n m"]:
    """Returns the matrix product in full float32, which a TPU does not use by default."""
    return jnp.matmul(left, right, precision="highest")


def invert(matrix: Float[Array, "*n f f"]) -> Float[Array, "*n f f"]:
    """Returns the inverse of positive definite matrices, symmetric by construction."""
    root = _invert_lower(jnp.linalg.cholesky(matrix))
    return jnp.einsum("...ki,...kj->...ij", root, root, precision="highest")


def _invert_lower(lower: Float[Array, "*n f f"]) -> Float[Array, "*n f f"]:
    """Inverts triangles by halves and products. BLAS's threads stall on a busy machine."""
    size = lower.shape[-1]
    if size <= _LARGEST_FOR_BLAS:
        identity = jnp.broadcast_to(jnp.eye(size, dtype=lower.dtype), lower.shape)
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
    # With an odd size the halves share a row and a column, so that they can be stacked.
    half, rest = size - size // 2, size // 2
    first, second = _invert_lower(jnp.stack([lower[..., :half, :half], lower[..., rest:, rest:]]))
    second = second[..., -rest:, -rest:]
    corner = -multiply(second, multiply(lower[..., half:, :half], first))
    return jnp.block([[first, jnp.zeros_like(corner.mT)], [corner, second]])


def invert_groups(
    precision: Float[Array, "f f"], groups: int, size: int, used: int
) -> Float[Array, "groups used used"]:
    """Returns inv(P_SS) for each group S.

    Args:
      precision: P. Its first `groups * size` features are the groups, one after another.
      groups: How many there are.
      size: The features in each.
      used: S is the first so many features of a group. The rest stay among the predictors.
    """
    members = size * jnp.arange(groups)[:, None] + jnp.arange(used)
    return invert(precision[members[:, :, None], members[:, None, :]])


def leave_out(
    pull: Float[Array, "rows groups used"], inverses: Float[Array, "groups used used"]
) -> tuple[Float[Array, "rows groups"], Float[Array, "rows groups"]]:
    """Regresses each group on all other features.

    Args:
      pull: (P x)_S of each group.
      inverses: The result of `invert_groups`.

    Returns:
      The residual of each group's first feature, and the group's part of x'Px.
    """
    residuals = (pull[:, :, None, :] * inverses).sum(-1)
    return residuals[..., 0], (residuals * pull).sum(-1)


def impute(
    precision: Float[Array, "k k"], rows: Float[Array, "rows k"], iterations: int = 8
) -> Float[Array, "rows k"]:
    """Returns `rows` with each NaN replaced by its Gaussian conditional mean, given the rest.

    It takes a fixed number of preconditioned conjugate-gradient steps on P_mm x_m = -P_mo x_o,
    which is exact for rows with at most `iterations` missing values.
    """
    missing = jnp.isnan(rows)
    known, diagonal = jnp.where(missing, 0.0, rows), jnp.diagonal(precision)

    def divide(above: Array, below: Array) -> Array:
        return jnp.where(below > 1e-20, above / below, 0.0)[:, None]

    def improve(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        filled, error, direction, size = carry
        change = multiply(direction, precision) * missing
        length = divide(size, (direction * change).sum(1))
        error = error - length * change
        smaller = (error**2 / diagonal).sum(1)
        following = error / diagonal + divide(smaller, size) * direction
        return filled + length * direction, error, following, smaller

    error = -multiply(known, precision) * missing
    start = known, error, error / diagonal, (error**2 / diagonal).sum(1)
    return jax.lax.fori_loop(0, iterations, improve, start)[0]
