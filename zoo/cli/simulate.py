"""Writes a simulated data set with labelled faults, for trying the other commands.

KIND is scada (a pump's signals), receiver (thermal images of a solar receiver), pv (thermal images
of PV modules) or leak (camera images of a turbine joint).
"""

import importlib

from absl import flags

import zoo
from zoo.cli import common_flags
from zoo.cli.console import print_status

ARGUMENT = "KIND"
_KINDS = ("scada", "receiver", "pv", "leak")
_RECEIVER_FLAGS = ("model", "days", "hours")


def define(values: flags.FlagValues) -> None:
    """Defines the flags of `zoo simulate`."""
    common_flags.define_out(values)
    common_flags.define_seed(values)
    text = "For receiver: generate the images with this saved glow model."
    common_flags.define_strings(values, model=text)
    text = "For receiver: the number of days without faults."
    flags.DEFINE_integer("days", None, text, lower_bound=1, flag_values=values)
    flags.DEFINE_float("hours", 9.0, "With --model: the operating hours a day.", flag_values=values)
    text = "For scada: simulate a fleet of this many pumps, named in the column `asset`."
    flags.DEFINE_integer("assets", None, text, lower_bound=1, flag_values=values)


def run(values: flags.FlagValues, kind: str) -> None:
    """Runs `zoo simulate`."""
    if kind not in _KINDS:
        raise flags.Error(f"there is no simulator {kind!r}; choose from {', '.join(_KINDS)}")
    if kind != "receiver" and any(values[name].present for name in _RECEIVER_FLAGS):
        raise flags.Error("--model, --days and --hours are for a receiver")
    if kind != "scada" and values.assets:
        raise flags.Error("--assets is for scada")
    out = common_flags.require_folder(values, "out")
    if values.model:
        model = zoo.load(values.model)
        path = zoo.synthesise(model, out, values.days or 3, values.hours, values.seed)
    elif values["hours"].present:
        raise flags.Error("--hours needs --model")
    else:
        options = {"train_days": values.days} if values.days else {}
        options |= {"assets": values.assets} if values.assets else {}
        path = importlib.import_module(f"zoo.simulate.{kind}").write(out, values.seed, **options)
    print_status(f"wrote {path}")
