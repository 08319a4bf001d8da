"""Regresses each signal of a row on the other signals that were read."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from kernels import gaussian, welford
from zoo.detector import SignalKind
from zoo.detectors.aid import outliers, window
from zoo.detectors.aid.row import Mask, Matrix, Pair, Row, Vector
from zoo.detectors.aid.settings import MAX_FUSED_SIGNALS, Settings

_MIN_READINGS = 30
_OUTLIER_SIGMAS, _OUTLIER_CONDITIONAL_SIGMAS = 10.0, 20.0
# A signal that has never varied has no scale. It gets a narrow band, and any change a fixed score.
_CONSTANT_SIGMA = 1e-4
_CHANGE_SIGMAS = 25.0


class Regression(NamedTuple):
    """How one row compares with the window.

    Attributes:
      residuals: Each signal's residuals and their standard deviations.
      expected: Its conditional and its marginal mean.
      usable: It was read, and the window has enough readings of it.
      constant: It has never varied in the window.
      outlier: Its reading is a gross error.
      filled: The row, with a draw from the conditional distribution for each missing value.
      whitener: The whitener of the signals that explain the others.
    """

    residuals: window.Residuals
    expected: Pair
    usable: Mask
    constant: Mask
    outlier: Mask
    filled: Vector
    whitener: Matrix


def regress(
    settings: Settings, model: window.GaussianWindow, row: Row, key: PRNGKeyArray
) -> Regression:
    """Marginalises what is missing from `row`, and returns the residuals of the rest.

    An angle counts as missing, since none of its values is unusual. `key` seeds `filled`.
    """
    moments = model.moments
    present = ~jnp.isnan(row.values) & ~row.has_kind(SignalKind.ANGLE)
    is_known = model.presence * moments.rows >= jnp.minimum(moments.rows / 2, _MIN_READINGS)
    usable, constant = present & is_known, welford.is_constant(moments) & settings.robust
    deviation = jnp.where(usable & ~constant, window.centre(moments, row.values), 0.0)
    is_wide = settings.robust and present.size > MAX_FUSED_SIGNALS
    whitener, drawn = gaussian.marginalise(
        moments.whitener, deviation, ~usable, key, moments.degrees**-0.5, in_blocks=is_wide
    )
    computed = None if row.kinds is None else row.has_kind(SignalKind.COMPUTED) & usable
    residuals, whitener = window.compute_residuals(moments, whitener, deviation, computed)
    mean = moments.anchor + moments.offset
    expected, outlier = mean + (deviation - residuals.residual), jnp.zeros_like(usable)
    if settings.robust:
        change = jnp.where(usable, moments.centre(row.values), 0.0)
        change = jnp.where(jnp.abs(change) > _OUTLIER_SIGMAS * residuals.sigma[1], change, 0.0)
        sigma = jnp.where(change == 0, _CONSTANT_SIGMA, jnp.abs(change) / _CHANGE_SIGMAS)
        residuals = window.Residuals(
            jnp.where(constant, change, residuals.residual),
            jnp.where(constant, sigma, residuals.sigma),
            jnp.where(constant, 0.0, residuals.leverage),
        )
        conditional, marginal = jnp.abs(residuals.residual) / residuals.sigma
        is_worst = (conditional == conditional.max()) & (conditional > _OUTLIER_CONDITIONAL_SIGMAS)
        outlier = usable & (is_worst | (marginal > _OUTLIER_SIGMAS))
        # Slopes that are fitted to the first few rows would give extreme draws.
        drawn = jnp.where(constant | (moments.rows < outliers.FIRST_ROWS), 0.0, drawn)
    # Filling in the mean instead of a draw would make the signal look more predictable than it is.
    filled = jnp.where(present, row.values, mean + drawn)
    return Regression(residuals, expected, usable, constant, outlier, filled, whitener)
