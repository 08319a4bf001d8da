"""Writes a scorer that runs without this library."""

from absl import flags

import zoo
from zoo.cli.console import print_status
from zoo.export import FORMATS, export

ARGUMENT = ""


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("model", None, "The saved model.", flag_values=values)
    flags.DEFINE_string("format", None, f"One of {', '.join(FORMATS)}.", flag_values=values)
    text = "Where to write. For stablehlo, a file. For c, a folder, or a file that ends in .c."
    flags.DEFINE_string("out", None, text, flag_values=values)


def run(values: flags.FlagValues) -> None:
    for name, wanted in (("model", "DIR"), ("format", "|".join(FORMATS)), ("out", "PATH")):
        if not values[name].value:
            raise flags.Error(f"--{name}={wanted} is required")
    written = export(zoo.load(values.model), values.format, values.out)
    print_status(f"wrote {', '.join(map(str, written))}")
