"""Reproduces the host's float64 results in float32, which is all that an accelerator may have.

Double-floats give sums enough digits, and ordinals make comparisons with thresholds exact.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Bool, Float, Int

from zoo.data.signal_preprocessing import FLOAT32_MAX
from zoo.data.signals.counters import ArrayT
from zoo.detector import Decision

# The ordinals of the last normal and of the first anomalous float32 score.
Cutoffs = tuple[Array | np.ndarray, Array | np.ndarray]


class DoubleFloat(NamedTuple):
    """Numbers held as the unevaluated sum of two float32, which gives 48 bits of precision.

    Attributes:
      value: The nearest float32.
      rest: The number minus `value`.
    """

    value: Array | np.ndarray
    rest: Array | np.ndarray | float = 0.0

    @classmethod
    def from_float64(cls, numbers: npt.ArrayLike) -> Self:
        """Splits numbers on the host. Those beyond float32's range saturate."""
        clipped = np.clip(np.asarray(numbers, np.float64), -FLOAT32_MAX, FLOAT32_MAX)
        value = clipped.astype(np.float32)
        return cls(value, (clipped - value).astype(np.float32))

    def add(self, other: "DoubleFloat") -> "DoubleFloat":
        """Returns the sum, by Knuth's two-sum with both rests added to its error term."""
        # Without the barrier, XLA regroups sums with constants and loses the error term.
        (a, a_rest), (b, b_rest) = jax.lax.optimization_barrier((self, other))
        total = a + b
        b_share = total - a
        error = ((a - (total - b_share)) + (b - b_share)) + (a_rest + b_rest)
        error = jnp.where(jnp.isfinite(error), error, 0)
        value = total + error
        return DoubleFloat(value, error - (value - total))

    def subtract(self, other: "DoubleFloat") -> Float[Array, "*n"]:
        """Returns the difference, rounded to a float32 that saturates in place of overflowing."""
        difference = self.add(DoubleFloat(-other.value, -other.rest))
        return jnp.clip(difference.value, -FLOAT32_MAX, FLOAT32_MAX)

    def take(self, columns: npt.ArrayLike) -> Self:
        """Returns some columns of a matrix."""
        return jax.tree.map(lambda part: part[:, columns], self)

    def is_integer_times(self, scales: Float[np.ndarray, "*n"]) -> Bool[Array, "*n"]:
        """Returns where the product with `scales`, which float32 must hold, is a non-zero integer.

        A number without a rest also counts if it is the float32 of one that would.
        """
        (value, rest), scales = self, scales.astype(np.float32)
        # This is Dekker's product. The halves have 12 bits each, so their products are exact.
        parts = [a * b for a in _split_halves(value) for b in _split_halves(scales)]
        total = sum(part - jnp.round(part) for part in (*parts, rest * scales))
        size = jnp.abs(value) * scales
        tolerance = jnp.where(rest == 0, jnp.spacing(jnp.abs(value)) / 2 * scales, size * 2.0**-44)
        return (jnp.abs(total - jnp.round(total)) <= tolerance + 2.0**-22) & (size > 0.5)


def _split_halves(numbers: Array | np.ndarray) -> list[Array | np.ndarray]:
    upper = (numbers.view(np.int32) & -(1 << 12)).view(np.float32)
    return [upper, numbers - upper]


def to_ordinal(numbers: ArrayT) -> ArrayT:
    """Maps float32 to int32 in the same order, keeping the subnormals that devices flush to 0."""
    bits = numbers.view(np.int32)
    return (bits & 0x7FFFFFFF) * ((bits >> 31) | 1)


def from_ordinal(ordinals: Int[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    """Inverts `to_ordinal` on the host."""
    magnitudes = np.abs(ordinals).astype(np.int32).view(np.float32)
    return np.copysign(magnitudes, ordinals, dtype=np.float32)


def find_cutoffs(low: npt.ArrayLike, high: npt.ArrayLike) -> Cutoffs:
    """Converts float64 thresholds into cutoffs, on the host."""
    low, high = np.asarray(low, np.float64), np.asarray(high, np.float64)
    with np.errstate(over="ignore"):
        low32, high32 = low.astype(np.float32), high.astype(np.float32)
    last, first = to_ordinal(low32) - (low32 > low), to_ordinal(high32) + (high32 < high)
    int32 = np.iinfo(np.int32)
    return np.where(low > -np.inf, last, int32.min), np.where(high < np.inf, first, int32.max)


def decide(cutoffs: Cutoffs | None, scores: Float[Array, " n"], decisions: Array) -> Array:
    """Decides as `Thresholds.decide` does on the host.

    Args:
      cutoffs: The result of `find_cutoffs`, or None to keep the detector's decisions.
      scores: The detector's scores.
      decisions: The detector's decisions. Those of "learning" and "review" always stay.

    Returns:
      An int8 `Decision` for each score.
    """
    if cutoffs is None:
        return decisions.astype(jnp.int8)
    ordinals, known = to_ordinal(scores.astype(jnp.float32)), ~jnp.isnan(scores)
    new = jnp.where(known & (ordinals <= cutoffs[0]), Decision.NORMAL.value, Decision.REVIEW.value)
    new = jnp.where(known & (ordinals >= cutoffs[1]), Decision.ANOMALOUS.value, new)
    return jnp.where(decisions >= Decision.NORMAL.value, new, decisions).astype(jnp.int8)
