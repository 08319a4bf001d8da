"""What every detector of images does first with its batch."""

from typing import Any

import jax.numpy as jnp

from zoo.detector import Frames


def completed(batch: Frames) -> Any:
    """The batch with its optional fields filled in, and with nothing readable in its padding."""
    count = len(batch.images)

    def field(given: Any, default: float, dtype: Any) -> Any:
        return jnp.full(count, default, dtype) if given is None else jnp.asarray(given, dtype)

    valid, labels = field(batch.valid, True, bool), field(batch.labels, -1, jnp.int32)
    images = jnp.asarray(batch.images, jnp.float32)
    if images.ndim != 4:
        raise ValueError(f"images are frames by height by width by channels, not {images.shape}")
    return Frames(
        images=jnp.where(valid[:, None, None, None], images.mean(-1, keepdims=True), 0),
        valid=valid,
        labels=jnp.where(valid, labels, -1),
        classes=labels if batch.classes is None else field(batch.classes, -1, jnp.int32),
        gaps=jnp.where(valid, field(batch.gaps, jnp.nan, jnp.float32), jnp.nan),
        elapsed=jnp.where(valid, field(batch.elapsed, jnp.nan, jnp.float32), jnp.nan),
    )
