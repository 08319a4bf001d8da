"""Learn then Test over all pairs of candidate thresholds ("cuts"), from counts of samples.

A pair (i, j), with i <= j, calls a score normal at or below cut i, and anomalous above cut j. The
cost does not depend on the number of samples.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding
from jaxtyping import Array, Bool, Float, Int

from kernels import pvalues

Counts = Float[Array, "2 2 cuts"]
"""For normal and for anomalous samples, the number at or below each cut and above it."""


class Hypothesis(NamedTuple):
    """The null hypothesis that a mean loss is above `alpha`.

    Both tables have a row for each label, and the columns normal, review and anomalous.

    Attributes:
      counts: The samples on which it is tested.
      losses: The loss of each pair of label and decision.
      counted: 1 for the pairs over which the mean is taken.
      alpha: The limit on the mean loss.
      units: The number of independent groups, or 0 if each counted sample is one draw.
    """

    counts: Counts
    losses: Float[Array, "2 3"]
    counted: Float[Array, "2 3"]
    alpha: Float[Array, ""]
    units: Float[Array, ""]


class RiskKind(NamedTuple):
    """The properties of a risk that are known at compile time.

    Attributes:
      uses_low: The risk depends on the lower threshold.
      uses_high: The risk depends on the upper threshold.
      monotone: The risk changes in one direction with its one threshold.
      binary: Each draw's loss is 0 or 1, so that the binomial p-value is valid.
    """

    uses_low: bool
    uses_high: bool
    monotone: bool
    binary: bool


def _cells(counts: Counts, low: Int[Array, ""], high: Int[Array, ""]) -> Float[Array, "2 3"]:
    below, above = counts[:, 0], counts[:, 1]
    return jnp.stack([below[:, low], below[:, high] - below[:, low], above[:, high]], axis=1)


def _p_value(test: Hypothesis, binary: bool, low: Array, high: Array) -> Float[Array, ""]:
    cells = _cells(test.counts, low, high)
    n = jnp.where(test.units > 0, test.units, jnp.sum(cells * test.counted))
    bound = pvalues.binomial if binary else pvalues.hoeffding_bentkus
    return bound(jnp.sum(cells * test.losses), n, test.alpha)


def reject_by_holm(
    p: Float[Array, " m"], family: Int[Array, ""], delta: Array
) -> Bool[Array, " m"]:
    """Applies Holm's step-down correction.

    Args:
      p: P-values in any order, padded with ones.
      family: The number of hypotheses, without the padding.
      delta: The family-wise error rate.

    Returns:
      True for each rejected hypothesis.
    """
    ordered = jnp.sort(p)
    failing = ordered * jnp.maximum(family - jnp.arange(p.size), 1) > delta
    return p < jnp.min(jnp.where(failing, ordered, jnp.inf))


def list_ordered_pairs(size: int) -> tuple[Int[Array, " pairs"], Int[Array, " pairs"]]:
    """Returns `jnp.triu_indices(size)` in closed form, which is far faster under `jit`."""
    left = jnp.arange(size * (size + 1) // 2)[::-1]
    row = ((jnp.sqrt(8.0 * left + 1) - 1) / 2).astype(left.dtype)
    row += ((row + 1) * (row + 2) // 2 <= left).astype(left.dtype) - (row * (row + 1) // 2 > left)
    return size - 1 - row, size - 1 - left + row * (row + 1) // 2


@functools.partial(jax.jit, static_argnames=("kinds", "bonferroni", "sharding"))
def find_best_pair(
    tests: tuple[Hypothesis, ...],
    kinds: tuple[RiskKind, ...],
    counts: Counts,
    cuts: Int[Array, ""],
    delta: Float[Array, ""],
    bonferroni: bool,
    sharding: NamedSharding | None = None,
) -> tuple[Int[Array, ""], Int[Array, ""], Int[Array, ""]]:
    """Tests every pair of cuts, and picks the certified one with the least error.

    The error is the sum of the false negative, false positive and review rates.

    Args:
      tests: A hypothesis for each risk. A pair is certified if it rejects all of them.
      kinds: The kind of each risk.
      counts: The counts of all samples, from which the error is computed.
      cuts: The number of real cuts. The rest are padding, which saves compiling again.
      delta: The family-wise error rate.
      bonferroni: Whether to correct by Bonferroni, and not by a fixed sequence or Holm.
      sharding: Splits the hypotheses, and the rows of the square of pairs, among devices.

    Returns:
      The indices of the low and the high cut, and the number of certified pairs.
    """

    def split(array: Array) -> Array:
        return array if sharding is None else jax.lax.with_sharding_constraint(array, sharding)

    singles = jnp.arange(counts.shape[-1])
    # On a square of pairs, per-threshold values broadcast, which is far cheaper than a gather.
    lows, highs = split(singles)[:, None], singles[None, :]
    certified = real = (lows <= highs) & (highs < cuts)
    for test, kind in zip(tests, kinds, strict=True):
        # A risk that looks at one threshold is one hypothesis for each cut, not for each pair.
        both = kind.uses_low and kind.uses_high
        tested = list_ordered_pairs(singles.size) if both else (singles, singles)
        p = split(jax.vmap(functools.partial(_p_value, test, kind.binary))(*map(split, tested)))
        p = jnp.where(tested[1] < cuts, p, 1.0)
        if bonferroni:
            rejected = p * real.sum() <= delta
        elif kind.monotone:  # This is a fixed sequence, since the p-values only rise.
            rejected = p <= delta / len(tests)
        else:
            rejected = reject_by_holm(p, real.sum() if both else cuts, delta / len(tests))
        pair = lows * singles.size - lows * (lows + 1) // 2 + highs
        certified &= rejected[pair if both else lows if kind.uses_low else highs]

    sizes = counts[:, :, 0].sum(1)
    missed, false, below = counts[1, 0] / sizes[1], counts[0, 1] / sizes[0], counts[:, 0].sum(0)

    def cost(low: Array, high: Array) -> Float[Array, ""]:
        both = missed[low] + false[high] + (below[high] - below[low]) / sizes.sum()
        # With one class there is no trade-off, so the most sensitive single threshold wins.
        alone = jnp.where(low == high, jnp.where(sizes[1] == 0, high, -high), jnp.inf)
        return jnp.where(sizes.min() > 0, both, alone)

    costs = jax.vmap(jax.vmap(cost, (None, 0)), (0, None))(singles, singles)
    costs = split(jnp.where(certified, costs, jnp.inf))
    low, high = jnp.divmod(jnp.argmin(costs), singles.size)
    return low, high, certified.sum()
