"""Learns a model from DATA, and saves it."""

from absl import flags

import zoo
from experiments.cli import shared
from zoo import api, saving

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("model", None, "The folder to save the model in.", flag_values=values)
    shared.define_detector(values)
    shared.define_reading(values)


def run(values: flags.FlagValues, source: str) -> None:
    folder, detector = shared.folder_flag(values, "model"), shared.chosen_detector(values)
    saving.check_target(folder)
    with shared.opened(values, source) as (first, chunks):
        model = api.fit_chunks(shared.new_model(values, detector, first), chunks)
    zoo.save(model, folder)
    shared.say(f"saved {folder}")
