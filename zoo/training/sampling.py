"""Chooses the samples of each training step."""

import functools

import numpy as np
from jaxtyping import Int, Int8

from zoo.abilities import Plan


class Sampler:
    """Draws batches without replacement, reshuffling each class for every epoch.

    A batch depends only on the seed and the step, so a checkpoint need not save the sampler.
    """

    def __init__(self, plan: Plan, labels: Int8[np.ndarray, " n"], seed: int) -> None:
        """Splits the samples into pools, from each of which every batch takes a fixed number.

        Args:
          plan: Gives the batch size, the length of each run of consecutive samples, and the minimum
            share of each class. Without that share there is one pool, and otherwise one per class.
          labels: The label of each training sample.
          seed: The seed of the shuffles.
        """
        self._seed, self._run_length = seed, plan.run
        self._count = len(labels)
        self._shuffle_cached = functools.lru_cache(maxsize=8)(self._shuffle)
        draws = plan.batch_size // plan.run
        self._pools = [(np.arange(len(labels)), draws)]
        if plan.fault_share:
            share = np.clip(np.mean(labels == 1), plan.fault_share, 1 - plan.fault_share)
            faults = int(np.clip(round(share * draws), 1, draws - 1))
            self._pools = [
                (np.flatnonzero(labels != 1), draws - faults),
                (np.flatnonzero(labels == 1), faults),
            ]

    def draw(self, step: int) -> Int[np.ndarray, " batch"]:
        """Returns the indices of the samples for `step`."""
        starts = []
        for pool, (members, draws) in enumerate(self._pools):
            epochs, offsets = np.divmod(step * draws + np.arange(draws), len(members))
            for epoch in np.unique(epochs).tolist():
                starts.append(self._shuffle_cached(pool, epoch)[offsets[epochs == epoch]])
        runs = np.concatenate(starts)[:, None] + np.arange(self._run_length)
        return runs.ravel() % self._count

    def _shuffle(self, pool: int, epoch: int) -> Int[np.ndarray, " members"]:
        return np.random.default_rng([self._seed, pool, epoch]).permutation(self._pools[pool][0])
