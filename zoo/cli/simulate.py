"""Writes a labelled, simulated data set. KIND is scada, receiver, pv or leak."""

import importlib

from absl import flags

import zoo
from zoo.cli import common_flags
from zoo.cli.console import print_status

ARGUMENT = "KIND"
_KINDS = ("scada", "receiver", "pv", "leak")
_FOR_RECEIVERS = ("model", "days", "hours")


def define(values: flags.FlagValues) -> None:
    common_flags.define_out(values)
    common_flags.define_seed(values)
    text = "For a receiver: draw the frames from this saved glow model."
    flags.DEFINE_string("model", None, text, flag_values=values)
    flags.DEFINE_integer(
        "days", None, "For a receiver: how many normal days.", 1, flag_values=values
    )
    flags.DEFINE_float("hours", 9.0, "With --model: the length of a day.", flag_values=values)
    text = "For scada: a fleet of so many pumps, named in the column `asset`."
    flags.DEFINE_integer("assets", None, text, 1, flag_values=values)


def run(values: flags.FlagValues, kind: str) -> None:
    if kind not in _KINDS:
        raise flags.Error(f"there is no simulator {kind!r}; choose from {', '.join(_KINDS)}")
    if kind != "receiver" and any(values[name].present for name in _FOR_RECEIVERS):
        raise flags.Error("--model, --days and --hours are for a receiver")
    if kind != "scada" and values.assets:
        raise flags.Error("--assets is for scada")
    out = common_flags.require_folder(values, "out")
    if values.model:
        model = zoo.load(values.model)
        written = zoo.synthesise(model, out, values.days or 3, values.hours, values.seed)
    elif values["hours"].present:
        raise flags.Error("--hours needs --model")
    else:
        options = {"train_days": values.days} if values.days else {}
        options |= {"assets": values.assets} if values.assets else {}
        written = importlib.import_module(f"zoo.simulate.{kind}").write(out, values.seed, **options)
    print_status(f"wrote {written}")
