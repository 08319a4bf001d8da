"""Finds what went wrong in DATA, of which no part need be known as healthy.

Each stretch is judged by the rest. Writes findings.csv, scores.csv and report.html.
"""

from absl import flags

import zoo
from zoo import saving, scanning
from zoo.cli import common_flags, events
from zoo.report.outputs import write_tables

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    common_flags.define_outputs(values)
    purpose = "A folder to save what was learned in, for `zoo watch` and `zoo score`."
    flags.DEFINE_string("model", None, purpose, flag_values=values)
    events.define(values)
    common_flags.define_detector(values)
    values.set_default("detector", scanning.DEFAULT_DETECTOR)
    common_flags.define_reading(values)


def run(values: flags.FlagValues, source: common_flags.Source) -> None:
    out, title = common_flags.require_folder(values, "out"), common_flags.title_of(values, source)
    folder = common_flags.model_folder(values, out)
    detector, limits = common_flags.chosen_detector(values), common_flags.chosen_limits(values)
    log, data = events.read(values), common_flags.read_whole(values, source)
    model, table = zoo.scan(data, detector, events=log, seed=values.seed, limits=limits)
    if folder:
        saving.save(model, folder)
    outcome = write_tables(model, [(data, table)], out, title if values.report else None, log)
    common_flags.sum_up(values, outcome)
