"""ResNet-34 beside PyTorch, and the neighbour search beside faiss, on random data."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import zoo
from experiments.benchmarks import peers
from experiments.benchmarks.timing import KEEP_MEMORY, Benchmark, Work
from kernels.neighbours import find_nearest

_NEIGHBOURS = 100


def _resnet(task: str, images: np.ndarray, labels: np.ndarray) -> tuple[Work, int]:
    detector, batch = (
        zoo.SupCon.paper(),
        zoo.Frames(jax.device_put(images), labels=jax.device_put(labels)),
    )
    state = detector.init(jax.random.key(0), batch)
    embed, update = jax.jit(detector.embed), jax.jit(detector.update, donate_argnums=0)

    def train() -> object:
        nonlocal state
        state, info = update(state, batch)
        return info

    return (lambda: embed(state, batch)) if task == "inference" else train, len(images)


def _search(queries: np.ndarray, bank: np.ndarray) -> tuple[Work, int]:
    arrays = jax.device_put((queries, bank))
    return lambda: find_nearest(*arrays, _NEIGHBOURS), len(queries)


def list_benchmarks(quick: bool, folder: Path) -> Iterator[Benchmark]:
    rng, size = np.random.default_rng(0), 4 if quick else 128
    batch = rng.standard_normal((size, 64, 64, 1), "f"), np.arange(size) % 2
    for task in ("inference",) if quick else ("inference", "training step"):
        layouts = {
            "PyTorch": partial(peers.pytorch, task, *batch, False),
            "PyTorch, channels last": partial(peers.pytorch, task, *batch, True),
        }
        ours = {"SupCon.paper()": partial(_resnet, task, *batch)}
        yield Benchmark(f"an image in ResNet-34's {task}", ours, layouts, environment=KEEP_MEMORY)
    points = rng.standard_normal((4000 if quick else 102_000, 128), "f")
    queries, bank = np.split(points / np.linalg.norm(points, axis=1, keepdims=True), [2000])
    yield Benchmark(
        f"the {_NEIGHBOURS} nearest of {len(bank):,}",
        {"nearest": partial(_search, queries, bank)},
        {"faiss, flat": partial(peers.faiss, queries, bank, _NEIGHBOURS)},
        environment=KEEP_MEMORY,
    )
