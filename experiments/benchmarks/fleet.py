"""A fleet beside river's HalfSpaceTrees: `python -m experiments.benchmarks.fleet`."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from absl import flags

import zoo
from experiments import running
from experiments.benchmarks.measuring import first_and_best
from zoo import devices
from zoo.streams.fleet import program

_ASSETS = flags.DEFINE_integer("assets", 1000, "The size of the fleet.", 1)
_ROWS = flags.DEFINE_integer("rows", 4000, "Of each asset. AID's window is full at 2880.", 1)
_SIGNALS = 8
_RIVER_ROWS = 5000


def readings(assets: int, rows: int) -> pd.DataFrame:
    """Each second, a row of every asset. Values lie in 0 to 1, as HalfSpaceTrees expects."""
    rng, size = np.random.default_rng(0), assets * rows
    values = 0.5 + 0.05 * (rng.normal(size=(size, 1)) + rng.normal(size=(size, _SIGNALS)))
    times = pd.to_datetime(1_700_000_000 + np.arange(size) // assets, unit="s")
    frame = pd.DataFrame(values.round(5), times, [f"s{i}" for i in range(_SIGNALS)])
    return frame.assign(asset=np.tile([f"pump {i}" for i in range(assets)], rows))


def river_seconds_a_row(frame: pd.DataFrame) -> float:
    """One model for one asset, which stays in the cache: river at its best."""
    from river.anomaly import HalfSpaceTrees

    trees = HalfSpaceTrees(seed=0)
    records = frame[:_RIVER_ROWS].drop(columns="asset").to_dict("records")

    def work() -> None:
        for record in records:
            trees.score_one(record)
            trees.learn_one(record)

    return first_and_best(work)[1] / len(records)


def vmap_alone(frame: pd.DataFrame, assets: int) -> Any:
    """Work that steps every block through all its rows, from batches that are ready."""
    detector, over = zoo.AID(), devices.mesh()
    run, width = program.compiled(detector, True, over), program.width(over)
    values = (
        (frame.drop(columns="asset").to_numpy() - 0.5).astype("f").reshape(-1, assets, _SIGNALS)
    )
    fresh = detector.init(jax.random.key(0), zoo.Signals(values[0]))

    def call(rows: np.ndarray) -> tuple[zoo.Signals, np.int32]:
        slab = np.zeros((program.ROWS, width, _SIGNALS), "f")
        valid = np.zeros(slab.shape[:2], bool)
        slab[: len(rows), : rows.shape[1]], valid[: len(rows), : rows.shape[1]] = rows, True
        return zoo.Signals(slab, valid.astype("f"), valid), np.int32(len(rows))  # type: ignore[arg-type]

    starts = range(0, len(values), program.ROWS)
    blocks = [
        [call(values[row : row + program.ROWS, first : first + width]) for row in starts]
        for first in range(0, assets, width)
    ]

    def work() -> None:
        for calls in blocks:
            states = jax.tree.map(lambda leaf: jax.numpy.repeat(leaf[None], width, 0), fresh)
            states = devices.shard(states, over)
            for batch, used in calls:
                states = run(states, batch, used)[0]
            jax.block_until_ready(states)

    return work


def speed(assets: int, rows: int) -> pd.DataFrame:
    """To judge and learn a row. `zoo.watch` also gives limits in units, and the root cause."""
    frame = readings(assets, rows)
    data, river = zoo.read(frame, asset_column="asset"), river_seconds_a_row(frame)
    works = {
        "the jitted vmap alone": vmap_alone(frame, assets),
        "zoo.watch of a table that is read": lambda: zoo.watch(zoo.AID(), data),
        "zoo.watch of a DataFrame": lambda: zoo.watch(zoo.AID(), frame, asset_column="asset"),
    }
    found = [{"what": "river's HalfSpaceTrees", "us_a_row": 1e6 * river, "rate_ratio": 1.0}]
    for what, work in works.items():
        first, best = first_and_best(work, repeats=3)
        found.append(
            {
                "what": what,
                "us_a_row": 1e6 * best / len(frame),
                "rate_ratio": river * len(frame) / best,
                "compile_s": max(first - best, 0),
            }
        )
    return pd.DataFrame(found)


def main() -> None:
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # as the `zoo` command does
    running.show("fleet", speed(_ASSETS.value, _ROWS.value))


if __name__ == "__main__":
    running.run(main)
