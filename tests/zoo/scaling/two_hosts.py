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


def command(folder, model, *more):
    settings = ["--detector=toy", "--set=steps=12", f"--model={folder / model}"]
    return main(["fit", str(folder / "rows.csv"), *settings, *more])


def counting(owner, name, calls, record):
    real = getattr(owner, name)

    def counted(*arguments):
        calls.append(record(*arguments))
        return real(*arguments)

    setattr(owner, name, counted)


def before_the_kill(folder, me):
    found, loaded, drawn, written = {}, [], [], []
    counting(checkpoints, "save", written, lambda index, *_: index.name)
    counting(sampling.Sampler, "draw", drawn, lambda _, step: step)
    counting(batching, "take", loaded, lambda _, rows: (drawn[-1:], np.size(rows)))
    found["whole"] = command(folder, "whole")
    found["loaded"] = [count for step, count in loaded if step == [1]]
    found["written"] = sorted(set(written))

    # Left to its own clock, process 1 would stop far earlier.
    ticks, rows = itertools.count(), zoo.read(folder / "rows.csv")
    FitOptions.elapsed = lambda _: (5 + 20 * me) * next(ticks)
    model = zoo.fit(Toy(steps=10**6), rows, max_minutes=1)
    zoo.save(model, folder / "paced")
    found["paced"] = [int(model.state.step), model.state.params.tolist()]
    found["opened"] = zoo.load(folder / "paced").state.params.tolist()

    try:
        zoo.fit(Toy(), rows[: len(rows) - me])
    except zoo.InputError as error:
        found["unlike"] = str(error)
    found["taken"] = command(folder, ".")  # which only process 0 looks at
    print(json.dumps(found), flush=True)

    def die(_, step):
        if me == 1 and step == DYING_STEP:
            os.kill(os.getpid(), signal.SIGKILL)

    counting(sampling.Sampler, "draw", [], die)
    loop._SECONDS_BETWEEN_CHECKPOINTS = 20  # four steps
    return command(folder, "killed")


def after_the_kill(folder):
    drawn = []
    counting(sampling.Sampler, "draw", drawn, lambda _, step: step)
    code = command(folder, "killed", "--resume")
    print(json.dumps({"first_step": min(filter(None, drawn))}), flush=True)
    return code


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 1 + int(os.environ["JAX_PROCESS_ID"]))
    jax.config.update("jax_disable_most_optimizations", True)
    zoo.register("toy", Toy)
    if sys.argv[1] == "resume":  # the command joins by itself
        sys.exit(after_the_kill(Path(sys.argv[2])))
    distributed.join(os.environ["JAX_COORDINATOR_ADDRESS"], 2, int(os.environ["JAX_PROCESS_ID"]))
    sys.exit(before_the_kill(Path(sys.argv[2]), jax.process_index()))
