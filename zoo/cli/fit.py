"""Learns what is normal from DATA, and saves the model for `zoo score` and `zoo watch`."""

import contextlib

from absl import flags

import zoo
from zoo import api, hooks, saving
from zoo.cli import common_flags, distributed, inputs, model_flags
from zoo.cli.common_flags import Source
from zoo.cli.console import print_status
from zoo.training import checkpointing
from zoo.training.fitting import FitOptions
from zoo.training.one_pass import fit_online
from zoo.utils import hosts, locking

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    """Defines the flags of `zoo fit`."""
    common_flags.define_strings(values, model="The folder to save the model in. Required.")
    model_flags.define(values)
    text = "Shorten the training so that it ends after about this many minutes."
    flags.DEFINE_float("max_minutes", None, text, flag_values=values)
    text = "Separate data for early stopping and the threshold. By default part of DATA is used."
    common_flags.define_strings(values, validation=text)
    text = "Continue an interrupted training. Repeat the first command, with this flag added."
    flags.DEFINE_bool("resume", False, text, flag_values=values)
    inputs.define_events(values)
    inputs.define_reading(values)
    distributed.define(values)


def run(values: flags.FlagValues, source: Source) -> None:
    """Runs `zoo fit`."""
    folder = common_flags.require_folder(values, "model")
    options = FitOptions(values.seed, values.max_minutes, folder, values.resume)
    detector = model_flags.make_detector(values)
    with distributed.join_if_requested(values), contextlib.ExitStack() as stack:
        with hosts.synchronise():
            if hosts.is_primary():
                saving.check_target(folder)
                # Lock the folder now, so that a second writer is refused before it has trained.
                stack.enter_context(locking.lock_model_folder(folder))
        model = _fit(values, source, detector, options)
        with hosts.synchronise():
            if hosts.is_primary():
                zoo.save(model, folder)
                checkpointing.discard(folder)
                print_status(f"saved {folder}")


def _fit(
    values: flags.FlagValues, source: Source, detector: zoo.Detector, options: FitOptions
) -> zoo.Model:
    with hosts.synchronise():
        validation = inputs.read_data(values, values.validation) if values.validation else None
        events = inputs.read_event_log(values)
        if hooks.learns_in_one_pass(detector):
            with inputs.open_chunks(values, source) as read_chunks:
                model = model_flags.create_model(values, detector, next(read_chunks()))
                chunks = map(events.mark, read_chunks()) if events else read_chunks()
                return fit_online(model, chunks, options, validation)
        data = inputs.read_data(values, source)
        model = model_flags.create_model(values, detector, data)
    return api.fit_in_memory(model, events.mark(data) if events else data, options, validation)
