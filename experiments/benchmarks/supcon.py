"""ResNet-34 beside PyTorch, and k-NN beside faiss: `python -m experiments.benchmarks.supcon`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

import zoo
from experiments import running
from experiments.benchmarks.measuring import seconds
from kernels.neighbours import nearest
from zoo.training.memory import memory_kept

Work = Callable[[], Any]


def _race(name: str, ours: Work, peers: list[Work]) -> dict[str, Any]:
    """In turns, so that a busy moment hits both sides. The peer counts in its fastest form."""
    first, *_ = (seconds(work) for work in [ours, *peers])
    best, *theirs = np.min([[seconds(work) for work in [ours, *peers]] for _ in range(5)], 0)
    times = {"ours_s": best, "peer_s": min(theirs), "compile_s": first - best}
    return {"work": name, "rate_ratio": min(theirs) / best, **times}


def resnet() -> list[dict[str, Any]]:
    from experiments.benchmarks import torch_resnet

    images, labels = (
        np.random.default_rng(0).standard_normal((128, 64, 64, 1), "f"),
        np.arange(128) % 2,
    )
    peers = [torch_resnet.steps(images, labels, channels_last) for channels_last in (False, True)]
    detector, batch = zoo.SupCon.paper(), jax.device_put(zoo.Frames(images, labels=labels))  # type: ignore[arg-type]
    state = detector.init(jax.random.key(0), batch)
    embed, update = jax.jit(detector.embed), jax.jit(detector.update, donate_argnums=0)

    def train() -> Any:
        nonlocal state
        state, info = update(state, batch)
        return info

    ours = {"inference": lambda: embed(state, batch), "training step": train}
    return [_race(name, work, [peer[name] for peer in peers]) for name, work in ours.items()]


def neighbours() -> dict[str, Any]:
    import faiss

    points = np.random.default_rng(0).standard_normal((102_000, 128), "f")
    queries, bank = np.split(points / np.linalg.norm(points, axis=1, keepdims=True), [2000])
    index, arrays = faiss.IndexFlatL2(128), jax.device_put((queries, bank))
    index.add(bank)
    return _race("100 nearest", lambda: nearest(*arrays, 100), [lambda: index.search(queries, 100)])


def main() -> None:
    with memory_kept():  # for both sides
        running.show("beside PyTorch and faiss", pd.DataFrame([*resnet(), neighbours()]))


if __name__ == "__main__":
    running.run(main)
