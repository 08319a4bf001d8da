"""Encoding each frame once, beside each window afresh: `python -m experiments.benchmarks.receiver`.

The peer is the same network, given K + 1 frames for each target. Frames are simulated.
"""

import tempfile
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import zoo
from experiments import running
from experiments.benchmarks.measuring import first_and_best, seconds_and_peak_megabytes
from zoo import api
from zoo.nets.forecasting.coders import PublishedEncoder, SmallEncoder
from zoo.simulate import receiver
from zoo.training.memory import memory_kept


def _afresh(method: Any, context: int) -> Any:
    """`method`, with the encoder run on every frame of every window, and no other work added."""

    def intercept(call: Any, arguments: tuple, keywords: dict, place: Any) -> Any:
        if place.method_name != "__call__" or not isinstance(
            place.module, SmallEncoder | PublishedEncoder
        ):
            return call(*arguments, **keywords)
        images, valid, train = arguments
        windows = jnp.maximum(jnp.arange(len(images))[:, None] - jnp.arange(context), 0).ravel()
        codes = call(images[windows], valid[windows], train)
        return codes.reshape(len(images), context, *codes.shape[1:]).mean(1)

    def run(*arguments: Any) -> Any:
        with nn.intercept_methods(intercept):
            return method(*arguments)

    return run


def _ratios(name: str, day: Any) -> list[dict[str, Any]]:
    detector: Any = zoo.make_detector(name)
    model: Any = api.start(detector, day)
    size, rows = detector.plan().batch_size, []
    batch = model.preprocessing.prepare(day)[1].batch(np.arange(size))
    for work, method in (("scoring", detector.score), ("training", detector.update)):
        (first, once), (_, afresh) = (
            first_and_best(lambda f=f: f(model.state, batch), 3)  # type: ignore[misc]
            for f in (jax.jit(method), jax.jit(_afresh(method, detector.context)))
        )
        rates = {
            "frames_a_second": size / once,
            "afresh": size / afresh,
            "rate_ratio": afresh / once,
        }
        rows.append({"detector": name, "work": work, **rates, "compile_s": first - once})
    return rows


def _memory(day: Any) -> pd.DataFrame:
    """Of a process that reads and scores so many days."""
    rows, detector = [], zoo.ConvLSTM()
    with tempfile.TemporaryDirectory() as folder:
        zoo.save(api.start(detector, day), Path(folder) / "model")
        for days in (10, 100):
            root = Path(folder) / str(days)
            receiver.write(root, train_days=days, calibration_days=1, test_days=1, sites=("a",))
            model, data = str(Path(folder) / "model"), str(root / "a/train.csv")
            code = f"import zoo; zoo.score(zoo.load({model!r}), {data!r})"
            seconds, peak = seconds_and_peak_megabytes(code)
            rows.append({"days": days, "seconds": seconds, "peak_MB": peak})
    return pd.DataFrame(rows)


def main() -> None:
    day = receiver.record(days=1).images()
    with memory_kept():
        rows = [row for name in ("convlstm", "glow") for row in _ratios(name, day)]
    running.show("each frame encoded once", pd.DataFrame(rows))
    running.show("memory", _memory(day))


if __name__ == "__main__":
    running.run(main)
