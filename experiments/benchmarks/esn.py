"""The echo state network beside reservoirpy, on simulated images of 30 blocks.

reservoirpy is given blocks that are ready. Ours starts from grey frames, and ends with a verdict.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import zoo
from experiments.benchmarks import peers
from experiments.benchmarks.timing import Benchmark, Work
from kernels.binarising import to_blocks
from zoo.detectors.esn import ESN
from zoo.simulate.leak import simulate_footage

_IMAGES, _BATCH, _CAMERAS = 128, 16, 4


def _judge(detector: ESN, frames: np.ndarray, batch: int, cameras: int = 1) -> tuple[Work, int]:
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

    return work, len(frames)


def list_benchmarks(quick: bool, folder: Path) -> Iterator[Benchmark]:
    frames = simulate_footage(0, 0, _IMAGES, 0, noise=0.01).frames[:, 32:112, 48:144]
    blocks = np.where(to_blocks(jnp.asarray(frames)) > 127, 1, -1).reshape(-1, 256).astype("f4")
    theirs = {
        "reservoirpy, NumPy": partial(peers.reservoirpy, "reservoirpy", blocks, _IMAGES),
        "reservoirpy, JAX": partial(peers.reservoirpy, "reservoirpy.jax", blocks, _IMAGES),
    }
    ours = {"ESN()": partial(_judge, ESN(), frames, _BATCH)}
    if not quick:
        ours |= {
            "a frame at a time": partial(_judge, ESN(), frames, 1),
            f"{_CAMERAS} cameras": partial(_judge, ESN(), frames, _BATCH // _CAMERAS, _CAMERAS),
            "recurrent=False": partial(_judge, ESN(recurrent=False), frames, _BATCH),
            "quantised=False": partial(_judge, ESN(quantised=False), frames, _BATCH),
        }
    yield Benchmark("an image of 30 blocks", ours, theirs, rounds=9)
