"""The other libraries' sides of the benchmarks. Each function here is a `timing.Setup`."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.timing import Work


def half_space_trees(rows: pd.DataFrame) -> tuple[Work, int]:
    """Times a single model, which stays in the CPU's cache and so shows river at its best."""
    from river.anomaly import HalfSpaceTrees

    trees, records = HalfSpaceTrees(seed=0), rows.to_dict("records")

    def work() -> None:
        for record in records:
            trees.score_one(record)
            trees.learn_one(record)

    return work, len(records)


def mapie(scores: np.ndarray, labels: np.ndarray, grid: np.ndarray) -> tuple[Work, int]:
    from mapie.risk_control import BinaryClassificationController

    def work() -> None:
        controller = BinaryClassificationController(
            lambda x: np.c_[1 - x, x], "fpr", 0.05, 0.9, list_predict_params=grid
        )
        controller.calibrate(scores[:, None], labels)

    return work, 1


def pytorch(
    task: str, images: np.ndarray, labels: np.ndarray, channels_last: bool
) -> tuple[Work, int]:
    from experiments.benchmarks import torch_resnet

    return torch_resnet.steps(images, labels, channels_last)[task], len(images)


def faiss(queries: np.ndarray, bank: np.ndarray, k: int) -> tuple[Work, int]:
    index = importlib.import_module("faiss").IndexFlatL2(bank.shape[1])
    index.add(bank)
    return lambda: index.search(queries, k), len(queries)


def reservoirpy(package: str, blocks: np.ndarray, images: int) -> tuple[Work, int]:
    """Times two reservoirs of 256 units with one readout, as in our network."""
    nodes = importlib.import_module(f"{package}.nodes")
    arrays = importlib.import_module("jax.numpy") if package.endswith("jax") else np
    dense = {"input_connectivity": 1.0, "rc_connectivity": 1.0}
    first, second = (
        nodes.Reservoir(256, sr=0.95, dtype=np.float32, seed=seed, **dense) for seed in (0, 1)
    )
    readout = nodes.Ridge(ridge=1.0)

    def run_reservoirs(inputs: np.ndarray) -> np.ndarray:
        inner = first.run(inputs)
        return arrays.hstack([inner, second.run(inner)])

    readout.fit(run_reservoirs(blocks[:130])[50:], blocks[50:130])

    def count_errors(inputs: np.ndarray) -> np.ndarray:
        return ((readout.run(run_reservoirs(inputs)) >= 0) != (inputs > 0)).sum(1)

    # Without `jit`, reservoirpy compiles its scans again at every call.
    judge = count_errors if arrays is np else importlib.import_module("jax").jit(count_errors)
    return lambda: judge(blocks), images


def pandas(path: Path, rows: int, dates: str | None) -> tuple[Work, int]:
    return lambda: pd.read_csv(path, parse_dates=["time"], date_format=dates), rows
