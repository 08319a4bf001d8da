"""What a verdict depends on, besides the rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zoo.detectors.nbm.features import Scaling
from zoo.detectors.nbm.limits import Limits
from zoo.detectors.nbm.regression import Regression


class Parameters(NamedTuple):
    """The fitted model.

    Attributes:
      scaling: Of each column.
      regression: The predictions.
      limits: How large their errors may be.
      threshold: The largest normal value of the combined statistic. Scores are in its units.
      widening: Of each signal's limits, and last of the joint test's, after a change point.
      extent: The lowest and highest value that each column had in the rows learned.
      usual_gap: The seconds from row to row, or 0 without times.
      ready: Whether enough has been learned to give verdicts.
    """

    scaling: Scaling
    regression: Regression
    limits: Limits
    threshold: Float[Array, ""]
    widening: Float[Array, " signals+1"]
    extent: Float[Array, "2 columns"]
    usual_gap: Float[Array, ""]
    ready: Bool[Array, ""]


def extend(
    extent: Float[Array, "2 columns"], values: Float[Array, "rows columns"]
) -> Float[Array, "2 columns"]:
    """Returns the extent that also covers `values`. NaN stands for none."""
    both = jnp.vstack([extent, values])
    return jnp.stack([jnp.nanmin(both, 0), jnp.nanmax(both, 0)])
