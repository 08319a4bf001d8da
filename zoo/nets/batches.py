"""Prepares batches of images for a detector, and subsamples a long series of them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from zoo.detector import Frames

T = TypeVar("T")


class CompleteFrames(NamedTuple):
    """`Frames` in which no field is None.

    Attributes:
      images: One grey channel, in float32. Padding is 0.
      valid: False for padding.
      labels: 0 normal, 1 anomalous, -1 unknown or padding.
      classes: The kind of fault. It equals `labels` if the batch had none.
      gaps: Seconds since the previous frame. NaN if unknown, and in padding.
      elapsed: Seconds since the operating day began. NaN if unknown, and in padding.
    """

    images: Float[Array, "n h w 1"]
    valid: Bool[Array, " n"]
    labels: Int[Array, " n"]
    classes: Int[Array, " n"]
    gaps: Float[Array, " n"]
    elapsed: Float[Array, " n"]


def complete_batch(batch: Frames) -> CompleteFrames:
    """Fills in a batch's optional fields, averages its channels, and blanks its padding.

    Raises:
      ValueError: The images do not have four axes.
    """
    count = len(batch.images)

    def fill(values: Array | None, default: float, dtype: DTypeLike) -> Array:
        return jnp.full(count, default, dtype) if values is None else jnp.asarray(values, dtype)

    valid, labels = fill(batch.valid, True, bool), fill(batch.labels, -1, jnp.int32)
    images = jnp.asarray(batch.images, jnp.float32)
    if images.ndim != 4:
        raise ValueError(f"images are frames by height by width by channels, not {images.shape}")
    return CompleteFrames(
        images=jnp.where(valid[:, None, None, None], images.mean(-1, keepdims=True), 0),
        valid=valid,
        labels=jnp.where(valid, labels, -1),
        classes=labels if batch.classes is None else fill(batch.classes, -1, jnp.int32),
        gaps=jnp.where(valid, fill(batch.gaps, jnp.nan, jnp.float32), jnp.nan),
        elapsed=jnp.where(valid, fill(batch.elapsed, jnp.nan, jnp.float32), jnp.nan),
    )


def subsample_evenly(
    items: Iterable[T], max_size: int, get_size: Callable[[T], int] = lambda _: 1
) -> list[T]:
    """Returns every n-th item, for the least power of two n that keeps within `max_size`.

    It makes one pass, in bounded memory. Items are of equal size, by default 1.

    Example:
      >>> subsample_evenly(range(10), 4)
      [0, 4, 8]
    """
    kept: list[T] = []
    stride = 1
    for index, item in enumerate(items):
        if index % stride == 0:
            kept.append(item)
        if len(kept) * get_size(item) > max_size:
            kept, stride = kept[::2], 2 * stride
    return kept
