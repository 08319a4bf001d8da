"""Says how DATA is read: its times, its signals' kinds or its images, and what was left out."""

import json
from typing import Any

import pandas as pd
from absl import flags

from zoo.cli import common_flags
from zoo.data.image_set import ImageSet
from zoo.data.signals.describe import explain_signals
from zoo.readers.images import describe_images
from zoo.readers.tables import describe_table
from zoo.utils.text import quote_names

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_bool("json", False, "Print JSON.", flag_values=values)
    common_flags.define_reading(values)
    common_flags.define_kinds(values)


def run(values: flags.FlagValues, source: common_flags.Source) -> None:
    with common_flags.opened(values, source) as (first, chunks):
        images = isinstance(first, ImageSet)
        first = common_flags.apply_kinds(values, first)
        chunks = (common_flags.apply_kinds(values, chunk) for chunk in chunks)
        found = describe_images(first) if images else describe_table(chunks)
    if values.json:
        print(json.dumps(found, indent=2))
    elif images:
        print("\n".join(f"{name}: {value}" for name, value in found.items()))
    else:
        _print_table(found)


def _print_table(found: dict[str, Any]) -> None:
    times = f"from {found['first']} to {found['last']}" if found["first"] else "with no times"
    print(f"{found['rows']:,} rows {times}\n")
    if assets := found.get("assets"):
        fewest, most = min(assets.values()), max(assets.values())
        rows = f"{fewest:,}" if fewest == most else f"{fewest:,} to {most:,}"
        print(f"{len(assets):,} assets of {rows} rows each: {quote_names([*assets])}\n")
    table = pd.DataFrame.from_dict(found["signals"], orient="index")
    for column, key, blank in (("missing", "missing", 0), ("unit", "units", "")):
        if key in found:
            table[column] = [found[key].get(name, blank) for name in table.index]
    table["kind"] = [found["kinds"].get(name, "") for name in table.index]
    if steps := found.get("steps"):
        table["step"] = [f"{steps[name]:g}" if name in steps else "" for name in table.index]
    print(table.to_string())
    if used := found.get("recognised_from_rows"):
        print(f"kinds, steps and the remarks on signals are of the first {used:,} rows")
    for sentence in explain_signals(found):
        print(sentence)
    for name, reason in found["ignored"].items():
        print(f"left out {name!r}: {reason}")
    for note in found.get("notes", ()):
        print(note)
