"""Says how DATA is read: its times, its signals, and what was left out."""

import json

import pandas as pd
from absl import flags

from experiments.cli import shared
from zoo.data.tables import describe_table

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_bool("json", False, "Print JSON.", flag_values=values)
    shared.define_reading(values)


def run(values: flags.FlagValues, source: str) -> None:
    with shared.opened(values, source) as (_, chunks):
        found = describe_table(chunks)
    if values.json:
        print(json.dumps(found, indent=2))
        return
    times = f"from {found['first']} to {found['last']}" if found["first"] else "with no times"
    print(f"{found['rows']:,} rows {times}\n")
    print(pd.DataFrame.from_dict(found["signals"], orient="index").to_string())
    for name, reason in found["ignored"].items():
        print(f"left out {name!r}: {reason}")
