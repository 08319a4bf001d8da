"""Shows how DATA is read: its time range, its signals or images, and what was left out.

Run this first on a new file, to see whether it needs any of the flags below.
"""

import json

import pandas as pd
from absl import flags

from zoo.cli import common_flags, inputs
from zoo.data.image_set import ImageSet
from zoo.data.signals.describe import explain_signals
from zoo.data.table import SignalTable
from zoo.readers.images import describe_images
from zoo.readers.tables import describe_table
from zoo.utils.files import JsonDict
from zoo.utils.text import quote_names

ARGUMENT = "DATA"


def define(values: flags.FlagValues) -> None:
    """Defines the flags of `zoo inspect`."""
    flags.DEFINE_bool("json", False, "Print JSON instead of text.", flag_values=values)
    inputs.define_reading(values)
    inputs.define_kinds(values)


def run(values: flags.FlagValues, source: common_flags.Source) -> None:
    """Runs `zoo inspect`."""
    with inputs.open_chunks(values, source) as read_chunks:
        if isinstance(first := next(read_chunks()), ImageSet):
            summary = describe_images(first)
        else:
            chunks = (inputs.apply_kinds(values, chunk) for chunk in read_chunks())
            summary = describe_table(chunk for chunk in chunks if isinstance(chunk, SignalTable))
    if values.json:
        print(json.dumps(summary, indent=2))
    elif isinstance(first, ImageSet):
        print("\n".join(f"{name}: {value}" for name, value in summary.items()))
    else:
        _print_table(summary)


def _print_table(summary: JsonDict) -> None:
    times = f"from {summary['first']} to {summary['last']}" if summary["first"] else "with no times"
    print(f"{summary['rows']:,} rows {times}\n")
    if assets := summary.get("assets"):
        min_rows, max_rows = min(assets.values()), max(assets.values())
        rows = f"{min_rows:,}" if min_rows == max_rows else f"{min_rows:,} to {max_rows:,}"
        print(f"{len(assets):,} assets of {rows} rows each: {quote_names([*assets])}\n")
    table = pd.DataFrame.from_dict(summary["signals"], orient="index")
    for column, key, blank in (("missing", "missing", 0), ("unit", "units", "")):
        if key in summary:
            table[column] = [summary[key].get(name, blank) for name in table.index]
    table["kind"] = [summary["kinds"].get(name, "") for name in table.index]
    if steps := summary.get("steps"):
        table["step"] = [f"{steps[name]:g}" if name in steps else "" for name in table.index]
    print(table.to_string())
    if count := summary.get("recognised_from_rows"):
        print(f"kinds, steps and the remarks on signals are based on the first {count:,} rows")
    for sentence in explain_signals(summary):
        print(sentence)
    for name, reason in summary["ignored"].items():
        print(f"left out {name!r}: {reason}")
    for note in summary.get("notes", ()):
        print(note)
