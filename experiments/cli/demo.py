"""Simulates a plant, runs the detectors on it, and writes report.html."""

from absl import flags

import zoo
from experiments.cli import shared
from zoo import api
from zoo.outputs import write_outputs
from zoo.streams import stream_for

ARGUMENT = ""


def define(values: flags.FlagValues) -> None:
    shared.define_out(values)
    shared.define_seed(values)


def run(values: flags.FlagValues) -> None:
    from zoo.simulate import scada  # SciPy takes a second

    out = shared.folder_flag(values, "out")
    data = zoo.read(scada.write(out / "data", values.seed))
    model = api.start(zoo.AID(window="3d", grace="1d"), data, seed=values.seed)
    write_outputs(stream_for(model, learn=True), [data], out, "A simulated coolant pump")
    shared.say(f"open {out / 'report.html'}")
