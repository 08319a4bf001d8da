"""Which samples each step sees. It follows from the seed and the step, so it needs no saving."""

import functools

import numpy as np
from jaxtyping import Int, Int8

from zoo.abilities import Plan


class Sampler:
    """Goes through each class in a new random order, pass after pass."""

    def __init__(self, plan: Plan, labels: Int8[np.ndarray, " n"], seed: int) -> None:
        self._seed, self._run = seed, plan.run
        self._count = len(labels)
        self._order = functools.lru_cache(maxsize=8)(self._shuffled)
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
        starts = np.concatenate([self._next(pool, step) for pool in range(len(self._pools))])
        return ((starts[:, None] + np.arange(self._run)) % self._count).ravel()

    def _next(self, pool: int, step: int) -> Int[np.ndarray, " draws"]:
        members, draws = self._pools[pool]
        passes, places = np.divmod(step * draws + np.arange(draws), len(members))
        parts = [self._order(pool, int(turn))[places[passes == turn]] for turn in np.unique(passes)]
        return np.concatenate(parts)

    def _shuffled(self, pool: int, turn: int) -> Int[np.ndarray, " members"]:
        return np.random.default_rng([self._seed, pool, turn]).permutation(self._pools[pool][0])
