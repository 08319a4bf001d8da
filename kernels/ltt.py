"""Learn-then-test over all pairs of cuts, from counts. Nothing here has an axis of samples.

A pair (i, j), i <= j, calls normal what is at or below cut i, and anomalous what is above cut j.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding
from jaxtyping import Array, Bool, Float, Int

from kernels import pvalues

Counts = Float[Array, "2 2 cuts"]
"""Of normal and of anomalous samples: how many are at or below each cut, and how many above."""


class Hypothesis(NamedTuple):
    """The hypothesis that a mean loss is above `alpha`.

    Tables are by label, then by decision: normal, review, anomalous.
    """

    counts: Counts
    losses: Float[Array, "2 3"]
    counted: Float[Array, "2 3"]  # 1 for the cells that the mean is over
    alpha: Float[Array, ""]
    units: Float[Array, ""]  # independent groups; or 0, to take the samples that are counted


class RiskKind(NamedTuple):
    """What is known of a test before the data."""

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
    """Holm's step-down rejections. Entries beyond the `family` are 1."""
    ordered = jnp.sort(p)
    failing = ordered * jnp.maximum(family - jnp.arange(p.size), 1) > delta
    return p < jnp.min(jnp.where(failing, ordered, jnp.inf))


def list_ordered_pairs(size: int) -> tuple[Int[Array, " pairs"], Int[Array, " pairs"]]:
    """`jnp.triu_indices` in closed form: under `jit` that one takes longer than all the tests."""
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
    """The certified pair with the least FNR + FPR + review rate, and how many are certified.

    Only the first `cuts` of the counts are real; padding keeps the shapes, and the code, the same.
    `sharding` splits the hypotheses, and the rows of the square of pairs, among devices.
    """

    def split(array: Array) -> Array:
        return array if sharding is None else jax.lax.with_sharding_constraint(array, sharding)

    singles = jnp.arange(counts.shape[-1])
    # On a square, what depends on one threshold is broadcast, which is far cheaper than gathered.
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
        elif kind.monotone:  # a fixed sequence, whose p-values only rise
            rejected = p <= delta / len(tests)
        else:
            rejected = reject_by_holm(p, real.sum() if both else cuts, delta / len(tests))
        pair = lows * singles.size - lows * (lows + 1) // 2 + highs
        certified &= rejected[pair if both else lows if kind.uses_low else highs]

    sizes = counts[:, :, 0].sum(1)
    missed, false, below = counts[1, 0] / sizes[1], counts[0, 1] / sizes[0], counts[:, 0].sum(0)

    def cost(low: Array, high: Array) -> Float[Array, ""]:
        both = missed[low] + false[high] + (below[high] - below[low]) / sizes.sum()
        # With one class there is nothing to trade: one threshold, as far in as is certified.
        alone = jnp.where(low == high, jnp.where(sizes[1] == 0, high, -high), jnp.inf)
        return jnp.where(sizes.min() > 0, both, alone)

    costs = jax.vmap(jax.vmap(cost, (None, 0)), (0, None))(singles, singles)
    costs = split(jnp.where(certified, costs, jnp.inf))
    low, high = jnp.divmod(jnp.argmin(costs), singles.size)
    return low, high, certified.sum()
