"""One row's residuals: each signal given the others that were read, and each by itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from kernels import gaussian, welford
from zoo.detectors.aid import normality
from zoo.detectors.aid.kinds import Kinds
from zoo.detectors.aid.outliers import FIRST_ROWS
from zoo.detectors.aid.settings import MOST_FUSED_SIGNALS, Settings

_FEWEST_READINGS = 30
_WILD_SIGMAS, _WILD_CONDITIONAL_SIGMAS = 10.0, 20.0
# A signal that has never varied has no scale. Its band is narrow, and any change is so many sigmas.
_CONSTANT_SIGMA = 1e-4
_CHANGE_SIGMAS = 25.0


class Regression(NamedTuple):
    """What the window makes of one row."""

    found: normality.Residuals
    expected: Float[Array, "2 k"]
    usable: Bool[Array, " k"]  # read, and well enough known
    constant: Bool[Array, " k"]  # never varied in the window
    wild: Bool[Array, " k"]
    filled: Float[Array, " k"]  # the row, with a plausible draw for each missing value
    whitener: Float[Array, "k k"]  # of the signals that explain the others


def regress(
    settings: Settings,
    normal: normality.GaussianWindow,
    row: Float[Array, " k"],
    kinds: Kinds | None,
    key: PRNGKeyArray,
) -> Regression:
    """Integrates out what is missing from `row`, and returns the residuals of the rest."""
    moments, present = normal.moments, ~jnp.isnan(row)
    known = normal.presence * moments.rows >= jnp.minimum(moments.rows / 2, _FEWEST_READINGS)
    usable = present & known
    constant = welford.is_constant(moments) & settings.robust
    deviation = jnp.where(usable & ~constant, normality.deviation(moments, row), 0.0)
    wide = settings.robust and row.size > MOST_FUSED_SIGNALS
    marginalise = gaussian.marginalise_in_blocks if wide else gaussian.marginalise
    whitener, drawn = marginalise(moments.whitener, deviation, ~usable, key, moments.degrees**-0.5)
    found = normality.residuals(moments, whitener, deviation)
    if kinds is not None:
        found, whitener = normality.without_computed(
            moments, found, whitener, deviation, kinds.computed & usable
        )
    mean = moments.anchor + moments.offset
    expected = mean + (deviation - found.residual)
    wild = jnp.zeros_like(usable)
    if settings.robust:
        change = jnp.where(usable, moments.deviation(row), 0.0)
        change = jnp.where(jnp.abs(change) > _WILD_SIGMAS * found.sigma[1], change, 0.0)
        sigma = jnp.where(change == 0, _CONSTANT_SIGMA, jnp.abs(change) / _CHANGE_SIGMAS)
        found = normality.Residuals(
            jnp.where(constant, change, found.residual),
            jnp.where(constant, sigma, found.sigma),
            jnp.where(constant, 0.0, found.leverage),
        )
        given, alone = jnp.abs(found.residual) / found.sigma
        culprit = (given == given.max()) & (given > _WILD_CONDITIONAL_SIGMAS)
        wild = usable & (culprit | (alone > _WILD_SIGMAS))
        # Slopes from the first few rows would give wild draws.
        drawn = jnp.where(constant | (moments.rows < FIRST_ROWS), 0.0, drawn)
    # The mean in a draw's place would make the signal look more predictable than it is.
    filled = jnp.where(present, row, mean + drawn)
    return Regression(found, expected, usable, constant, wild, filled, whitener)
