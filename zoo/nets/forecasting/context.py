"""Which earlier frames each frame sees, and how times are encoded."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_EPSILON = 1e-5
_DIMENSIONS = 16
_LONGEST_PERIOD = 1000


class ContextBuffer(NamedTuple):
    """The context of the next frame. Frames are kept encoded, so that none is encoded twice."""

    tokens: Float[Array, "context *token"]
    filled: Bool[Array, ""]


class Windows(NamedTuple):
    """Places in the memory's tokens followed by the batch's.

    Attributes:
      places: Each frame's context, the oldest first. A day's first frame fills what is lacking.
      begins: The frame has no context, and its `places` are its own.
      following: The context of the frame after the batch.
    """

    places: Int[Array, "frames context"]
    begins: Bool[Array, " frames"]
    following: Int[Array, " context"]


def sinusoids(values: Float[Array, " n"]) -> Float[Array, "n 16"]:
    """The transformer's encoding of positions. NaN, as at a day's start, counts as 1e-5."""
    rates = _LONGEST_PERIOD ** -(jnp.arange(0, _DIMENSIONS, 2) / _DIMENSIONS)
    angles = jnp.maximum(jnp.nan_to_num(values), _EPSILON)[:, None] * rates
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], 1)


def windows(frames: Any, length: int, filled: Bool[Array, ""]) -> Windows:
    """For a completed batch. Padding is passed over, wherever it stands."""
    valid = frames.valid
    rank = length + jnp.cumsum(valid) - 1  # among the memory's and the batch's real frames
    by_rank = jnp.r_[jnp.arange(length), length + jnp.argsort(~valid, stable=True)]
    begins = jnp.isnan(frames.gaps) | (frames.elapsed == 0) | ((rank == length) & ~filled)
    first = jax.lax.cummax(jnp.where(begins & valid, rank, 0))
    back = jnp.arange(-length, 0)
    places = by_rank[jnp.maximum(rank[:, None] + back, first[:, None])]
    return Windows(places, begins, by_rank[jnp.maximum(rank[-1] + 1 + back, first[-1])])
