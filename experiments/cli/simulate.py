"""Writes a labelled, simulated data set. KIND is scada or pv."""

import importlib

from absl import flags

from experiments.cli import shared

ARGUMENT = "KIND"
_KINDS = ("scada", "pv")


def define(values: flags.FlagValues) -> None:
    shared.define_out(values)
    shared.define_seed(values)


def run(values: flags.FlagValues, kind: str) -> None:
    if kind not in _KINDS:
        raise flags.Error(f"there is no simulator {kind!r}; choose from {', '.join(_KINDS)}")
    simulator = importlib.import_module(f"zoo.simulate.{kind}")
    shared.say(f"wrote {simulator.write(shared.folder_flag(values, 'out'), values.seed)}")
