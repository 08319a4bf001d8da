"""Times our code beside a peer's. Each side runs in its own process, and they take turns.

A busy moment thus slows all sides alike, and each side has its own peak of memory. A side imports
only what it needs, which is why this module and `peers` import no JAX.
"""

import contextlib
import dataclasses
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.connection import Connection
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

Work = Callable[[], object]
Setup = Callable[[], tuple[Work, int]]
"""A picklable function that returns the work to time, and the items that one call handles."""

_SECONDS_TO_END = 5
_ENVIRONMENT = {"JAX_ENABLE_COMPILATION_CACHE": "false"}  # Compiling is measured too.
# These are the training loop's settings for glibc; see `zoo.training.memory`.
KEEP_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """One piece of work, done by us and by peers.

    Attributes:
      work: A description of one item, such as "a row of 8 signals".
      ours: Our ways to do it, by name.
      peers: Other libraries' ways. Ratios are to the fastest of them.
      rounds: The number of calls after the first, which compiles. With 0, the time includes that.
      environment: Environment variables for every side.
    """

    work: str
    ours: Mapping[str, Setup]
    peers: Mapping[str, Setup] = dataclasses.field(default_factory=dict)
    rounds: int = 5
    environment: Mapping[str, str] = dataclasses.field(default_factory=dict)


def run(benchmark: Benchmark) -> pd.DataFrame:
    """Returns a row of timings for each side. A peer that is not installed is left out."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, {**_ENVIRONMENT, **benchmark.environment}))
        sides, items = {}, []
        for name, side in {**benchmark.peers, **benchmark.ours}.items():
            pipe = stack.enter_context(_start_process(side))
            if not isinstance(answer := pipe.recv(), ModuleNotFoundError):
                sides[name] = pipe
                items.append(answer)
            elif name in benchmark.ours:
                raise answer
            else:
                print(f'{name} is left out ({answer}): install ".[benchmarks]"', file=sys.stderr)
        turns = np.array(
            [[_time_one_call(p) for p in sides.values()] for _ in range(1 + benchmark.rounds)]
        )
    first, best, peak = turns[0, :, 0], turns[:, :, 0].min(0), turns[-1, :, 1]
    steady = pd.Series(best / items, list(sides))
    columns = {
        "steady_us": 1e6 * steady,
        "rate_over_peer": steady[steady.index.isin(benchmark.peers)].min() / steady,
        "compile_s": (first - best).round(1) if benchmark.rounds else np.nan,
        "peak_MB": peak.astype(int),
    }
    return pd.DataFrame({"work": benchmark.work, "by": steady.index, **columns})


@contextlib.contextmanager
def _start_process(side: Setup) -> Iterator[Connection]:
    spawning = multiprocessing.get_context("spawn")
    near, far = spawning.Pipe()
    process = spawning.Process(target=_serve, args=(side, far))
    process.start()
    far.close()  # so that `recv` raises if the process dies
    try:
        yield near
    finally:
        near.close()  # This ends the process, and lets it clean up.
        process.join(_SECONDS_TO_END)
        process.kill()
        process.join()


def _time_one_call(pipe: Connection) -> tuple[float, float]:
    pipe.send(None)
    return pipe.recv()


def _serve(side: Setup, pipe: Connection) -> None:
    if jax := sys.modules.get("jax"):  # The `zoo` command makes the same setting.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    try:
        work, items = side()
    except ModuleNotFoundError as error:
        return pipe.send(error)
    pipe.send(items)
    while True:
        try:
            pipe.recv()
        except EOFError:
            return None
        start, result = time.perf_counter(), work()
        if jax := sys.modules.get("jax"):
            jax.block_until_ready(result)
        seconds = time.perf_counter() - start
        del result
        pipe.send((seconds, measure_peak_megabytes()))


def measure_peak_megabytes() -> float:
    """Returns the process's peak memory on Linux, where ru_maxrss would include its parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
