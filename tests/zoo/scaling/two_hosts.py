"""One of two processes on loopback, of which the second has two devices. It prints JSON."""

import itertools
import json
import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import zoo
from tests.zoo.training.toy import Toy
from zoo.cli import distributed
from zoo.cli.main import main
from zoo.data import batching
from zoo.training import loop, sampling
from zoo.training.fitting import FitOptions
from zoo.utils import checkpoints

DYING_STEP = 8


def run_fit(folder, model, *more):
    settings = ["--detector=toy", "--set=steps=12", f"--model={folder / model}"]
    return main(["fit", str(folder / "rows.csv"), *settings, *more])


def record_calls(owner, name, calls, record):
    real = getattr(owner, name)

    def wrapper(*arguments):
        calls.append(record(*arguments))
        return real(*arguments)

    setattr(owner, name, wrapper)


def run_until_killed(folder, process):
    results, loaded, drawn, written = {}, [], [], []
    record_calls(checkpoints, "save", written, lambda index, *_: index.name)
    record_calls(sampling.Sampler, "draw", drawn, lambda _, step: step)
    record_calls(batching, "take", loaded, lambda _, rows: (drawn[-1:], np.size(rows)))
    results["whole"] = run_fit(folder, "whole")
    results["loaded"] = [count for step, count in loaded if step == [1]]
    results["written"] = sorted(set(written))

    # Left to its own clock, process 1 would stop far earlier.
    ticks, rows = itertools.count(), zoo.read(folder / "rows.csv")
    FitOptions.elapsed = lambda _: (5 + 20 * process) * next(ticks)
    model = zoo.fit(Toy(steps=10**6), rows, max_minutes=1)
    zoo.save(model, folder / "budgeted")
    results["budgeted"] = [int(model.state.step), model.state.params.tolist()]
    results["opened"] = zoo.load(folder / "budgeted").state.params.tolist()

    try:
        zoo.fit(Toy(), rows[: len(rows) - process])
    except zoo.InputError as error:
        results["mismatch"] = str(error)
    results["occupied"] = run_fit(folder, ".")  # Only process 0 checks this folder.
    print(json.dumps(results), flush=True)

    def die(_, step):
        if process == 1 and step == DYING_STEP:
            os.kill(os.getpid(), signal.SIGKILL)

    record_calls(sampling.Sampler, "draw", [], die)
    loop._SECONDS_BETWEEN_CHECKPOINTS = 20  # That is four steps.
    return run_fit(folder, "killed")


def resume(folder):
    drawn = []
    record_calls(sampling.Sampler, "draw", drawn, lambda _, step: step)
    code = run_fit(folder, "killed", "--resume")
    print(json.dumps({"first_step": min(filter(None, drawn))}), flush=True)
    return code


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 1 + int(os.environ["JAX_PROCESS_ID"]))
    jax.config.update("jax_disable_most_optimizations", True)
    zoo.register("toy", Toy)
    if sys.argv[1] == "resume":  # The command joins the other process by itself.
        sys.exit(resume(Path(sys.argv[2])))
    distributed.join(os.environ["JAX_COORDINATOR_ADDRESS"], 2, int(os.environ["JAX_PROCESS_ID"]))
    sys.exit(run_until_killed(Path(sys.argv[2]), jax.process_index()))
