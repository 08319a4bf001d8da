"""Selects the earlier frames that are each frame's context, and encodes times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zoo.nets.batches import CompleteFrames

_EPSILON = 1e-5
_DIMENSIONS = 16
_MAX_PERIOD = 1000


class ContextBuffer(NamedTuple):
    """The context of the next frame. Frames are kept encoded, so that none is encoded twice.

    Attributes:
      tokens: The LSTM's input for each of the last K frames, oldest first.
      filled: False until a first frame has been seen.
    """

    tokens: Float[Array, "context *token"]
    filled: Bool[Array, ""]


def make_unsized_buffer() -> ContextBuffer:
    """Returns a buffer without tokens, which stands for no context whatever the network."""
    return ContextBuffer(jnp.zeros(0), jnp.bool_(False))


class Windows(NamedTuple):
    """Each frame's context, as indices into the buffer's tokens followed by the batch's.

    Attributes:
      indices: Each frame's context, oldest first. A day's first frame is repeated to fill it.
      is_first: The frame begins a day. It has no context, and its `indices` point to itself.
      next_indices: The context of the frame after the batch.
    """

    indices: Int[Array, "frames context"]
    is_first: Bool[Array, " frames"]
    next_indices: Int[Array, " context"]


def encode_sinusoidal(values: Float[Array, " n"]) -> Float[Array, "n 16"]:
    """Encodes times as a transformer encodes positions. NaN, as at a day's start, counts as 1e-5.

    The 16 numbers for a time t are sin(t / 1000^(i/8)) and then cos(t / 1000^(i/8)), for i < 8.
    """
    rates = _MAX_PERIOD ** -(jnp.arange(0, _DIMENSIONS, 2) / _DIMENSIONS)
    angles = jnp.maximum(jnp.nan_to_num(values), _EPSILON)[:, None] * rates
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], 1)


def find_windows(frames: CompleteFrames, length: int, filled: Bool[Array, ""]) -> Windows:
    """Finds each frame's context, which never reaches back across the start of a day.

    Args:
      frames: The batch. Padding is skipped, wherever it stands.
      length: K, the number of frames in a context and in the buffer.
      filled: Whether the buffer holds frames.
    """
    valid = frames.valid
    rank = length + jnp.cumsum(valid) - 1  # The position if all padding were removed.
    by_rank = jnp.r_[jnp.arange(length), length + jnp.argsort(~valid, stable=True)]
    is_first = jnp.isnan(frames.gaps) | (frames.elapsed == 0) | ((rank == length) & ~filled)
    day_start = jax.lax.cummax(jnp.where(is_first & valid, rank, 0))
    lags = jnp.arange(-length, 0)
    indices = by_rank[jnp.maximum(rank[:, None] + lags, day_start[:, None])]
    return Windows(indices, is_first, by_rank[jnp.maximum(rank[-1] + 1 + lags, day_start[-1])])
