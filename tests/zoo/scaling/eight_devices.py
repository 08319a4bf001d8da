"""Runs the same work on one forced CPU device and on eight, and pickles the results."""

import pickle
import re
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import zoo
from kernels import ltt
from zoo import api
from zoo.detectors.supcon import bank as banks
from zoo.inference import make_stream
from zoo.training import loop
from zoo.training.dataset import make_dataset
from zoo.training.progress import FitOptions
from zoo.utils import devices

# No batch divides by 8, and one is smaller than that. Plain SGD does not magnify rounding.
_LABELLED = {"widths": (2, 4), "optimiser": "sgd", "steps": 2, "average_flips": False}
_CAMERA = {"hidden": 2, "width": 2, "steps": 2, "learning_rate": 1e-6, "decay_rate": False}
DETECTORS = {
    "supcon": zoo.SupCon(batch_size=13, k=5, **_LABELLED),
    "cross_entropy": zoo.make_detector("cross_entropy", settings={"batch_size": 6, **_LABELLED}),
    "convlstm": zoo.ConvLSTM(context=2, batch_size=13, **_CAMERA),
    "autoencoder": zoo.make_detector("autoencoder", settings={"batch_size": 13, **_CAMERA}),
    "glow": zoo.Glow(
        context=2, batch_size=13, blocks=1, flows=1, coupling_width=2, centred=False, **_CAMERA
    ),
}


def make_images(labelled=True):
    labels = np.arange(43) % 3 == 0
    pixels = np.random.default_rng(0).normal(size=(43, 8, 8)) + labels[:, None, None]
    times = pd.date_range("2024-06-01 08:00", periods=43, freq="min")
    return zoo.read(pixels, **({"labels": labels} if labelled else {"times": times}))


def run_on_one_and_eight(work):
    with devices.use_devices(jax.devices()[:1]):
        one = work()
    return one, work()


def list_shards(array):
    return [(shard.device.id, len(shard.data)) for shard in array.addressable_shards]


def measure_cost(compiled):
    """Returns the operations of one device, and the shapes of the floats gathered on it."""
    gathered = re.findall(r"= f32\[([\d,]+)\]\S* all-gather", compiled.as_text())
    shapes = [tuple(map(int, shape.split(","))) for shape in gathered]
    return {"flops": compiled.cost_analysis()["flops"], "gathered": shapes}


def run_training(name):
    detector, data = DETECTORS[name], make_images(hasattr(DETECTORS[name], "widths"))
    model = api.start(detector, data)
    dataset, size = make_dataset(model.preprocessing, data, False)[1], detector.plan().batch_size

    def train():
        state = loop.run_training(detector, model.state, dataset, dataset[:0], FitOptions())
        mesh, step, start = devices.get_local_mesh(), loop._step, model.state
        batch = dataset.load_batch(dataset.positions[:size], None, size, mesh)
        if mesh is not None:
            start = devices.replicate(start, mesh)
            step = devices.jit_sharded(step, start, size, mesh)
        compiled = step.lower(detector, start, batch, np.float32(0)).compile()
        results = {
            "train_state": devices.to_host(state.train_state._asdict()),
            **measure_cost(compiled),
        }
        results["train_state"] = jax.tree.leaves_with_path(results["train_state"])
        results["train_state"] = {
            jax.tree_util.keystr(k): leaf for k, leaf in results["train_state"]
        }
        return results | ({"shards": list_shards(batch.images)} if mesh else {})

    return run_on_one_and_eight(train)


def run_scoring(folder):
    data, detector = make_images(), DETECTORS["supcon"]
    model = zoo.fit(detector, data)
    zoo.save(model, folder / "supcon")
    stepper = make_stream(model, learn=False)._stepper
    kept = jax.tree.map(np.array_equal, stepper.state, model.state)
    return {
        "scores": zoo.score(model, data).score.to_numpy(),
        "shards": [list_shards(side.points) for side in stepper.sharded_state.bank[:2]],
        "kept": jax.tree.all(kept),
    }


def run_voting():
    """One side has fewer entries than there are devices, or voters."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(4006 + 11, 16)).astype(np.float32)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    classes = np.r_[np.zeros(4001, int), 1, 1, 2, 2, 2]
    bank, queries = banks.build(jax.random.key(0), points[:-11], classes, 7, None), points[-11:]
    queries[:5] = points[4001:4006] + 0.05

    def step(_, bank, queries):
        return bank, banks.vote(bank, queries, 7)

    def vote():
        if (mesh := devices.get_local_mesh()) is None:
            compiled, given = jax.jit(step, static_argnums=0), (bank, queries)
        else:
            given = banks.shard(bank, mesh), devices.shard(queries, mesh)
            compiled = devices.jit_sharded(step, given[0], len(queries), mesh, donate=False)
        compiled = compiled.lower(None, *given).compile()
        return {"votes": devices.to_host(compiled(*given)[1]), **measure_cost(compiled)}

    return run_on_one_and_eight(vote)


def run_calibration():
    labels = np.arange(3000) % 2
    scores, real = np.random.default_rng(0).normal(2.5 * labels), ltt.find_best_pair

    def calibrate():
        results = {}

        def measure_and_find(*arguments):
            results.update(measure_cost(real.lower(*arguments).compile()))
            return results.setdefault("pair", devices.to_host(real(*arguments)))

        ltt.find_best_pair = measure_and_find
        cut = zoo.calibrate(scores, labels, risks={"fpr": 0.1, "f1": 0.2}, grid=37)
        ltt.find_best_pair = real
        return results | {"cut": (cut.low, cut.high)}

    return run_on_one_and_eight(calibrate)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 8)
    jax.config.update("jax_disable_most_optimizations", True)
    folder = Path(sys.argv[1])
    results = {name: run_training(name) for name in DETECTORS}
    results |= {
        "scoring": run_scoring(folder),
        "voting": run_voting(),
        "calibrating": run_calibration(),
    }
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
