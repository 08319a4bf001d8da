"""Judges DATA by a saved model, which stays as it is. Writes scores.csv and report.html."""

from absl import flags

import zoo
from zoo.cli import events, shared
from zoo.inference import stream_for

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("model", None, "The folder of a saved model.", flag_values=values)
    shared.define_outputs(values)
    events.define(values)
    shared.define_reading(values)


def run(values: flags.FlagValues, source: shared.Source) -> None:
    shared.folder_flag(values, "out")
    model = zoo.load(shared.folder_flag(values, "model"))
    shared.read_as_for(values, model)
    log = events.read(values)
    with shared.opened(values, source) as (_, chunks):
        shared.judge(values, source, stream_for(model, learn=False), chunks, log)
