"""Finds faults in a history, of which no part needs to be known as healthy.

Each period of DATA is compared with the rest. Writes findings.csv, scores.csv and report.html.
"""

from absl import flags

import zoo
from zoo import scanning
from zoo.cli import common_flags, inputs, model_flags
from zoo.cli.console import print_summary
from zoo.report.outputs import write_tables

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    """Defines the flags of `zoo scan`."""
    common_flags.define_outputs(values)
    text = "A folder in which to save the model, for `zoo watch` and `zoo score`."
    common_flags.define_strings(values, model=text)
    inputs.define_events(values)
    model_flags.define(values, scanning.DEFAULT_DETECTOR)
    inputs.define_reading(values)


def run(values: flags.FlagValues, source: common_flags.Source) -> None:
    """Runs `zoo scan`."""
    out = common_flags.require_folder(values, "out")
    title = common_flags.make_report_title(values, source)
    folder = common_flags.check_model_folder(values, out)
    detector, limits = model_flags.make_detector(values), model_flags.parse_limits(values)
    events, data = inputs.read_event_log(values), inputs.read_data(values, source)
    model, table = zoo.scan(data, detector, events=events, seed=values.seed, limits=limits)
    assert isinstance(data, zoo.SignalTable)  # `scan` has refused images.
    if folder:
        zoo.save(model, folder)
    print_summary(values, write_tables(model, [(data, table)], out, title, events))
