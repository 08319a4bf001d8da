"""Labels a solar receiver's thermal images by published rules, and writes manifest.csv.

Each image gets the phase of its operating day, and is marked as normal or anomalous.
"""

import pandas as pd
from absl import flags

import zoo
from zoo import labelling
from zoo.cli import common_flags, inputs
from zoo.cli.console import print_status
from zoo.data.image_set import ImageSet
from zoo.labelling import writing
from zoo.readers.tables.sources import expand_home
from zoo.settings import parse_settings, split_assignments

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    """Defines the flags of `zoo label`."""
    common_flags.define_out(values)
    names = "trend, difference_percentile, cold_percentile or edge_deviations"
    common_flags.define_repeated(values, set=f"Change a rule, such as trend=5. One of {names}.")
    inputs.define_reading(values, columns=False)


def run(values: flags.FlagValues, source: str) -> None:
    """Runs `zoo label`."""
    out = common_flags.require_folder(values, "out")
    path = writing.choose_manifest_path(expand_home(source), out)
    rules = labelling.Rules(**parse_settings(labelling.Rules, split_assignments(values.set)))
    data = inputs.read_data(values, source)
    if not isinstance(data, ImageSet):
        raise zoo.InputError(f"{source} is a table of signals: give a receiver's thermal frames")
    table = labelling.label(data, rules)
    writing.write_manifest(table, data, expand_home(source), path)
    marked, labelled = table["label"].sum(), table["label"].count()
    print_status(f"{marked:,} of {labelled:,} frames are anomalous by rule: see {path}")
    if "given_label" in table:
        _print_agreement(table.dropna(subset=["label", "given_label"]))


def _print_agreement(table: pd.DataFrame) -> None:
    marked, given = table["label"] == 1, table["given_label"] == 1
    print_status(
        f"the rules mark {(marked & given).sum():,} of the {given.sum():,} frames that were given "
        f"as anomalous, and {(marked & ~given).sum():,} of the {(~given).sum():,} given as normal"
    )
