"""Finds alarm thresholds that keep error rates within limits, and prints them as JSON.

SCORES.csv is any CSV file with the columns `score` and `label`, such as one from `zoo score`.
"""

import contextlib
from pathlib import Path

import numpy as np
from absl import flags

import zoo
from zoo.cli import common_flags, inputs
from zoo.cli.console import print_status
from zoo.data.table import UNLABELLED
from zoo.readers.tables import read_columns
from zoo.readers.tables.sources import describe_source
from zoo.utils import files, locking

ARGUMENT = "SCORES.csv"


def define(values: flags.FlagValues) -> None:
    """Defines the flags of `zoo calibrate`."""
    text = (
        "A limit on an error rate, as NAME:LIMIT. NAME is fpr (false alarms among normal samples), "
        "fnr (missed faults), fdr (false alarms among all alarms) or f1 (1 minus the F1 score). "
        "Can be repeated."
    )
    flags.DEFINE_multi_string("risk", ["fpr:0.05"], text, flag_values=values)
    text = "The accepted probability that the thresholds break a limit."
    flags.DEFINE_float("delta", 0.1, text, flag_values=values)
    common_flags.define_strings(
        values,
        model="The folder of a saved model in which to store the thresholds.",
        group="The column that groups related samples, or day. By default a column named group.",
    )
    text = "The correction for testing many thresholds: auto or bonferroni."
    flags.DEFINE_string("correction", "auto", text, flag_values=values)
    text = "The statistical test of each threshold: auto or hoeffding_bentkus."
    flags.DEFINE_string("p_value", "auto", text, flag_values=values)
    common_flags.define_seed(values)
    inputs.define_reading(values, columns=False)


def run(values: flags.FlagValues, source: common_flags.Source) -> None:
    """Runs `zoo calibrate`."""
    # Lock before reading the model. Otherwise saving it would undo a watch that ended meanwhile.
    is_saved = values.model and Path(values.model).is_dir()
    with locking.lock_model_folder(Path(values.model)) if is_saved else contextlib.nullcontext():
        _calibrate(values, source)


def _calibrate(values: flags.FlagValues, source: common_flags.Source) -> None:
    risks = _parse_risks(values.risk)
    model = zoo.load(values.model) if values.model else None
    columns = read_columns(source, inputs.make_table_options(values))
    scores = columns.parse_numbers("score")
    labels = columns.parse_labels(values.label_column or "label")
    is_used = labels != UNLABELLED
    if "decision" in columns:  # Leave out the rows that the detector could not score.
        decisions = np.array(columns.get_text("decision"))
        is_used &= (decisions != "learning") & ~((decisions == "review") & np.isnan(scores))
    if (is_missing := is_used & np.isnan(scores)).any():
        place = columns.locate(int(is_missing.argmax()), "score")
        raise zoo.InputError(f"{place}: the score is missing or NaN; correct or remove the row")
    if not is_used.any():
        name = describe_source(source)
        raise zoo.InputError(f"{name} has no row with a score and a label: add labels")
    if not is_used.all():
        print_status(f"left out {(~is_used).sum():,} rows with no label or no verdict")

    group, name = None, values.group or "group"
    if name == "day" and name not in columns:
        group = columns.parse_times(values.time_column or "time").normalize()[is_used]
    elif values.group or name in columns:
        group = np.array([text or None for text in columns.get_text(name)])[is_used]
    options = {name: getattr(values, name) for name in ("correction", "p_value", "seed")}
    thresholds = zoo.calibrate(
        scores[is_used], labels[is_used], risks, values.delta, group=group, **options
    )
    if model:
        zoo.save(model.with_thresholds(thresholds), values.model)
    names = ("low", "high", "certified", "risks", "delta", "samples_needed", "promise")
    print(files.to_json({name: getattr(thresholds, name) for name in names}), end="")


def _parse_risks(texts: list[str]) -> dict[str, float]:
    """Parses --risk. Of several limits on one rate, the strictest holds."""
    risks: dict[str, float] = {}
    for text in texts:
        name, _, limit = text.partition(":")
        try:
            risks[name] = min(float(limit), risks.get(name, np.inf))
        except ValueError:
            raise flags.Error(f"--risk={text} is not NAME:LIMIT, such as fpr:0.05") from None
    return risks
