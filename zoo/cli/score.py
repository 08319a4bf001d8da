"""Judges DATA by a saved model, which stays as it is. Writes scores.csv and report.html."""

from absl import flags

import zoo
from zoo.cli import common_flags, events
from zoo.inference import make_stream

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("model", None, "The folder of a saved model.", flag_values=values)
    common_flags.define_outputs(values)
    events.define(values)
    common_flags.define_reading(values)


def run(values: flags.FlagValues, source: common_flags.Source) -> None:
    common_flags.require_folder(values, "out")
    model = zoo.load(common_flags.require_folder(values, "model"))
    common_flags.read_as_for(values, model)
    log = events.read(values)
    with common_flags.opened(values, source) as (_, chunks):
        common_flags.judge(values, source, make_stream(model, learn=False), chunks, log)
