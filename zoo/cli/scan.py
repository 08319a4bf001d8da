"""Finds what went wrong in DATA, of which no part need be known as healthy.

Each stretch is judged by the rest. Writes findings.csv, scores.csv and report.html.
"""

from absl import flags

import zoo
from zoo import saving, scanning
from zoo.cli import events, shared
from zoo.report.outputs import write_tables

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    shared.define_outputs(values)
    purpose = "A folder to save what was learned in, for `zoo watch` and `zoo score`."
    flags.DEFINE_string("model", None, purpose, flag_values=values)
    events.define(values)
    shared.define_detector(values)
    values.set_default("detector", scanning.DEFAULT_DETECTOR)
    shared.define_reading(values)


def run(values: flags.FlagValues, source: shared.Source) -> None:
    out, title = shared.folder_flag(values, "out"), shared.title_of(values, source)
    folder = shared.model_folder(values, out)
    detector, limits = shared.chosen_detector(values), shared.chosen_limits(values)
    log, data = events.read(values), shared.read_whole(values, source)
    model, table = zoo.scan(data, detector, events=log, seed=values.seed, limits=limits)
    if folder:
        saving.save(model, folder)
    outcome = write_tables(model, [(data, table)], out, title if values.report else None, log)
    shared.sum_up(values, outcome)
