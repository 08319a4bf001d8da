"""Exports a saved model as a program that scores data without this library."""

from absl import flags

import zoo
from zoo.cli import common_flags
from zoo.cli.console import print_status
from zoo.export import FORMATS, export

ARGUMENT = ""


def define(values: flags.FlagValues) -> None:
    """Defines the flags of `zoo export`."""
    common_flags.define_strings(
        values,
        model="The folder of the saved model. Required.",
        format=f"The kind of program: {' or '.join(FORMATS)}. Required.",
        out="Where to write: a file for stablehlo; a folder or a .c file for c. Required.",
    )


def run(values: flags.FlagValues) -> None:
    """Runs `zoo export`."""
    for name, placeholder in (("model", "DIR"), ("format", "|".join(FORMATS)), ("out", "PATH")):
        if not values[name].value:
            raise flags.Error(f"--{name}={placeholder} is required")
    paths = export(zoo.load(values.model), values.format, values.out)
    print_status(f"wrote {', '.join(map(str, paths))}")
