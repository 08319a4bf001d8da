"""What a verdict depends on, besides the rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zoo.detectors.nbm.changes import Change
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
      change: How far change points have widened the limits, and the alarm that may become one.
      patience: The rows in alarm after which a model that does not learn asks for a review.
      extent: The lowest and the highest of each column in the rows learned: of its readings, and
        of its level.
      level_rate: The weight of one row in a level.
      usual_gap: The seconds from row to row, or 0 without times.
      ready: Whether enough has been learned to give verdicts.
    """

    scaling: Scaling
    regression: Regression
    limits: Limits
    threshold: Float[Array, ""]
    change: Change
    patience: Float[Array, ""]
    extent: Float[Array, "2 2 columns"]
    level_rate: Float[Array, ""]
    usual_gap: Float[Array, ""]
    ready: Bool[Array, ""]


def resolve_gap(usual_gap: Float[Array, ""]) -> Float[Array, ""]:
    """Returns the seconds from row to row. Rows without times count as SCADA's usual 10 minutes."""
    return jnp.where(usual_gap > 0, usual_gap, 600.0)
