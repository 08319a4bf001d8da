"""Learns a model from DATA, and saves it."""

import contextlib

from absl import flags

import zoo
from zoo import api, hooks, saving
from zoo.cli import events, joining, shared
from zoo.training import resuming
from zoo.training.fitting import FitOptions
from zoo.training.one_pass import fit_online
from zoo.utils import hosts, locking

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
    events.define(values)
    shared.define_reading(values)
    joining.define(values)


def run(values: flags.FlagValues, source: shared.Source) -> None:
    folder = shared.folder_flag(values, "model")
    course = FitOptions(values.seed, values.max_minutes, folder, values.resume)
    detector = shared.chosen_detector(values)
    with joining.joined(values), contextlib.ExitStack() as held:
        with hosts.together():
            if hosts.is_first():
                saving.check_target(folder)
                held.enter_context(locking.writing(folder))  # refuse a second writer at once
        model = _fitted(values, source, detector, course)
        with hosts.together():
            if hosts.is_first():
                zoo.save(model, folder)
                resuming.discard(folder)
                shared.say(f"saved {folder}")


def _fitted(
    values: flags.FlagValues, source: shared.Source, detector: zoo.Detector, course: FitOptions
) -> zoo.Model:
    with hosts.together():
        validation = shared.read_whole(values, values.validation) if values.validation else None
        log = events.read(values)
        if hooks.learns_in_one_pass(detector):
            with shared.opened(values, source) as (first, chunks):
                model = shared.new_model(values, detector, first)
                return fit_online(
                    model, map(log.mark, chunks) if log else chunks, course, validation
                )
        data = shared.read_whole(values, source)
        model = shared.new_model(values, detector, data)
    return api.fit_in_memory(model, log.mark(data) if log else data, course, validation)
