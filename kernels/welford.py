"""Rolling mean and covariance by Welford's update and its inverse, in square-root form.

Welford adds c d d' to the scatter matrix S. Here that step is applied to a factor W of the
precision, W'W = inv(S), so a row costs O(k^2) and nothing is inverted. Whatever rounding does to
W, W'W stays positive semi-definite, and W is only the square root as ill-conditioned as S.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from kernels import ring

# Three floors under a signal's deviation keep stuck and identical sensors invertible.
_RELATIVE_FLOOR = 1e-4  # of its own deviation, for the part that the others cannot explain
_ROUNDING_FLOOR = 2.4e-7  # of its mean: two units in float32's last place
_ABSOLUTE_FLOOR = 1e-15

# Rank-one steps lose digits in proportion to how far they move a variance.
_TRUSTED_RATIO = 16.0
_BLOCK_ROWS = 256
_FEWEST_LAPACK_SIGNALS = 400  # with fewer, its threads cost more than they save

MOST_UNSHRUNK_SIGNALS = 16
"""More signals than this get a ridge, if `recompute` is asked to shrink."""


class History(NamedTuple):
    """Rows that count beside the window's and never expire, kept as one triangular factor."""

    rows: Int[Array, ""]  # their weight; lower it to let them fade
    anchor: Float[Array, " k"]
    upper: Float[Array, "1+k 1+k"]  # R of the QR decomposition of [1, rows - anchor]
    intake: Int[Array, ""]  # if above 0, `recompute` adds the window, up to this total weight


class Moments(NamedTuple):
    """Statistics of a window of rows.

    The mean is `anchor + offset`: in one float32, a step of 1/n would round away.
    """

    rows: Int[Array, ""]
    anchor: Float[Array, " k"]
    offset: Float[Array, " k"]
    squares: Float[Array, " k"]  # the diagonal of S
    whitener: Float[Array, "k k"]  # W
    exact_squares: Float[Array, " k"]  # `squares` when last recomputed
    worn: Bool[Array, ""]  # too many digits are lost: recompute before use
    history: History | None = None

    @property
    def degrees(self) -> Float[Array, ""]:
        return jnp.maximum(self.rows - 1, 1).astype(jnp.float32)

    def deviation(self, row: Float[Array, " k"]) -> Float[Array, " k"]:
        return (row - self.anchor) - self.offset


def empty(signals: int, with_history: bool = False) -> Moments:
    zero = jnp.int32(0)
    zeros, ones = jnp.zeros(signals, jnp.float32), jnp.ones(signals, jnp.float32)
    upper = jnp.zeros((signals + 1, signals + 1), jnp.float32)
    history = History(zero, zeros, upper, zero) if with_history else None
    return Moments(zero, zeros, zeros, ones, jnp.diag(ones), ones, jnp.array(False), history)


def is_constant(moments: Moments) -> Bool[Array, " k"]:
    """Returns which signals have no variance but the floor that keeps them invertible."""
    return moments.squares <= 4 * moments.rows * _least_variance(moments.anchor)


def _least_variance(anchor: Float[Array, " k"]) -> Float[Array, " k"]:
    return (_ROUNDING_FLOOR * anchor) ** 2 + _ABSOLUTE_FLOOR**2


def whiten(
    whitener: Float[Array, "k k"], deviation: Float[Array, " k"]
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """W d and W'W d."""
    white = jnp.matmul(whitener, deviation, precision="highest")
    return white, jnp.matmul(white, whitener, precision="highest")


def update(moments: Moments, row: Float[Array, " k"], sign: Int[Array, ""]) -> Moments:
    """Adds `row` (sign 1), takes it out again (-1), or does nothing (0)."""
    rows = moments.rows + sign
    step = sign / jnp.maximum(rows, 1).astype(jnp.float32)
    weight = step * moments.rows
    deviation = jnp.where(sign != 0, moments.deviation(row), 0.0)
    squares = moments.squares + weight * deviation**2

    white, pull = whiten(moments.whitener, deviation)
    growth = 1 + weight * jnp.sum(white**2)  # det(S) changes by this factor
    root = jnp.sqrt(growth)
    whitener = moments.whitener - (weight / (root * (1 + root)) * white)[:, None] * pull

    trusted = _is_moderate(growth) & _is_moderate(squares / moments.exact_squares).all()
    return moments._replace(
        rows=rows,
        offset=moments.offset + step * deviation,
        squares=squares,
        whitener=whitener,
        worn=moments.worn | ~trusted | ((sign != 0) & (rows < 2)),
    )


def _is_moderate(ratio: Float[Array, "*n"]) -> Bool[Array, "*n"]:
    return (ratio > 1 / _TRUSTED_RATIO) & (ratio < _TRUSTED_RATIO)


def recompute(window: ring.Ring, history: History | None = None, shrink: bool = False) -> Moments:
    """Returns the moments of `window` and `history`, by QR, in time proportional to the window.

    Args:
      window: The rows.
      history: Earlier rows. If it takes the window in, the caller must then empty the window.
      shrink: Adds a ridge where there are few rows for each signal, and uses LAPACK for many.
    """
    signals = window.items.shape[-1]
    by_lapack = shrink and signals >= _FEWEST_LAPACK_SIGNALS
    factorise = _triangle_by_lapack if by_lapack else triangle
    block_rows = min(4 * _BLOCK_ROWS if by_lapack else _BLOCK_ROWS, window.capacity)
    blocks = -(-window.count // block_rows)
    count = window.count if history is None else window.count + history.rows

    def block(index: Array, origin: Array) -> Float[Array, "block 1+k"]:
        ages = index * block_rows + jnp.arange(block_rows)
        padded = jnp.pad(ring.take(window, ages) - origin, ((0, 0), (1, 0)), constant_values=1)
        return jnp.where((ages < window.count)[:, None], padded, 0.0)

    first = ring.take(window, jnp.int32(0))
    if history is not None:
        first = jnp.where(history.rows > 0, history.anchor, first)
    total = jax.lax.fori_loop(
        0, blocks, lambda i, total: total + column_sums(block(i, first))[1:], jnp.zeros_like(first)
    )
    anchor = first + total / jnp.maximum(count, 1).astype(jnp.float32)
    start = jnp.zeros((signals + 1, signals + 1), jnp.float32)
    if history is not None:
        start = _with_weight(history.upper, history.rows)
        start += start[:, :1] * jnp.pad(history.anchor - anchor, (1, 0))
    # The leading column of ones takes up what is left of the mean.
    upper = jax.lax.fori_loop(0, blocks, lambda i, upper: factorise(upper, block(i, anchor)), start)
    if history is not None:
        takes = history.intake > 0
        count = jnp.where(takes, jnp.minimum(count, history.intake), count)
        upper = _with_weight(upper, count)
        taken = History(count, anchor, upper, history.intake)
        history = jax.tree.map(functools.partial(jnp.where, takes), taken, history)

    rows = jnp.maximum(count, 1).astype(jnp.float32)
    offset = upper[0, 1:] / jnp.where(count > 0, upper[0, 0], 1.0)
    squares = column_sums(upper[1:, 1:] ** 2)
    floor = ridge = _RELATIVE_FLOOR**2 * squares + rows * _least_variance(anchor)
    if shrink and signals > MOST_UNSHRUNK_SIGNALS:
        # The ridge is worth a row for each signal at first, and fades fast once rows abound.
        ridge = floor + jnp.minimum(signals / rows, (signals / rows) ** 3) * squares
    root = factorise(upper[1:, 1:], jnp.diag(jnp.sqrt(ridge)))
    if by_lapack:
        identity = jnp.eye(signals, dtype=jnp.float32)
        whitener = jax.scipy.linalg.solve_triangular(root, identity, trans="T")
    else:
        whitener = inverse_transposed(root)
    squares += floor
    return Moments(count, anchor, offset, squares, whitener, squares, jnp.array(False), history)


def _with_weight(upper: Float[Array, "1+k 1+k"], rows: Int[Array, ""]) -> Float[Array, "1+k 1+k"]:
    """Returns the factor of the same mean and covariance, as if it were of so many rows."""
    return upper * (jnp.sqrt(rows.astype(jnp.float32)) / jnp.maximum(jnp.abs(upper[0, 0]), 0.5))


def _triangle_by_lapack(*parts: Float[Array, "_ k"]) -> Float[Array, "k k"]:
    return jnp.linalg.qr(jnp.concatenate(parts), mode="r")


def column_sums(matrix: Float[Array, "n k"]) -> Float[Array, " k"]:
    """As a product, since XLA does not vectorise a sum over the leading axis on CPUs."""
    return jnp.matmul(jnp.ones_like(matrix[:, 0]), matrix, precision="highest")


# The next two stand in for LAPACK, a call to which would keep AID from being one kernel.
def triangle(*parts: Float[Array, "_ k"]) -> Float[Array, "k k"]:
    """R of the QR decomposition of the stacked parts, by modified Gram-Schmidt."""
    columns = jnp.concatenate(parts).T

    def project_out(columns: Array, index: Array) -> tuple[Array, Array]:
        length = jnp.sqrt(jnp.matmul(columns[index], columns[index], precision="highest"))
        unit = jnp.where(length > 0, columns[index] / length, 0.0)
        row = jnp.matmul(columns, unit, precision="highest") * (indices >= index)
        return columns - row[:, None] * unit, row

    indices = jnp.arange(len(columns))
    return jax.lax.scan(project_out, columns, indices)[1]


def inverse_transposed(upper: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Returns the transposed inverse of an upper triangle, by substitution."""

    def substitute(index: Array, lower: Array) -> Array:
        known = jnp.matmul(upper[:, index], lower, precision="highest")
        row = ((jnp.arange(len(upper)) == index) - known) / upper[index, index]
        return jax.lax.dynamic_update_index_in_dim(lower, row, index, 0)

    return jax.lax.fori_loop(0, len(upper), substitute, jnp.zeros_like(upper))


def refresh(moments: Moments, window: ring.Ring, shrink: bool = False) -> Moments:
    """Recomputes `moments` if they are worn."""
    return _refresher(shrink)(moments, window)


@functools.cache
def _refresher(shrink: bool) -> Callable[[Moments, ring.Ring], Moments]:
    @custom_vmap
    def refresh_one(moments: Moments, window: ring.Ring) -> Moments:
        return jax.lax.while_loop(
            lambda m: m.worn, lambda m: recompute(window, m.history, shrink), moments
        )

    refresh_one.def_vmap(functools.partial(_refresh_each, shrink))
    return refresh_one


def _refresh_each(
    shrink: bool, size: int, is_mapped: list, *arguments: tuple
) -> tuple[Moments, Moments]:
    """One worn window at a time. `vmap` by itself would recompute all of them, at every row."""

    def spread(mapped: bool, leaf: Array) -> Array:
        return leaf if mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

    moments, windows = jax.tree.map(spread, tuple(is_mapped), arguments)

    def refresh_first(moments: Moments) -> Moments:
        index = jnp.argmax(moments.worn)
        window, history = jax.tree.map(lambda part: part[index], (windows, moments.history))
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, index, 0),
            moments,
            recompute(window, history, shrink),
        )

    moments = jax.lax.while_loop(lambda m: m.worn.any(), refresh_first, moments)
    return moments, jax.tree.map(lambda _: True, moments)


def covariance(moments: Moments) -> Float[Array, "k k"]:
    root = jnp.linalg.inv(moments.whitener)
    return jnp.matmul(root, root.T, precision="highest") / moments.degrees
