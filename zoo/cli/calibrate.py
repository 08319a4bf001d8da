"""Finds thresholds with a guarantee from any CSV with `score` and `label`, and prints JSON."""

import contextlib
from pathlib import Path

import numpy as np
from absl import flags

import zoo
from zoo.cli import common_flags
from zoo.cli.console import print_status
from zoo.data.table import UNLABELLED
from zoo.readers.tables import read_columns
from zoo.readers.tables.sources import describe_source
from zoo.utils import files, locking

ARGUMENT = "SCORES.csv"


def define(values: flags.FlagValues) -> None:
    text = "A limit on fpr, fnr, fdr or f1, as fpr:0.05. Repeats."
    flags.DEFINE_multi_string("risk", ["fpr:0.05"], text, flag_values=values)
    flags.DEFINE_float("delta", 0.1, "The accepted chance of breaking a limit.", flag_values=values)
    flags.DEFINE_string("model", None, "A saved model to store them in.", flag_values=values)
    text = "The column that groups dependent samples, or day. A column `group` is used unasked."
    flags.DEFINE_string("group", None, text, flag_values=values)
    flags.DEFINE_string("correction", "auto", "auto, or bonferroni.", flag_values=values)
    flags.DEFINE_string("p_value", "auto", "auto, or hoeffding_bentkus.", flag_values=values)
    common_flags.define_seed(values)
    common_flags.define_reading(values, columns=False)


def run(values: flags.FlagValues, source: common_flags.Source) -> None:
    # From before the model is read, or a watch that ended meanwhile would be rolled back.
    is_saved = values.model and Path(values.model).is_dir()
    with locking.lock_model_folder(Path(values.model)) if is_saved else contextlib.nullcontext():
        _calibrate(values, source)


def _calibrate(values: flags.FlagValues, source: common_flags.Source) -> None:
    risks = _risks(values.risk)
    model = zoo.load(values.model) if values.model else None
    columns = read_columns(source, common_flags.reading_options(values))
    scores, labels = (
        columns.parse_numbers("score"),
        columns.parse_labels(values.label_column or "label"),
    )
    used = labels != UNLABELLED
    if "decision" in columns:  # rows that we could not score
        decisions = np.array(columns.get_text("decision"))
        used &= (decisions != "learning") & ~((decisions == "review") & np.isnan(scores))
    if (bad := used & np.isnan(scores)).any():
        place = columns.locate(int(bad.argmax()), "score")
        raise zoo.InputError(f"{place}: the score is missing or NaN; mend or remove the row")
    if not used.any():
        raise zoo.InputError(
            f"{describe_source(source)} has no row with a score and a label: add labels"
        )
    if not used.all():
        print_status(f"left out {(~used).sum():,} rows with no label or no verdict")

    group, name = None, values.group or "group"
    if name == "day" and name not in columns:
        group = columns.parse_times(values.time_column or "time").normalize()[used]
    elif values.group or name in columns:
        group = np.array([text or None for text in columns.get_text(name)])[used]
    options = {name: getattr(values, name) for name in ("correction", "p_value", "seed")}
    cut = zoo.calibrate(scores[used], labels[used], risks, values.delta, group=group, **options)
    if model:
        zoo.save(model.with_thresholds(cut), values.model)
    names = ("low", "high", "certified", "risks", "delta", "samples_needed", "promise")
    print(files.to_json({name: getattr(cut, name) for name in names}), end="")


def _risks(texts: list[str]) -> dict[str, float]:
    risks: dict[str, float] = {}
    for text in texts:
        name, _, limit = text.partition(":")
        try:
            risks[name] = min(float(limit), risks.get(name, np.inf))
        except ValueError:
            raise flags.Error(f"--risk={text} is not NAME:LIMIT, such as fpr:0.05") from None
    return risks
