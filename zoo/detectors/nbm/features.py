"""The regressions' inputs: each column's value, hinges and moving averages, and the time of day."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kernels.linalg import matmul
from zoo.detectors.nbm.blocks import ByColumn, ByRow, RowMask

CLOCK_FEATURES = 5  # two harmonics of the day, and the intercept
HALF_RANGE = 2.0  # the learned range is -2 to 2 in standard units
MAX_STANDARD = 12.0  # the moving averages clip a value to so many standard units
_OUTLIER = 50.0  # and they replace a value beyond this with the middle of the range
_SETTLED_WEIGHT = 0.75  # an average is usable once it has this share of its full weight
_TAIL = 0.005  # this share of the readings, at either end, lies outside the learned range
_MAX_COLUMNS_FOR_HINGES = 96


class Layout(NamedTuple):
    """The features of one column: its value, then its hinges, then its moving averages.

    Attributes:
      knots: Where each hinge bends, in standard units.
      decays: The decay of each exponential moving average. 0 gives the value before.
    """

    knots: tuple[float, ...]
    decays: tuple[float, ...]

    @property
    def present(self) -> int:
        """The number of features that depend on the present value."""
        return 1 + len(self.knots)

    @property
    def size(self) -> int:
        """The number of features."""
        return self.present + len(self.decays)


def choose_layout(columns: int) -> Layout:
    """Returns a table's layout. Cost grows with the features squared, so a wide one gets few."""
    if columns > _MAX_COLUMNS_FOR_HINGES:
        return Layout((), (0.75,))
    return Layout((-1.0, 0.0, 1.0), (0.0, 0.7, 0.92))


class Scaling(NamedTuple):
    """The affine map of each column to standard units.

    Attributes:
      centre: The middle of the column's range.
      scale: A quarter of that range, or 0 until the column has varied.
    """

    centre: Float[Array, " columns"]
    scale: Float[Array, " columns"]

    def standardise(self, values: ByColumn) -> ByColumn:
        """Returns `values` in standard units, and 0 in a column that has never varied."""
        scaled = jnp.clip((values - self.centre) / self.scale, -1e4, 1e4)
        return jnp.where(self.scale > 0, scaled, 0.0)


def fit_scaling(values: ByColumn) -> Scaling:
    """Returns the scaling that maps all but the extreme readings onto the standard range."""
    ordered, count = jnp.sort(values, axis=0), (~jnp.isnan(values)).sum(0)
    cut = jnp.minimum(jnp.ceil(_TAIL * count).astype(jnp.int32), (count - 1) // 2)
    places = jnp.maximum(jnp.stack([cut, count - 1 - cut, 0 * cut, count - 1]), 0)
    low, high, minimum, maximum = jnp.nan_to_num(jnp.take_along_axis(ordered, places, axis=0))
    # A flag that is rarely set has all of its variation in the tails.
    low, high = jnp.where(high > low, low, minimum), jnp.where(high > low, high, maximum)
    return Scaling((low + high) / 2, (high - low) / (2 * HALF_RANGE))


class Averages(NamedTuple):
    """The moving averages before the next row.

    Attributes:
      sums: The weighted sums of the values.
      weights: The sums of their weights.
    """

    sums: Float[Array, "decays columns"]
    weights: Float[Array, " decays"]


def init_averages(columns: int) -> Averages:
    """Returns the averages before a series' first row."""
    decays = len(choose_layout(columns).decays)
    return Averages(jnp.zeros((decays, columns), jnp.float32), jnp.zeros(decays, jnp.float32))


def expand(
    averages: Averages, values: ByColumn, time_of_day: ByRow, restarts: RowMask
) -> tuple[Averages, Float[Array, "rows features"], RowMask]:
    """Computes the features of consecutive rows.

    Args:
      averages: The moving averages of the earlier rows.
      values: The columns in standard units, with none missing.
      time_of_day: The share of the day that has passed, or NaN.
      restarts: True where the rows before are too old to say anything about this one.

    Returns:
      The averages for the next rows; the features, column by column and then the clock's; and
      whether the slowest average has seen enough rows since a restart to be usable.
    """
    rows, layout = len(values), choose_layout(values.shape[1])
    clipped = jnp.clip(values, -MAX_STANDARD, MAX_STANDARD)
    clipped = jnp.where(jnp.abs(values) > _OUTLIER, 0.0, clipped)
    # Row t of `weights` averages the rows before t. The extra row is the next block's first.
    lag = np.arange(rows + 1)[:, None] - np.arange(-1, rows) - 1
    decays = np.array(layout.decays, np.float32)[:, None, None]
    segment = jnp.cumsum(jnp.pad(restarts, 1))
    weights = jnp.asarray(decays ** np.maximum(lag, 0) * (lag >= 0), jnp.float32)
    weights *= segment[1:, None] == segment[:-1]
    sums = matmul(weights[..., 1:], clipped) + weights[..., :1] * averages.sums[:, None]
    totals = weights[..., 1:].sum(-1) + weights[..., 0] * averages.weights[:, None]
    means = sums[:, :-1] / jnp.maximum(totals[:, :-1, None], 1e-6)
    means = jnp.where(totals[:, :-1, None] > 0, means, clipped)
    # Each hinge points away from the middle, which keeps it least like the value itself.
    hinges = [jnp.maximum((values - knot) * (1 if knot >= 0 else -1), 0) for knot in layout.knots]
    by_column = jnp.stack([values, *hinges, *means], axis=-1).reshape(rows, -1)
    angles = 2 * jnp.pi * time_of_day[:, None] * jnp.array([1.0, 2.0], jnp.float32)
    clock = jnp.nan_to_num(jnp.hstack([jnp.sin(angles), jnp.cos(angles)]))
    features = jnp.hstack([by_column, clock, jnp.ones((rows, 1), jnp.float32)])
    is_settled = totals[-1, :-1] * (1 - layout.decays[-1]) > _SETTLED_WEIGHT
    return Averages(sums[:, -1], totals[:, -1]), features, is_settled
