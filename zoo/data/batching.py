"""Cutting a batch into pieces of one size, so that a detector is compiled once."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

Batch = TypeVar("Batch", bound=Any)


def pad(batch: Batch, size: int) -> Batch:
    """`batch`, filled up to `size` samples with zeros, which its `valid` field marks as padding."""

    def fill(part: Any) -> Any:
        if part is None or len(part) == size:
            return part
        return np.concatenate([part, np.zeros((size - len(part), *part.shape[1:]), part.dtype)])

    return type(batch)(*map(fill, batch))


def take(batch: Batch, samples: slice | np.ndarray) -> Batch:
    return type(batch)(*(None if part is None else part[samples] for part in batch))


def batches(batch: Batch, size: int) -> Iterator[Batch]:
    """Consecutive pieces of `size` samples, the last one padded."""
    for start in range(0, len(batch[0]), size):
        yield pad(take(batch, slice(start, start + size)), size)
