"""The predictors: each column's value, its hinges and its past, and the time of day."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kernels.ridge import multiply

CLOCK_FEATURES = 5  # two harmonics of the day, and the intercept
HALF_RANGE = 2.0  # the learned range is -2 to 2 in standard units
FARTHEST = 12.0  # a value counts as no more than this in the moving averages
_WILD = 50.0  # and one beyond this counts as the middle of the range
_SETTLED = 0.75  # of the full weight
_TAIL = 0.005
_MOST_COLUMNS_FOR_HINGES = 96


class Layout(NamedTuple):
    """Which features a column has. The cost grows with their square, so wide tables get few."""

    knots: tuple[float, ...]
    decays: tuple[float, ...]  # of the moving averages; 0 gives the last value

    @property
    def present(self) -> int:
        """The features that hold the present value. They come first."""
        return 1 + len(self.knots)

    @property
    def size(self) -> int:
        return self.present + len(self.decays)


def choose_layout(columns: int) -> Layout:
    """Returns the features that a table of this width can afford."""
    if columns > _MOST_COLUMNS_FOR_HINGES:
        return Layout((), (0.75,))
    return Layout((-1.0, 0.0, 1.0), (0.0, 0.7, 0.92))


class Scaling(NamedTuple):
    """What takes a column to standard units. `scale` is 0 until the column has varied."""

    centre: Float[Array, " columns"]
    scale: Float[Array, " columns"]

    def standardise(self, values: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        """Returns `values` in standard units, and 0 in a column that has never varied."""
        scaled = jnp.clip((values - self.centre) / self.scale, -1e4, 1e4)
        return jnp.where(self.scale > 0, scaled, 0.0)


def fit_scaling(values: Float[Array, "rows columns"]) -> Scaling:
    """Returns the scaling that maps all but the extreme readings onto the standard range."""
    ordered, count = jnp.sort(values, axis=0), (~jnp.isnan(values)).sum(0)
    cut = jnp.minimum(jnp.ceil(_TAIL * count).astype(jnp.int32), (count - 1) // 2)
    places = jnp.maximum(jnp.stack([cut, count - 1 - cut, 0 * cut, count - 1]), 0)
    low, high, least, most = jnp.nan_to_num(jnp.take_along_axis(ordered, places, axis=0))
    # A flag that is rarely set has all of its variation in the tails.
    low, high = jnp.where(high > low, low, least), jnp.where(high > low, high, most)
    return Scaling((low + high) / 2, (high - low) / (2 * HALF_RANGE))


class Averages(NamedTuple):
    """The moving averages before the next row, as weighted sums and their total weights."""

    sums: Float[Array, "decays columns"]
    weights: Float[Array, " decays"]


def make_empty_averages(columns: int) -> Averages:
    """Returns the averages before a series' first row."""
    decays = len(choose_layout(columns).decays)
    return Averages(jnp.zeros((decays, columns), jnp.float32), jnp.zeros(decays, jnp.float32))


def expand(
    averages: Averages,
    values: Float[Array, "rows columns"],
    time_of_day: Float[Array, " rows"],
    restarts: Bool[Array, " rows"],
) -> tuple[Averages, Float[Array, "rows features"], Bool[Array, " rows"]]:
    """Computes the features of consecutive rows.

    Args:
      averages: What the earlier rows left.
      values: In standard units, with none missing.
      time_of_day: From 0 to 1, or NaN.
      restarts: True where the rows before are too old to say anything of this one.

    Returns:
      The averages for the next rows; the features, column by column and then the clock's; and
      whether the slowest average has seen enough rows since a restart to stand for the past.
    """
    rows, columns = values.shape
    layout = choose_layout(columns)
    bounded = jnp.where(jnp.abs(values) > _WILD, 0.0, jnp.clip(values, -FARTHEST, FARTHEST))
    # Row t of `weights` averages the rows before t. The extra row is the next block's first.
    lag = np.arange(rows + 1)[:, None] - np.arange(-1, rows) - 1
    decays = np.array(layout.decays, np.float32)[:, None, None]
    run = jnp.cumsum(jnp.concatenate([jnp.zeros(1, bool), restarts, jnp.zeros(1, bool)]))
    weights = jnp.asarray(decays ** np.maximum(lag, 0) * (lag >= 0), jnp.float32)
    weights *= run[1:, None] == run[:-1]
    sums = multiply(weights[..., 1:], bounded) + weights[..., :1] * averages.sums[:, None]
    totals = weights[..., 1:].sum(-1) + weights[..., 0] * averages.weights[:, None]
    means = sums[:, :-1] / jnp.maximum(totals[:, :-1, None], 1e-6)
    past = jnp.where(totals[:, :-1, None] > 0, means, bounded)
    # Each hinge points away from the middle, which keeps it least like the value itself.
    hinges = [jnp.maximum((values - knot) * (1 if knot >= 0 else -1), 0) for knot in layout.knots]
    own = jnp.stack([values, *hinges, *past], axis=-1).reshape(rows, -1)
    angles = 2 * jnp.pi * time_of_day[:, None] * jnp.array([1.0, 2.0], jnp.float32)
    clock = jnp.nan_to_num(jnp.hstack([jnp.sin(angles), jnp.cos(angles)]))
    features = jnp.hstack([own, clock, jnp.ones((rows, 1), jnp.float32)])
    is_settled = totals[-1, :-1] * (1 - layout.decays[-1]) > _SETTLED
    return Averages(sums[:, -1], totals[:, -1]), features, is_settled
