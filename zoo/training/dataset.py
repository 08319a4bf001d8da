"""Training data of either kind, as the loop sees it, and its split."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from jaxtyping import Int, Int8

from zoo.data import batching
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.data.image_set import ImageSet
from zoo.data.table import UNLABELLED, SignalTable
from zoo.utils import devices

_HELD_OUT_SHARE = 0.2
_VALIDATION_SHARE = 0.1
_MOST_FOR_VALIDATION = 1024
_FEWEST_OF_A_CLASS = 8
_FEWEST_FOR_A_THRESHOLD = 64
_BLOCK_ROWS = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Some samples of a data set, in the order in which a detector is to see them.

    Attributes:
      batch: From positions, and the position that the batch before ended with.
      positions: In the data set.
      labels: 0 normal, 1 anomalous, -1 not given.
      groups: Samples that must stay on one side of a split share a number.
    """

    batch: Callable[[Int[np.ndarray, " n"], int | None], Any]
    positions: Int[np.ndarray, " n"]
    labels: Int8[np.ndarray, " n"]
    groups: Int[np.ndarray, " n"]

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, samples: slice | np.ndarray) -> Self:
        parts = (self.positions[samples], self.labels[samples], self.groups[samples])
        return type(self)(self.batch, *parts)

    def pieces(self, size: int, over: Mesh | None = None) -> Iterator[Any]:
        """All samples, in batches of `size`. The last one is padded."""
        for start in range(0, len(self), size):
            before = int(self.positions[start - 1]) if start else None
            yield self.placed(self.positions[start : start + size], before, size, over)

    def placed(
        self, positions: Int[np.ndarray, " n"], before: int | None, size: int, over: Mesh | None
    ) -> Any:
        """A batch padded to `size`, and sharded. A process loads only its own devices' samples."""
        if over is None:
            return batching.pad(self.batch(positions, before), size)
        own = devices.find_local_rows(size, over)
        if own.start >= len(positions):
            batch = batching.take(self.batch(positions[:1], None), slice(0))
        else:
            before = int(positions[own.start - 1]) if own.start else before
            batch = self.batch(positions[own], before)
        return devices.shard_local_rows(batching.pad(batch, own.stop - own.start), size, over)

    def fingerprint(self) -> str:
        """Tells this data from other data, without reading all of it."""
        summary = hashlib.sha256(self.positions.tobytes() + self.labels.tobytes())
        if len(self):
            for part in self.batch(self.positions[:: len(self) // 256 + 1], None):
                summary.update(np.asarray(() if part is None else part).tobytes())
        return summary.hexdigest()


def make_dataset(
    preprocessing: Any, data: SignalTable | ImageSet, spool: bool
) -> tuple[Any, Dataset]:
    """The preprocessing once it has seen `data`, and all readable samples. `spool` to reread."""
    if isinstance(data, ImageSet):
        return _images(preprocessing.restart(), data, spool)
    preprocessing, rows = preprocessing.restart().prepare(preprocessing.select(data))
    labels = np.full(len(data), UNLABELLED, np.int8) if data.labels is None else data.labels
    positions = np.arange(len(data))
    return preprocessing, Dataset(
        lambda chosen, _: batching.take(rows, chosen), positions, labels, positions // _BLOCK_ROWS
    )


def _images(preprocessing: ImagePreprocessing, data: ImageSet, spool: bool) -> tuple[Any, Dataset]:
    following, images = preprocessing.prepare(data)
    order, batch = images.argsort_by_day(), (images.cache_to_disk() if spool else images).batch
    if preprocessing.camera and images.days is not None:
        groups = images.days
    else:
        groups = pd.factorize(data[data.readable].modules())[0]
    return following, Dataset(batch, order, images.labels[order], groups[order])


def split_labelled(examples: Dataset, seed: int) -> tuple[Dataset, Dataset]:
    """Sets aside whole groups of both classes, or nothing where a class is too small."""
    share = min(_VALIDATION_SHARE, _MOST_FOR_VALIDATION / len(examples))
    faulty = pd.Series(examples.labels).groupby(examples.groups).max()
    rng, chosen = np.random.default_rng(seed), []
    for label in (0, 1):
        groups = rng.permutation(faulty.index[faulty == label])
        chosen.append(groups[: round(share * len(groups))])
    enough = min(map(len, chosen)) >= _FEWEST_OF_A_CLASS
    aside = np.isin(examples.groups, np.concatenate(chosen)) & enough
    return examples[~aside], examples[aside]


def split_normal(examples: Dataset, seed: int) -> tuple[Dataset, Dataset]:
    """Sets aside a fifth, or more if a threshold needs it: whole groups, where there are a few."""
    count = len(examples)
    wanted = min(max(math.ceil(_HELD_OUT_SHARE * count), _FEWEST_FOR_A_THRESHOLD), count // 2)
    sizes = pd.Series(examples.groups).value_counts().sort_index()
    sizes = sizes.iloc[np.random.default_rng(seed).permutation(len(sizes))]
    aside = np.isin(examples.groups, sizes.index[sizes.cumsum() - sizes < wanted])
    if aside.sum() > 0.6 * count:
        # One or two days: both sides need their mornings, noons and evenings.
        block = max(1, min(_BLOCK_ROWS, count // 8))
        aside = np.arange(count) // block % max(2, count // max(wanted, 1)) == 1
    return examples[~aside], examples[aside]
