"""Rolling mean and covariance by Welford's update and its inverse, in square-root form.

Welford adds c d d' to the scatter matrix S. Here that step is applied to a factor W of the
precision, W'W = inv(S), so a row costs O(k^2) and nothing is inverted. Whatever rounding does to
W, W'W stays positive semi-definite, and W's condition number is only the square root of S's.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from kernels import ring
from kernels.linalg import invert_transposed, matmul, qr_upper, sum_columns

# Three floors under a signal's standard deviation keep S invertible if sensors are stuck or equal.
_RELATIVE_FLOOR = 1e-4  # a share of that deviation, for the part that the others cannot explain
_ROUNDING_FLOOR = 2.4e-7  # a share of its mean: two units in float32's last place
_ABSOLUTE_FLOOR = 1e-15

# A rank-one step loses digits in proportion to the factor by which it changes a variance.
_MAX_RATIO = 16.0
_BLOCK_ROWS = 256
_MIN_LAPACK_SIGNALS = 400  # with fewer signals, LAPACK's threads cost more than they save

MAX_UNSHRUNK_SIGNALS = 16
"""More signals than this get a ridge, if `recompute` is asked to shrink."""


class History(NamedTuple):
    """Rows that count beside the window's and never expire, kept as one triangular factor.

    Attributes:
      rows: Their total weight. Lower it to let them fade.
      anchor: A point near their mean.
      upper: R of the QR decomposition of [1, rows - anchor].
      merge_limit: If it is above 0, `recompute` merges the window into the history, and caps
        `rows` at this number.
    """

    rows: Int[Array, ""]
    anchor: Float[Array, " k"]
    upper: Float[Array, "1+k 1+k"]
    merge_limit: Int[Array, ""]

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each renamed field."""
        return {"merge_limit": "intake"}


class Moments(NamedTuple):
    """The mean and the scatter matrix S of a window of rows.

    Attributes:
      rows: The number of rows, with the history's weight.
      anchor: The mean when it was last recomputed.
      offset: The mean less `anchor`. In a single float32, a step of 1/n would round away.
      squares: The diagonal of S.
      whitener: W, with W'W = inv(S).
      exact_squares: `squares` when it was last recomputed.
      needs_recompute: Too many digits are lost. Call `refresh` before using the moments.
      history: Earlier rows that count too, or None.
    """

    rows: Int[Array, ""]
    anchor: Float[Array, " k"]
    offset: Float[Array, " k"]
    squares: Float[Array, " k"]
    whitener: Float[Array, "k k"]
    exact_squares: Float[Array, " k"]
    needs_recompute: Bool[Array, ""]
    history: History | None = None

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each renamed field."""
        return {"needs_recompute": "worn"}

    @property
    def degrees(self) -> Float[Array, ""]:
        """The degrees of freedom, at least 1. S divided by them is the covariance."""
        return jnp.maximum(self.rows - 1, 1).astype(jnp.float32)

    def centre(self, row: Float[Array, " k"]) -> Float[Array, " k"]:
        """Returns `row` less the mean."""
        return (row - self.anchor) - self.offset

    def invalidate(self, condition: Bool[Array, ""]) -> "Moments":
        """Returns the moments with `needs_recompute` set, if `condition` holds."""
        return self._replace(needs_recompute=self.needs_recompute | condition)


def init(signals: int, with_history: bool = False) -> Moments:
    """Returns the moments of no rows, with an empty `History` if `with_history`."""
    zero = jnp.int32(0)
    zeros, ones = jnp.zeros(signals, jnp.float32), jnp.ones(signals, jnp.float32)
    upper = jnp.zeros((signals + 1, signals + 1), jnp.float32)
    history = History(zero, zeros, upper, zero) if with_history else None
    return Moments(zero, zeros, zeros, ones, jnp.diag(ones), ones, jnp.array(False), history)


def is_constant(moments: Moments) -> Bool[Array, " k"]:
    """Returns which signals have no variance but the floor that keeps S invertible."""
    return moments.squares <= 4 * moments.rows * _compute_variance_floor(moments.anchor)


def _compute_variance_floor(anchor: Float[Array, " k"]) -> Float[Array, " k"]:
    return (_ROUNDING_FLOOR * anchor) ** 2 + _ABSOLUTE_FLOOR**2


def update(moments: Moments, row: Float[Array, " k"], sign: Int[Array, ""]) -> Moments:
    """Adds a row to the moments or removes one, at O(k^2).

    With n rows before the step, d = row - mean and c = sign n / (n + sign):

        mean += sign d / (n + sign)
        S    += c d d'
        W    -= c / (r (1 + r)) (W d) (W'W d)',  where r^2 = 1 + c |W d|^2

    Args:
      moments: The moments before the step.
      row: The readings. They are ignored if `sign` is 0.
      sign: 1 adds the row, -1 removes a row that was added, and 0 does nothing.

    Returns:
      The moments after the step. `needs_recompute` is set if it has lost too many digits.

    Example:
      >>> window = ring.init(4, jnp.zeros(1))
      >>> for value in (1.0, 3.0):
      ...     window = ring.push(window, jnp.array([value]), jnp.int32(0), jnp.array(True))
      >>> moments = update(recompute(window), jnp.array([5.0]), jnp.int32(1))
      >>> round(float(compute_covariance(moments)[0, 0]), 3)
      4.0

    References:
      Wadinger and Kvasnica, "Adaptable and Interpretable Framework for Anomaly Detection in
      SCADA-based Industrial Systems", equations 2, 4, 6 and 7.
    """
    rows = moments.rows + sign
    step = sign / jnp.maximum(rows, 1).astype(jnp.float32)
    weight = step * moments.rows
    deviation = jnp.where(sign != 0, moments.centre(row), 0.0)
    squares = moments.squares + weight * deviation**2

    white = matmul(moments.whitener, deviation)
    gradient = matmul(white, moments.whitener)
    growth = 1 + weight * jnp.sum(white**2)  # det(S) changes by this factor
    root = jnp.sqrt(growth)
    whitener = moments.whitener - (weight / (root * (1 + root)) * white)[:, None] * gradient

    is_accurate = _is_moderate(growth) & _is_moderate(squares / moments.exact_squares).all()
    offset = moments.offset + step * deviation
    moments = moments._replace(rows=rows, offset=offset, squares=squares, whitener=whitener)
    return moments.invalidate(~is_accurate | ((sign != 0) & (rows < 2)))


def _is_moderate(ratio: Float[Array, "*n"]) -> Bool[Array, "*n"]:
    return (ratio > 1 / _MAX_RATIO) & (ratio < _MAX_RATIO)


def recompute(window: ring.Ring, history: History | None = None, shrink: bool = False) -> Moments:
    """Computes the moments from the rows themselves, by QR, in time proportional to the window.

    Args:
      window: A queue of rows of k readings.
      history: Earlier rows. If its `merge_limit` is above 0, the result's history includes the
        window, which the caller must then empty.
      shrink: Adds a ridge where there are few rows for each signal, and uses LAPACK where there
        are many signals.

    Returns:
      The moments of the window and the history together.
    """
    signals = window.items.shape[-1]
    use_lapack = shrink and signals >= _MIN_LAPACK_SIGNALS
    factorise = _qr_upper_by_lapack if use_lapack else qr_upper
    block_rows = min(4 * _BLOCK_ROWS if use_lapack else _BLOCK_ROWS, window.capacity)
    blocks = -(-window.count // block_rows)
    count = window.count if history is None else window.count + history.rows

    def take(index: Array, origin: Array) -> Float[Array, "block 1+k"]:
        places = index * block_rows + jnp.arange(block_rows)
        padded = jnp.pad(ring.take(window, places) - origin, ((0, 0), (1, 0)), constant_values=1)
        return jnp.where((places < window.count)[:, None], padded, 0.0)

    first = ring.take(window, jnp.int32(0))
    if history is not None:
        first = jnp.where(history.rows > 0, history.anchor, first)
    total = jnp.zeros_like(first)
    total = jax.lax.fori_loop(0, blocks, lambda i, t: t + sum_columns(take(i, first))[1:], total)
    anchor = first + total / jnp.maximum(count, 1).astype(jnp.float32)
    upper = jnp.zeros((signals + 1, signals + 1), jnp.float32)
    if history is not None:
        upper = _reweight(history.upper, history.rows)
        upper += upper[:, :1] * jnp.pad(history.anchor - anchor, (1, 0))
    # The leading column of ones absorbs the difference between the anchor and the exact mean.
    upper = jax.lax.fori_loop(0, blocks, lambda i, r: factorise(r, take(i, anchor)), upper)
    if history is not None:
        should_merge = history.merge_limit > 0
        count = jnp.where(should_merge, jnp.minimum(count, history.merge_limit), count)
        upper = _reweight(upper, count)
        merged = History(count, anchor, upper, history.merge_limit)
        history = jax.tree.map(functools.partial(jnp.where, should_merge), merged, history)

    rows = jnp.maximum(count, 1).astype(jnp.float32)
    offset = upper[0, 1:] / jnp.where(count > 0, upper[0, 0], 1.0)
    squares = sum_columns(upper[1:, 1:] ** 2)
    floor = ridge = _RELATIVE_FLOOR**2 * squares + rows * _compute_variance_floor(anchor)
    if shrink and signals > MAX_UNSHRUNK_SIGNALS:
        # The ridge is worth a row for each signal at first, and fades fast once rows abound.
        ridge = floor + jnp.minimum(signals / rows, (signals / rows) ** 3) * squares
    root = factorise(upper[1:, 1:], jnp.diag(jnp.sqrt(ridge)))
    if use_lapack:
        identity = jnp.eye(signals, dtype=jnp.float32)
        whitener = jax.scipy.linalg.solve_triangular(root, identity, trans="T")
    else:
        whitener = invert_transposed(root)
    squares += floor
    return Moments(count, anchor, offset, squares, whitener, squares, jnp.array(False), history)


def _reweight(upper: Float[Array, "1+k 1+k"], rows: Int[Array, ""]) -> Float[Array, "1+k 1+k"]:
    """Returns the factor of the same mean and covariance, with a total weight of `rows`."""
    return upper * (jnp.sqrt(rows.astype(jnp.float32)) / jnp.maximum(jnp.abs(upper[0, 0]), 0.5))


def _qr_upper_by_lapack(*parts: Float[Array, "_ k"]) -> Float[Array, "k k"]:
    return jnp.linalg.qr(jnp.concatenate(parts), mode="r")


def refresh(moments: Moments, window: ring.Ring, shrink: bool = False) -> Moments:
    """Returns `recompute(window, moments.history, shrink)` if it is needed, and else `moments`.

    Under `jax.vmap`, only the windows that need it are recomputed.
    """
    return _make_refresh(shrink)(moments, window)


@functools.cache
def _make_refresh(shrink: bool) -> Callable[[Moments, ring.Ring], Moments]:
    @custom_vmap
    def refresh_one(moments: Moments, window: ring.Ring) -> Moments:
        return jax.lax.while_loop(
            lambda m: m.needs_recompute, lambda m: recompute(window, m.history, shrink), moments
        )

    # The default batching rule would recompute every window of a fleet, at every row.
    @refresh_one.def_vmap
    def refresh_each(size: int, is_mapped: list, *arguments: tuple) -> tuple[Moments, Moments]:
        def broadcast(mapped: bool, leaf: Array) -> Array:
            return leaf if mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

        def refresh_first(moments: Moments) -> Moments:
            index = jnp.argmax(moments.needs_recompute)
            window, history = jax.tree.map(lambda part: part[index], (windows, moments.history))
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return jax.tree.map(put, moments, recompute(window, history, shrink))

        moments, windows = jax.tree.map(broadcast, tuple(is_mapped), arguments)
        moments = jax.lax.while_loop(lambda m: m.needs_recompute.any(), refresh_first, moments)
        return moments, jax.tree.map(lambda _: True, moments)

    return refresh_one


def compute_covariance(moments: Moments) -> Float[Array, "k k"]:
    """Returns the sample covariance, with the floors and the ridge that `recompute` added."""
    root = jnp.linalg.inv(moments.whitener)
    return matmul(root, root.T) / moments.degrees
