"""Training data of either modality as a `Dataset`, and its split into train and validation sets."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from jaxtyping import Int, Int8

from zoo.data import batching
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.data.table import UNLABELLED
from zoo.detector import Batch
from zoo.utils import devices

Preprocessing = SignalPreprocessing | ImagePreprocessing

_LABELLED_VALIDATION_SHARE = 0.1
_MAX_LABELLED_VALIDATION_SAMPLES = 1024
_MIN_GROUPS_PER_CLASS = 8
_NORMAL_VALIDATION_SHARE = 0.2
_MIN_THRESHOLD_SAMPLES = 64
_BLOCK_SIZE = 16  # Neighbouring samples are correlated, so they are split in blocks.


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """A selection of samples, in the order in which a detector sees them. It can be indexed.

    Attributes:
      load: Returns the batch at some positions. Its second argument is the position of the sample
        that precedes the batch, if there is one.
      positions: The samples' positions in the prepared data.
      labels: 0 for normal, 1 for anomalous and -1 for unlabelled.
      groups: Samples with the same number stay on one side of a split.
    """

    load: Callable[[Int[np.ndarray, " n"], int | None], Batch]
    positions: Int[np.ndarray, " n"]
    labels: Int8[np.ndarray, " n"]
    groups: Int[np.ndarray, " n"]

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: slice | np.ndarray) -> Self:
        return type(self)(self.load, self.positions[index], self.labels[index], self.groups[index])

    def batches(self, size: int, mesh: Mesh | None = None) -> Iterator[Batch]:
        """Yields all samples in order, in batches from `load_batch`."""
        for start in range(0, len(self), size):
            previous = int(self.positions[start - 1]) if start else None
            yield self.load_batch(self.positions[start : start + size], previous, size, mesh)

    def load_batch(
        self, positions: Int[np.ndarray, " n"], previous: int | None, size: int, mesh: Mesh | None
    ) -> Batch:
        """Loads one batch.

        Args:
          positions: The samples' positions in the prepared data.
          previous: The position of the sample that precedes the batch, if there is one.
          size: The batch is padded to so many samples.
          mesh: If given, the batch is sharded, and each process loads only its devices' samples.
        """
        if mesh is None:
            return batching.pad(self.load(positions, previous), size)
        local = devices.find_local_rows(size, mesh)
        if local.start >= len(positions):  # This process has only padding, but needs the shapes.
            batch = batching.take(self.load(positions[:1], None), slice(0))
        else:
            previous = int(positions[local.start - 1]) if local.start else previous
            batch = self.load(positions[local], previous)
        return devices.shard_local_rows(batching.pad(batch, local.stop - local.start), size, mesh)

    def compute_fingerprint(self) -> str:
        """Returns a hash of the positions, the labels and at most 256 evenly spaced samples."""
        digest = hashlib.sha256(self.positions.tobytes() + self.labels.tobytes())
        if len(self):
            for part in self.load(self.positions[:: len(self) // 256 + 1], None):
                digest.update(np.asarray(() if part is None else part).tobytes())
        return digest.hexdigest()


def make_dataset(
    preprocessing: Preprocessing, data: Data, cache: bool
) -> tuple[Preprocessing, Dataset]:
    """Prepares all readable samples of `data` as the start of a new series.

    Args:
      preprocessing: The model's preprocessing, of the same modality as `data`.
      data: The rows of one asset, or images.
      cache: Whether to keep prepared images in a temporary file, for reading them many times.

    Returns:
      The preprocessing after it has seen `data`, and the dataset.
    """
    if isinstance(data, ImageSet):
        assert isinstance(preprocessing, ImagePreprocessing)
        preprocessing, images = preprocessing.restart().prepare(data)
        order, load = images.argsort_by_day(), (images.cache_to_disk() if cache else images).batch
        if preprocessing.camera and images.days is not None:
            groups = images.days
        else:
            groups = pd.factorize(data[data.readable].modules())[0]
        return preprocessing, Dataset(load, order, images.labels[order], groups[order])
    assert isinstance(preprocessing, SignalPreprocessing)
    preprocessing, rows = preprocessing.restart().prepare(preprocessing.select(data))
    labels = np.full(len(data), UNLABELLED, np.int8) if data.labels is None else data.labels
    positions = np.arange(len(data))
    dataset = Dataset(
        lambda chosen, _: batching.take(rows, chosen), positions, labels, positions // _BLOCK_SIZE
    )
    # Rows inside logged events are dropped here, so that a detector need not mask them.
    return preprocessing, dataset if data.excluded is None else dataset[~data.excluded]


def split_labelled(dataset: Dataset, seed: int) -> tuple[Dataset, Dataset]:
    """Splits normal and faulty samples into a train and a validation set, stratified by group.

    The validation set gets a tenth of each class, or less if that is over about 1,024 samples. It
    is empty if either class would have too few groups in it.
    """
    share = min(_LABELLED_VALIDATION_SHARE, _MAX_LABELLED_VALIDATION_SAMPLES / len(dataset))
    group_labels = pd.Series(dataset.labels).groupby(dataset.groups).max()
    rng, chosen = np.random.default_rng(seed), []
    for label in (0, 1):
        groups = rng.permutation(group_labels.index[group_labels == label])
        chosen.append(groups[: round(share * len(groups))])
    has_enough = min(map(len, chosen)) >= _MIN_GROUPS_PER_CLASS
    is_validation = np.isin(dataset.groups, np.concatenate(chosen)) & has_enough
    return dataset[~is_validation], dataset[is_validation]


def split_normal(dataset: Dataset, seed: int) -> tuple[Dataset, Dataset]:
    """Splits normal samples into a train and a validation set.

    The validation set gets a fifth, or up to half if a threshold needs more samples. Groups stay
    whole unless there are too few of them.
    """
    count = len(dataset)
    target = max(math.ceil(_NORMAL_VALIDATION_SHARE * count), _MIN_THRESHOLD_SAMPLES)
    target = min(target, count // 2)
    sizes = pd.Series(dataset.groups).value_counts().sort_index()
    sizes = sizes.iloc[np.random.default_rng(seed).permutation(len(sizes))]
    is_validation = np.isin(dataset.groups, sizes.index[sizes.cumsum() - sizes < target])
    if is_validation.sum() > 0.6 * count:
        # With only a day or two, blocks alternate, so that both sets see every time of day.
        block = max(1, min(_BLOCK_SIZE, count // 8))
        is_validation = np.arange(count) // block % max(2, count // max(target, 1)) == 1
    return dataset[~is_validation], dataset[is_validation]
