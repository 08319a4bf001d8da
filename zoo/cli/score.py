"""Checks DATA against a saved model, without changing the model.

Writes findings.csv, scores.csv and report.html.
"""

from absl import flags

import zoo
from zoo.cli import common_flags, inputs, model_flags
from zoo.cli.console import print_summary
from zoo.inference import make_stream
from zoo.report.outputs import write_outputs

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    """Defines the flags of `zoo score`."""
    common_flags.define_strings(values, model="The folder of the saved model. Required.")
    common_flags.define_outputs(values)
    inputs.define_events(values)
    inputs.define_reading(values)


def run(values: flags.FlagValues, source: common_flags.Source) -> None:
    """Runs `zoo score`."""
    out = common_flags.require_folder(values, "out")
    model = zoo.load(common_flags.require_folder(values, "model"))
    model_flags.restore_asset_column(values, model)
    events = inputs.read_event_log(values)
    with inputs.open_chunks(values, source) as read_chunks:
        stream = make_stream(model, learn=False)
        title = common_flags.make_report_title(values, source)
        print_summary(values, write_outputs(stream, read_chunks(), out, title, events))
