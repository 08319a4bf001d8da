"""Cuts samples into batches of one size, so that a detector is compiled only once.

A batch here is any NamedTuple of arrays with one entry a sample, such as `Signals` or a verdict.
Fields that are None stay None.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

BatchT = TypeVar("BatchT", bound=tuple)


def pad(batch: BatchT, size: int) -> BatchT:
    """Returns `batch` padded to `size` samples with zeros, which makes their `valid` False."""

    def pad_field(field: np.ndarray) -> np.ndarray:
        if len(field) == size:
            return field
        return np.concatenate([field, np.zeros((size - len(field), *field.shape[1:]), field.dtype)])

    return _map_fields(pad_field, batch)


def take(batch: BatchT, samples: slice | np.ndarray) -> BatchT:
    """Returns the samples of `batch` that a slice, a mask or an array of indices selects."""
    return _map_fields(lambda field: field[samples], batch)


def batches(batch: BatchT, size: int) -> Iterator[BatchT]:
    """Yields consecutive batches of `size` samples. The last one is padded."""
    for start in range(0, len(batch[0]), size):
        yield pad(take(batch, slice(start, start + size)), size)


def _map_fields(function: Callable[[np.ndarray], np.ndarray], batch: BatchT) -> BatchT:
    make: Callable[..., BatchT] = type(batch)
    return make(*(None if field is None else function(field) for field in batch))
