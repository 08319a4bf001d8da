"""Learns a model from DATA, and saves it."""

from absl import flags

import zoo
from experiments.cli import shared
from zoo import api, saving
from zoo.training import resuming
from zoo.training.fitting import Course, fit_offline

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("model", None, "The folder to save the model in.", flag_values=values)
    shared.define_detector(values)
    text = "Fit the whole schedule into about this time."
    flags.DEFINE_float("max_minutes", None, text, flag_values=values)
    text = "Data for early stopping and the default threshold, in place of a part of DATA."
    flags.DEFINE_string("validation", None, text, flag_values=values)
    text = "Go on with the training that the same command began in --model."
    flags.DEFINE_bool("resume", False, text, flag_values=values)
    shared.define_reading(values)


def run(values: flags.FlagValues, source: shared.Source) -> None:
    folder = shared.folder_flag(values, "model")
    course = Course(values.seed, values.max_minutes, folder, values.resume)
    detector = shared.chosen_detector(values)
    saving.check_target(folder)
    validation = shared.read_whole(values, values.validation) if values.validation else None
    if isinstance(detector, zoo.Online):
        with shared.opened(values, source) as (first, chunks):
            model = shared.new_model(values, detector, first)
            model = api.fit_online(model, chunks, course, validation)
    else:
        data = shared.read_whole(values, source)
        model = fit_offline(shared.new_model(values, detector, data), data, course, validation)
    zoo.save(model, folder)
    resuming.discard(folder)
    shared.say(f"saved {folder}")
