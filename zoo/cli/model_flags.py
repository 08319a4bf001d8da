"""The flags that describe a model: they start a new one, or must agree with a saved one."""

import dataclasses
from pathlib import Path

from absl import flags

import zoo
from zoo import api, registry
from zoo.cli import common_flags, inputs
from zoo.data.modality import Data
from zoo.data.signal_preprocessing import Limits, SignalPreprocessing
from zoo.data.signals.overrides import check_overrides, parse_kinds, parse_steps
from zoo.errors import warn
from zoo.settings import list_former_settings, split_assignments
from zoo.utils.text import find_name


def define(values: flags.FlagValues, default_detector: str = "aid") -> None:
    """Defines --detector, --preset, --set, --limit, --kind, --step and --seed."""
    text = f"The detection method: one of {', '.join(zoo.detector_names())}."
    flags.DEFINE_string("detector", default_detector, text, flag_values=values)
    text = "The settings to start from: default (recommended), or paper (as published)."
    flags.DEFINE_string("preset", "default", text, flag_values=values)
    common_flags.define_repeated(
        values,
        set="Change one of the detector's settings, such as window=7d.",
        limit="A signal's physical limits, as NAME=LOW:HIGH. Either limit may be left empty.",
    )
    inputs.define_kinds(values)
    common_flags.define_seed(values)


def make_detector(values: flags.FlagValues) -> zoo.Detector:
    """Returns the detector that --detector, --preset and --set describe."""
    return zoo.make_detector(values.detector, values.preset, split_assignments(values.set))


def parse_limits(values: flags.FlagValues) -> Limits:
    """Parses --limit into the low and the high limit of each signal. None means no limit."""
    limits = {}
    for text in values.limit:
        name, _, sides = text.rpartition("=")
        try:
            low, high = (float(side) if side.strip() else None for side in sides.split(":"))
        except ValueError:
            raise flags.Error(f"--limit={text} is not NAME=LOW:HIGH") from None
        limits[name] = (low, high)
    return limits


def create_model(
    values: flags.FlagValues, detector: zoo.Detector, data: Data, look_ahead: bool = True
) -> zoo.Model:
    """Returns a model that has learned nothing, for data like `data`. See `api.start`."""
    if values.asset_column and isinstance(data, zoo.SignalTable) and data.assets is not None:
        data = dataclasses.replace(data, asset_column=data.asset_column or values.asset_column)
    data, limits = inputs.apply_kinds(values, data), parse_limits(values)
    return api.start(detector, data, seed=values.seed, limits=limits, look_ahead=look_ahead)


def restore_asset_column(values: flags.FlagValues, model: zoo.Model) -> None:
    """Sets --asset_column to the one that a fleet's model was made with, unless it was given."""
    values["asset_column"].value = values.asset_column or model.asset_column


def check_against_saved(
    values: flags.FlagValues, model: zoo.Model, seed: int | None, folder: Path, is_live: bool
) -> None:
    """Checks that the given flags only repeat what a saved model has, so that none is ignored.

    Args:
      values: The parsed flags.
      model: The saved model.
      seed: The seed with which the model was started, if that is known.
      folder: The model's folder, for messages.
      is_live: Whether the source is a live feed. For a whole file, the reader checks --signals.

    Raises:
      InputError: A flag differs from the model.
    """
    name, preprocessing = registry.get_name(model.detector), model.preprocessing
    signals = getattr(preprocessing, "names", ())  # A model of images has no signals or limits.
    saved = {"detector": name, "limits": getattr(preprocessing, "limits", None), "seed": seed}
    saved |= {"asset_column": model.asset_column, "signals": sorted(signals)}
    saved |= registry.get_settings(model.detector)
    given = {key: values[key].value for key in ("detector", "seed") if values[key].present}
    if seed is None and given.pop("seed", None) is not None:
        warn(f"--seed has no effect on the model {folder}, which exists already")
    if values.asset_column and model.asset_column:
        given["asset_column"] = values.asset_column
    if values.signals and is_live:
        matches = [(text, find_name(list(signals), text)) for text in values.signals]
        given["signals"] = sorted(text if i is None else signals[i] for text, i in matches)
    if values.limit:
        limits = parse_limits(values)
        given["limits"] = SignalPreprocessing.start(signals, limits).limits if signals else limits
    if signals:
        kinds, steps = parse_kinds(values.kind, signals), parse_steps(values.step, signals)
        check_overrides(kinds, steps, signals, getattr(preprocessing, "transform", None))
    if given.get("detector", name) == name:
        given |= _collect_given_settings(values, model.detector)
    for key, value in given.items():
        if value != saved[key]:
            raise zoo.InputError(
                f"the model {folder} has {key}={saved[key]}, not {value}: "
                "leave the flag out, or give a new --model"
            )


def _collect_given_settings(values: flags.FlagValues, detector: zoo.Detector) -> dict[str, object]:
    """Returns the settings that --preset and --set ask of a saved detector."""
    changes, saved = split_assignments(values.set), registry.get_settings(detector)
    name, former = registry.get_name(detector), list_former_settings(type(detector))
    settings = registry.get_settings(zoo.make_detector(name, values.preset, changes))
    # A model from before a setting existed still agrees with the preset that made it.
    predates = [key for key, value in former.items() if saved[key] == value]
    preset = [key for key in settings if key not in predates] if values["preset"].present else []
    return {key: settings[key] for key in [*preset, *changes]}
