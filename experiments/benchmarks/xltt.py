"""`zoo.calibrate` beside MAPIE, on the same thresholds."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import zoo
from experiments.benchmarks import peers
from experiments.benchmarks.timing import Benchmark, Work


def _problem(samples: int, thresholds: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 2, samples)
    scores = 1 / (1 + np.exp(1.5 - rng.normal(3.0 * labels)))
    return scores, labels, np.linspace(0.01, 0.99, thresholds)


def _calibrate(
    risk: str, scores: np.ndarray, labels: np.ndarray, grid: np.ndarray
) -> tuple[Work, int]:
    return lambda: zoo.calibrate(scores, labels, {risk: 0.05}, grid=grid), 1


def list_benchmarks(quick: bool, folder: Path) -> Iterator[Benchmark]:
    problem = _problem(samples := 2000 if quick else 100_000, 465)
    ours = {"zoo.calibrate": partial(_calibrate, "fpr", *problem)}
    mapie = {"MAPIE": partial(peers.mapie, *problem)}
    yield Benchmark(f"fpr: {samples:,} scores, 465 thresholds", ours, mapie)
    if not quick:
        ours = {"zoo.calibrate": partial(_calibrate, "f1", *_problem(1_000_000, 1000))}
        yield Benchmark("f1: 1,000,000 scores, 500,500 pairs", ours)
