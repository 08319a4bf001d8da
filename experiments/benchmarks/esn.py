"""The echo state network beside reservoirpy: `python -m experiments.benchmarks.esn`.

Each has two reservoirs of 256 and a readout of both, and judges images of 30 blocks. reservoirpy
is given blocks that are ready. Ours starts from grey frames, and ends with a verdict.
"""

import importlib
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import zoo
from experiments import running
from experiments.benchmarks.measuring import seconds
from kernels.binarising import to_blocks
from zoo.detectors.esn import ESN
from zoo.simulate.leak import film

_IMAGES, _BATCH, _CAMERAS = 128, 16, 4
_ROUNDS = 9

Work = Callable[[], Any]  # judges _IMAGES images


def peer(package: str, frames: np.ndarray) -> Work:
    nodes = importlib.import_module(f"{package}.nodes")
    blocks = np.where(to_blocks(jnp.asarray(frames)) > 127, 1, -1).reshape(-1, 256).astype("f4")
    dense = {"input_connectivity": 1.0, "rc_connectivity": 1.0}
    first, second = (
        nodes.Reservoir(256, sr=0.95, dtype=np.float32, seed=seed, **dense) for seed in (0, 1)
    )
    readout, join = nodes.Ridge(ridge=1.0), jnp.hstack if package.endswith("jax") else np.hstack

    def states(inputs: Any) -> Any:
        inner = first.run(inputs)
        return join([inner, second.run(inner)])

    readout.fit(states(blocks[:130])[50:], blocks[50:130])
    return lambda: ((readout.run(states(blocks)) >= 0) != (blocks > 0)).sum(1)


def ours(detector: ESN, frames: np.ndarray, batch: int, cameras: int = 1) -> Work:
    state, judge = zoo.fit(detector, frames).state, detector.judge
    pieces = jnp.float32(frames).reshape(-1, batch, *frames.shape[1:], 1)
    if cameras > 1:
        state = jax.tree.map(lambda leaf: jnp.stack(cameras * [leaf]), state)
        pieces, judge = pieces.reshape(-1, cameras, *pieces.shape[1:]), jax.vmap(judge)
    step, batches = jax.jit(judge, donate_argnums=0), [zoo.Frames(piece) for piece in pieces]

    def work() -> list:
        nonlocal state
        verdicts = []
        for piece in batches:
            state, verdict = step(state, piece)
            verdicts.append(verdict)
        return verdicts

    return work


def _wall_and_cpu(work: Work) -> tuple[float, float]:
    start = time.process_time()
    return seconds(work), time.process_time() - start


def main() -> None:
    frames = film(0, 0, _IMAGES, 0, noise=0.01).frames[:, 32:112, 48:144]
    works = {
        "reservoirpy, NumPy": peer("reservoirpy", frames),
        "reservoirpy, JAX": peer("reservoirpy.jax", frames),
        "ESN()": ours(ESN(), frames, _BATCH),
        "ESN(), a frame at a time": ours(ESN(), frames, 1),
        f"ESN(), {_CAMERAS} cameras by vmap": ours(ESN(), frames, _BATCH // _CAMERAS, _CAMERAS),
        "ESN(recurrent=False)": ours(ESN(recurrent=False), frames, _BATCH),
        "ESN(quantised=False)": ours(ESN(quantised=False), frames, _BATCH),
    }
    # They take turns, so that a busy moment hits all alike. The first round compiles.
    rounds = [[_wall_and_cpu(work) for work in works.values()] for _ in range(_ROUNDS)]
    wall, cpu = 1e3 * np.min(rounds[1:], axis=0).T / _IMAGES
    table = {"what": list(works), "ms_an_image": wall, "cpu_ms": cpu}
    ratios = {"rate_over_NumPy": wall[0] / wall, "rate_over_JAX": wall[1] / wall}
    running.show("speed", pd.DataFrame(table | ratios))


if __name__ == "__main__":
    running.run(main)
