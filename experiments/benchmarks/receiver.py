"""Encoding each frame once, beside each window afresh, on simulated frames.

The peer is the same network, given K + 1 frames for each target.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

import zoo
from experiments.benchmarks.timing import KEEP_MEMORY, Benchmark, Work
from zoo import api
from zoo.nets.forecasting.encoders import PaperEncoder, SmallEncoder
from zoo.simulate import receiver


def _encode_each_window(method: Callable, context: int) -> Callable:
    """Returns `method` with the encoder run on every frame of every window."""

    def intercept(
        call: Callable, arguments: tuple, keywords: dict, place: nn.module.InterceptorContext
    ) -> Array:
        if place.method_name != "__call__" or not isinstance(
            place.module, SmallEncoder | PaperEncoder
        ):
            return call(*arguments, **keywords)
        images, valid, train = arguments
        windows = jnp.maximum(jnp.arange(len(images))[:, None] - jnp.arange(context), 0).ravel()
        codes = call(images[windows], valid[windows], train)
        return codes.reshape(len(images), context, *codes.shape[1:]).mean(1)

    def run(*arguments: PyTree) -> PyTree:
        with nn.intercept_methods(intercept):
            return method(*arguments)

    return run


def _step(name: str, method: str, afresh: bool) -> tuple[Work, int]:
    detector = {"convlstm": zoo.ConvLSTM, "glow": zoo.Glow}[name]()
    day, size = receiver.record(days=1).images(), detector.plan().batch_size
    model = api.start(detector, day)
    batch = model.batch(day[:size])
    plain = getattr(detector, method)
    step = jax.jit(_encode_each_window(plain, detector.context) if afresh else plain)
    return lambda: step(model.state, batch), size


def _read_and_score(model: Path, manifest: Path) -> tuple[Work, int]:
    return lambda: zoo.score(zoo.load(model), manifest), manifest.read_text().count("\n") - 1


def list_benchmarks(quick: bool, folder: Path) -> Iterator[Benchmark]:
    for name in ("convlstm",) if quick else ("convlstm", "glow"):
        for method in ("score",) if quick else ("score", "update"):
            once, afresh = (partial(_step, name, method, afresh) for afresh in (False, True))
            sides = {name: once}, {"each window afresh": afresh}
            yield Benchmark(f"a frame in {name}'s {method}", *sides, environment=KEEP_MEMORY)
    zoo.save(api.start(zoo.ConvLSTM(), receiver.record(days=1).images()), model := folder / "model")
    ours = {}
    for days in (1,) if quick else (10, 100):
        root = folder / str(days)
        receiver.write(root, train_days=days, calibration_days=1, test_days=1, sites=("a",))
        ours[f"convlstm, {days} days"] = partial(_read_and_score, model, root / "a/train.csv")
    yield Benchmark("a frame, from file to score", ours, rounds=0)
