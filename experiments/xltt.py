"""The paper's Figure 5 on real scores: `python -m experiments.xltt --data=PATH`.

Each trial draws a calibration set from one pool of scores, with replacement, so a threshold's
true risk is its risk on the pool.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from absl import flags

import zoo
from experiments import aid, common
from zoo.readers.tables import read_columns

FLAGS = flags.FLAGS
_ALPHA = _DELTA = 0.1
_TRIALS = {"quick": 10, "full": 200}
_RISKS = {"fpr": "FPR", "f1": "1 - F1"}


def read_scores(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """Returns scores and labels from a CSV, or those of AID on the SKAB runs."""
    if skab := common.find_skab(data):
        table = pd.concat(aid.score_runs(zoo.AID(), aid.read_skab_runs(skab)).values())
        return table.score.to_numpy(), table.label.to_numpy()
    columns = read_columns(data)
    return columns.parse_numbers("score"), columns.parse_labels("label")


def _measure_risks(cut: zoo.Thresholds, scores: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    decisions = cut.decide(scores)
    true, errors = np.sum((decisions == 1) & (labels == 1)), np.sum(decisions == 1 - labels)
    f1 = 2 * true / (2 * true + errors) if true + errors else np.nan
    fpr = np.mean(decisions[labels == 0] == 1)
    return {"FPR": fpr, "1 - F1": 1 - f1, "F1": f1, "review": np.mean(decisions == -1)}


def run_trials(
    scores: np.ndarray, labels: np.ndarray, size: int, count: int, seed: int
) -> pd.DataFrame:
    """Calibrates on `count` draws of `size` samples, and returns each method's true risks."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(count):
        drawn = rng.integers(len(scores), size=size)
        sample = scores[drawn], labels[drawn]
        for risk, column in _RISKS.items():
            with warnings.catch_warnings(action="ignore", category=zoo.InputWarning):
                cuts = {
                    "best F1": zoo.classic_threshold(*sample, "f1"),
                    "best G-mean": zoo.classic_threshold(*sample, "gmean"),
                    "z-score": zoo.classic_threshold(*sample, "zscore"),
                    "published xLTT": zoo.calibrate(
                        *sample,
                        {risk: _ALPHA},
                        _DELTA,
                        correction="bonferroni",
                        p_value="hoeffding_bentkus",
                    ),
                    "xLTT": zoo.calibrate(*sample, {risk: _ALPHA}, _DELTA),
                }
            for method, cut in cuts.items():
                found = _measure_risks(cut, scores, labels)
                risks = {"risk": found[column], "violated": found[column] > _ALPHA}
                rows.append({"controls": column, "method": method} | risks | found)
    return pd.DataFrame(rows).drop(columns=list(_RISKS.values()))


def draw(results: pd.DataFrame, path: Path) -> None:
    with common.save_figure(path, rows=2, columns=3) as axes:
        for row, (controls, part) in zip(
            axes.reshape(2, 3), results.groupby("controls", sort=False), strict=True
        ):
            methods = dict(iter(part.groupby("method", sort=False)))
            for axis, column in zip(row, ("risk", "F1", "review"), strict=True):
                axis.boxplot(
                    [m[column].dropna() for m in methods.values()], tick_labels=list(methods)
                )
                axis.set_title(f"{column}, limiting {controls}")
                axis.tick_params("x", rotation=25)
            row[0].axhline(_ALPHA, color="red", linestyle="--")


def main() -> None:
    results = run_trials(
        *read_scores(Path(FLAGS.data)), FLAGS.samples, _TRIALS[FLAGS.size], FLAGS.seed
    )
    means = results.groupby(["controls", "method"], sort=False).mean().reset_index()
    common.save_table(Path(FLAGS.out), "risk_control", means)
    draw(results, Path(FLAGS.out) / "risk_control.png")


if __name__ == "__main__":
    flags.DEFINE_integer("samples", 2000, "The size of a calibration set.")
    common.run(main, "xltt", "SKAB's data folder, or any CSV with score and label.")
