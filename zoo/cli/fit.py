"""Learns a model from DATA, and saves it."""

import contextlib

from absl import flags

import zoo
from zoo import api, hooks, saving
from zoo.cli import common_flags, distributed, events
from zoo.cli.console import print_status
from zoo.training import checkpointing
from zoo.training.fitting import FitOptions
from zoo.training.one_pass import fit_online
from zoo.utils import hosts, locking

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("model", None, "The folder to save the model in.", flag_values=values)
    common_flags.define_detector(values)
    text = "Fit the whole schedule into about this time."
    flags.DEFINE_float("max_minutes", None, text, flag_values=values)
    text = "Data for early stopping and the default threshold, in place of a part of DATA."
    flags.DEFINE_string("validation", None, text, flag_values=values)
    text = "Go on with the training that the same command began in --model."
    flags.DEFINE_bool("resume", False, text, flag_values=values)
    events.define(values)
    common_flags.define_reading(values)
    distributed.define(values)


def run(values: flags.FlagValues, source: common_flags.Source) -> None:
    folder = common_flags.require_folder(values, "model")
    fit_options = FitOptions(values.seed, values.max_minutes, folder, values.resume)
    detector = common_flags.chosen_detector(values)
    with distributed.joined(values), contextlib.ExitStack() as held:
        with hosts.synchronise():
            if hosts.is_primary():
                saving.check_target(folder)
                held.enter_context(
                    locking.lock_model_folder(folder)
                )  # refuse a second writer at once
        model = _fitted(values, source, detector, fit_options)
        with hosts.synchronise():
            if hosts.is_primary():
                zoo.save(model, folder)
                checkpointing.discard(folder)
                print_status(f"saved {folder}")


def _fitted(
    values: flags.FlagValues,
    source: common_flags.Source,
    detector: zoo.Detector,
    fit_options: FitOptions,
) -> zoo.Model:
    with hosts.synchronise():
        validation = (
            common_flags.read_whole(values, values.validation) if values.validation else None
        )
        log = events.read(values)
        if hooks.learns_in_one_pass(detector):
            with common_flags.opened(values, source) as (first, chunks):
                model = common_flags.new_model(values, detector, first)
                return fit_online(
                    model, map(log.mark, chunks) if log else chunks, fit_options, validation
                )
        data = common_flags.read_whole(values, source)
        model = common_flags.new_model(values, detector, data)
    return api.fit_in_memory(model, log.mark(data) if log else data, fit_options, validation)
