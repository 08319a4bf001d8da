"""What the host does in float64, done in float32 with the same outcome."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zoo.calibration.thresholds import Thresholds
from zoo.detector import Decision

LARGEST = float(np.finfo(np.float32).max)

Pair = tuple[Any, Any]
"""A number as the sum of its float32 and the rest, which makes 48 bits."""


def split(numbers: Any) -> Pair:
    """On the host. What float32 cannot hold becomes the largest that it can."""
    numbers = np.clip(np.asarray(numbers, np.float64), -LARGEST, LARGEST)
    leading = numbers.astype(np.float32)
    return leading, (numbers - leading).astype(np.float32)


def add(left: Pair, right: Pair) -> Pair:
    """Knuth's two-sum, with the rests added to its error."""
    # XLA would regroup sums with constants, and lose the very digits that are wanted.
    (a, a_rest), (b, b_rest) = jax.lax.optimization_barrier((left, right))
    total = a + b
    share = total - a
    error = ((a - (total - share)) + (b - share)) + (a_rest + b_rest)
    error = jnp.where(jnp.isfinite(error), error, 0)
    leading = total + error
    return leading, error - (leading - total)


def difference(left: Pair, right: Pair) -> Float[Array, "*n"]:
    return jnp.clip(add(left, (-right[0], -right[1]))[0], -LARGEST, LARGEST)


def is_whole_when_scaled(numbers: Pair, scales: Float[np.ndarray, "*n"]) -> Bool[Array, "*n"]:
    """Returns where a product is a whole number other than 0. A scale must be exact in float32.

    A number without a rest may be the float32 of one whose product is whole.
    """
    (leading, rest), scales = numbers, scales.astype(np.float32)
    # Dekker's product: the halves have 12 bits, so their products are exact.
    parts = [a * b for a in _halves(leading) for b in _halves(scales)] + [rest * scales]
    total = sum(part - jnp.round(part) for part in parts)
    size = jnp.abs(leading) * scales
    slack = jnp.where(rest == 0, jnp.spacing(jnp.abs(leading)) / 2 * scales, size * 2.0**-44)
    return (jnp.abs(total - jnp.round(total)) <= slack + 2.0**-22) & (size > 0.5)


def _halves(numbers: Any) -> Pair:
    upper = (numbers.view(np.int32) & -(1 << 12)).view(np.float32)
    return upper, numbers - upper


def rank(numbers: Any) -> Any:
    """Integers in the order of float32 numbers. Devices take a tiny float for 0, but not these."""
    bits = numbers.view(np.int32)
    return (bits & 0x7FFFFFFF) * ((bits >> 31) | 1)


def of_rank(ranks: Int[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    """On the host, the inverse of `rank`."""
    return np.copysign(np.abs(ranks).astype(np.int32).view(np.float32), ranks, dtype=np.float32)


def rank_thresholds(low: Any, high: Any) -> tuple[Int[np.ndarray, "*n"], Int[np.ndarray, "*n"]]:
    """Returns the ranks of the last normal and the first anomalous float32. It runs on the host."""
    low, high = np.asarray(low, np.float64), np.asarray(high, np.float64)
    with np.errstate(over="ignore"):
        near_low, near_high = low.astype(np.float32), high.astype(np.float32)
    last, first = rank(near_low) - (near_low > low), rank(near_high) + (near_high < high)
    limits = np.iinfo(np.int32)
    return np.where(low > -np.inf, last, limits.min), np.where(high < np.inf, first, limits.max)


def decide(
    thresholds: Thresholds | None, scores: Float[Array, " n"], own: Int[Array, " n"]
) -> Int[Array, " n"]:
    """As `Thresholds.decide`, wherever the detector's `own` decision is a verdict."""
    if thresholds is None:
        return own.astype(jnp.int8)
    return decide_by_ranks(*rank_thresholds(thresholds.low, thresholds.high), scores, own)


def decide_by_ranks(
    last: Any, first: Any, scores: Float[Array, " n"], own: Int[Array, " n"]
) -> Int[Array, " n"]:
    """As `decide`, with the results of `rank_thresholds`."""
    ranks, known = rank(scores.astype(jnp.float32)), ~jnp.isnan(scores)
    decisions = jnp.where(known & (ranks <= last), Decision.NORMAL.value, Decision.REVIEW.value)
    decisions = jnp.where(known & (ranks >= first), Decision.ANOMALOUS.value, decisions)
    return jnp.where(own >= Decision.NORMAL.value, decisions, own).astype(jnp.int8)
