"""Labels a solar receiver's frames by phase and by rule, and writes manifest.csv."""

import pandas as pd
from absl import flags

import zoo
from zoo import labelling
from zoo.cli import common_flags
from zoo.cli.console import print_status
from zoo.data.image_set import ImageSet
from zoo.labelling import writing
from zoo.readers.images.files import expand_home
from zoo.settings import parse_settings, split_assignments

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    common_flags.define_out(values)
    names = "trend, difference_percentile, cold_percentile or edge_deviations"
    flags.DEFINE_multi_string(
        "set", [], f"One of {names}, as trend=5. Repeats.", flag_values=values
    )
    common_flags.define_reading(values, columns=False)


def run(values: flags.FlagValues, source: str) -> None:
    path = writing.choose_manifest_path(
        expand_home(source), common_flags.require_folder(values, "out")
    )
    rules = labelling.Rules(**parse_settings(labelling.Rules, split_assignments(values.set)))
    data = common_flags.read_whole(values, source)
    if not isinstance(data, ImageSet):
        raise zoo.InputError(f"{source} is a table of signals: give a receiver's thermal frames")
    table = labelling.label(data, rules)
    writing.write_manifest(table, data, expand_home(source), path)
    marked, judged = table["label"].sum(), table["label"].count()
    print_status(f"{marked:,} of {judged:,} frames are anomalous by rule: see {path}")
    if "given_label" in table:
        _compare(table.dropna(subset=["label", "given_label"]))


def _compare(table: pd.DataFrame) -> None:
    ours, given = table["label"] == 1, table["given_label"] == 1
    print_status(
        f"the rules mark {(ours & given).sum():,} of the {given.sum():,} frames that were given as "
        f"anomalous, and {(ours & ~given).sum():,} of the {(~given).sum():,} given as normal"
    )
