"""Judges each sample of SOURCE, then learns from it. Writes scores.csv and report.html."""

from pathlib import Path

from absl import flags

import zoo
from experiments.cli import shared
from zoo import api, registry, saving
from zoo.data.centring import SignalPreprocessing
from zoo.settings import split_assignments
from zoo.streams import stream_for

ARGUMENT = "SOURCE"


def define(values: flags.FlagValues) -> None:
    shared.define_outputs(values)
    flags.DEFINE_string(
        "model", None, "A folder that keeps state between runs.", flag_values=values
    )
    shared.define_detector(values)
    shared.define_reading(values)


def run(values: flags.FlagValues, source: shared.Source) -> None:
    out = shared.folder_flag(values, "out")
    folder = shared.folder_flag(values, "model") if values.model else None
    saved = None
    if folder and saving.holds_model(folder):
        saved = zoo.load(folder)
        _check_flags_agree(values, saved, folder)
    elif folder and out.resolve().is_relative_to(folder.resolve()):
        raise zoo.InputError(f"--out={out} lies in --model={folder}: give it a folder of its own")
    detector = saved.detector if saved else api.check_online(shared.chosen_detector(values))
    with shared.opened(values, source) as (first, chunks):
        stream = stream_for(saved or shared.new_model(values, detector, first), learn=True)
        shared.judge(values, source, stream, chunks)
    if folder:
        zoo.save(stream.model(), folder)


def _check_flags_agree(values: flags.FlagValues, model: zoo.Model, folder: Path) -> None:
    """Flags may repeat what the saved model has, but must not be ignored where they differ."""
    name, preprocessing = registry.name_of(model.detector), model.preprocessing
    saved = {"detector": name, "limits": getattr(preprocessing, "limits", None)}
    saved |= registry.settings_of(model.detector)
    asked: dict = {"detector": values.detector} if values["detector"].present else {}
    if values.limit:
        asked["limits"] = limits = shared.chosen_limits(values)
        if isinstance(preprocessing, SignalPreprocessing):
            asked["limits"] = SignalPreprocessing.start(preprocessing.names, limits).limits
    if asked.get("detector", name) == name:
        changes = split_assignments(values.set)
        settings = registry.settings_of(zoo.make_detector(name, values.preset, changes))
        asked |= settings if values["preset"].present else {key: settings[key] for key in changes}
    for key, value in asked.items():
        if value != saved[key]:
            raise zoo.InputError(
                f"the model {folder} has {key}={saved[key]}, not {value}: "
                "leave the flag out, or give a new --model"
            )
