"""The fitted parameters: all that a verdict depends on, besides the rows."""

from typing import NamedTuple

from jaxtyping import Array, Float

from zoo.detectors.nbm import changes, features, limits, regression
from zoo.detectors.nbm.blocks import Flag, Scalar

Extent = Float[Array, "2 2 columns"]
"""The minimum and the maximum (axis 0) of each column's readings and of its level (axis 1)."""


class Parameters(NamedTuple):
    """The fitted model.

    Attributes:
      scaling: Takes each column to standard units.
      regression: Predicts the signals.
      limits: How large the errors of those predictions may be.
      threshold: The largest normal value of the combined statistic. Scores are in its units.
      change: How far change points have widened the limits, and the alarm that may become one.
      patience: The rows in alarm after which a model that does not learn asks for a review.
      extent: The ranges of the rows learned. NaN stands for none.
      level_rate: The weight of one row in a column's level, which is its mean over about a day.
      usual_gap: The seconds from row to row, or 0 without times.
      ready: Whether enough has been learned to give verdicts.
    """

    scaling: features.Scaling
    regression: regression.Regression
    limits: limits.Limits
    threshold: Scalar
    change: changes.ChangeState
    patience: Scalar
    extent: Extent
    level_rate: Scalar
    usual_gap: Scalar
    ready: Flag
