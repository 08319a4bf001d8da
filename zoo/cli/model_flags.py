"""Flags may repeat what a saved model has, but must not be ignored where they differ."""

from pathlib import Path

from absl import flags

import zoo
from zoo import registry
from zoo.cli import common_flags
from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.data.signals.overrides import check_overrides, parse_kinds, parse_steps
from zoo.errors import warn
from zoo.settings import list_former_settings, split_assignments
from zoo.utils.text import find_name


def check(
    values: flags.FlagValues, model: zoo.Model, seed: int | None, folder: Path, is_live: bool
) -> None:
    """`seed` is the one that the model began with, if that is known."""
    name, preprocessing = registry.get_name(model.detector), model.preprocessing
    saved = {"detector": name, "limits": getattr(preprocessing, "limits", None), "seed": seed}
    saved |= registry.get_settings(model.detector)
    asked: dict = {"detector": values.detector} if values["detector"].present else {}
    if values["seed"].present and seed is None:
        warn(f"--seed has no effect on the model {folder}, which is begun already")
    elif values["seed"].present:
        asked["seed"] = values.seed
    if values.asset_column and model.assets is not None and model.asset_column:
        saved["asset_column"], asked["asset_column"] = model.asset_column, values.asset_column
    if values.signals and is_live:  # a whole file's reader compares them itself
        given, names = values.signals, list(getattr(preprocessing, "names", ()))
        saved["signals"] = sorted(names)
        asked["signals"] = sorted(
            n if (i := find_name(names, n)) is None else names[i] for n in given
        )
    if values.limit:
        asked["limits"] = limits = common_flags.chosen_limits(values)
        if signals := getattr(preprocessing, "names", None):
            asked["limits"] = SignalPreprocessing.start(signals, limits).limits
    if signals := getattr(preprocessing, "names", None):
        kinds, steps = parse_kinds(values.kind, signals), parse_steps(values.step, signals)
        check_overrides(kinds, steps, signals, getattr(preprocessing, "transform", None))
    if asked.get("detector", name) == name:
        changes = split_assignments(values.set)
        settings = registry.get_settings(zoo.make_detector(name, values.preset, changes))
        # A model from before a setting existed still agrees with the preset that made it.
        newer = [k for k, v in list_former_settings(type(model.detector)).items() if saved[k] == v]
        preset = [key for key in settings if key not in newer] if values["preset"].present else []
        asked |= {key: settings[key] for key in [*preset, *changes]}
    for key, value in asked.items():
        if value != saved[key]:
            raise zoo.InputError(
                f"the model {folder} has {key}={saved[key]}, not {value}: "
                "leave the flag out, or give a new --model"
            )
