"""Wild values among rows that are otherwise learned unjudged, such as a logger's 65535.

One of them would widen its signal's limits for as long as it is remembered.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from kernels import ring
from zoo.detectors.aid.normality import GaussianWindow

FIRST_ROWS = 24
"""So many rows are learned before any can be called wild. They are then checked together."""

_MOST_RESTARTS = 3
_WILD_SHARE = 0.85  # of a signal's sum of squares, held by one of the first rows
# Values that keep coming are how the signal behaves: a dozen on end, or one in a hundred.
_MOST_WILD = 12.0
_SIGNAL_MEMORY_ROWS = 1200.0
_MOST_SKIPPED_SHARE = 0.25
_SKIPPED_MEMORY_ROWS = 64.0


class Outliers(NamedTuple):
    """Recent wild values, and the extremes of the first rows."""

    counts: Float[Array, " k"]  # they fade
    skipped_share: Float[Array, ""]
    lowest: Float[Array, " k"]
    highest: Float[Array, " k"]
    restarts: Int[Array, ""]


def empty(signals: int) -> Outliers:
    """Returns the state before the first row."""
    zeros = jnp.zeros(signals, jnp.float32)
    return Outliers(zeros, jnp.float32(0), zeros, zeros, jnp.int32(0))


def screen(
    outliers: Outliers, wild: Bool[Array, " k"], unjudged: Bool[Array, ""]
) -> tuple[Outliers, Bool[Array, ""]]:
    """Counts a row that is to be learned `unjudged`, and returns whether to skip it instead."""
    wild &= unjudged
    counts = outliers.counts * (1 - 1 / _SIGNAL_MEMORY_ROWS * unjudged) + wild
    skip = (wild & (counts < _MOST_WILD)).any() & (outliers.skipped_share < _MOST_SKIPPED_SHARE)
    share = outliers.skipped_share
    share += unjudged * (skip - share) / _SKIPPED_MEMORY_ROWS
    return outliers._replace(counts=counts, skipped_share=share), skip


def check_first_rows(
    outliers: Outliers, normal: GaussianWindow, row: Float[Array, " k"], kept: Bool[Array, ""]
) -> tuple[Outliers, GaussianWindow]:
    """Empties the window if its first rows, the last of them `row`, hold a wild value."""
    moments = normal.moments
    first = moments.rows <= 1
    lowest = jnp.where(
        kept, jnp.where(first, row, jnp.minimum(outliers.lowest, row)), outliers.lowest
    )
    highest = jnp.where(
        kept, jnp.where(first, row, jnp.maximum(outliers.highest, row)), outliers.highest
    )
    farthest = jnp.maximum(moments.deviation(highest), -moments.deviation(lowest))
    restart = (
        kept
        & (moments.rows == FIRST_ROWS)
        & (normal.window.count == FIRST_ROWS)
        & (outliers.restarts < _MOST_RESTARTS)
        & ((farthest**2 > _WILD_SHARE * moments.squares) & (highest > lowest)).any()
    )
    normal = normal._replace(
        window=ring.drop(normal.window, FIRST_ROWS * restart),
        level=normal.level * ~restart,
        moments=moments._replace(worn=moments.worn | restart),
    )
    restarts = outliers.restarts + restart
    return outliers._replace(lowest=lowest, highest=highest, restarts=restarts), normal
