"""AID and streaming peers under SKAB's leaderboard protocol. Only even files are for tuning."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from sklearn.metrics import precision_recall_curve, roc_auc_score

import zoo
from experiments import aid
from experiments.aid import TRAINING_ROWS
from zoo.utils.files import JsonDict

if TYPE_CHECKING:
    from river import base, compose

Runs = dict[Path, zoo.SignalTable]
Scores = Float[np.ndarray, " rows"]  # of a whole run, the learned rows first

_SEEDS = 3
_SMOOTHINGS = (1, 4, 16, 32)  # rows; AID's is 4
_LOW_SCORE_QUANTILE = 0.99
_MODES = {"frozen": ("nothing",), "learning": ("everything", "low scores")}


class Pipeline(NamedTuple):
    """A scaler and a detector from river. `sign` makes a higher score more anomalous."""

    scaler: "base.Transformer"
    detector: "base.AnomalyDetector"
    sign: int = 1

    def score(self, row: dict[str, float]) -> float:
        return self.sign * self.detector.score_one(self.scaler.transform_one(row))


class Peer(NamedTuple):
    """One of river's detectors.

    Attributes:
      name: Its name in the tables.
      documented: Builds it from a seed, with a scaler and a filter, as river's manual does.
      build: Builds it from the signals' names, a seed and settings.
      candidates: The settings to search.
    """

    name: str
    documented: Callable[[int], "compose.Pipeline"]
    build: Callable[..., Pipeline]
    candidates: list[JsonDict]


class Rule(NamedTuple):
    """A threshold on a moving mean of scores, raw or standardised by the training rows."""

    smoothing: int
    standardised: bool
    threshold: float = np.inf

    def smooth(self, scores: Scores) -> Float[np.ndarray, " judged"]:
        if self.standardised:
            learned = scores[:TRAINING_ROWS]
            scores = (scores - learned.mean()) / (learned.std() or 1.0)
        return pd.Series(scores).rolling(self.smoothing, 1).mean().to_numpy()[TRAINING_ROWS:]


def _records(run: zoo.SignalTable) -> list[dict[str, float]]:
    return [dict(zip(run.names, row, strict=True)) for row in run.values.tolist()]


def _labels(run: zoo.SignalTable) -> np.ndarray:
    return np.asarray(run.labels)[TRAINING_ROWS:]


def _table(run: zoo.SignalTable, scores: ArrayLike, alarms: ArrayLike) -> pd.DataFrame:
    decisions = np.where(alarms, "anomalous", "normal")
    return pd.DataFrame({"score": scores, "decision": decisions, "label": _labels(run)})


def run_as_documented(model: "compose.Pipeline", run: zoo.SignalTable, learn: bool) -> pd.DataFrame:
    """Runs the loop of river's manual, in which the pipeline's filter decides."""
    verdicts = []
    for number, row in enumerate(_records(run)):
        if number >= TRAINING_ROWS:
            score = model.score_one(row)
            verdicts.append((score, model["QuantileFilter"].classify(score)))
        if number < TRAINING_ROWS or learn:
            model.learn_one(row)
    return _table(run, *zip(*verdicts, strict=True))


def score_run(pipeline: Pipeline, run: zoo.SignalTable, learns: str) -> Scores:
    """Scores each later row, and then `learns` "nothing", "everything" or "low scores"."""
    rows, (scaler, detector, _) = _records(run), pipeline
    for row in rows[:TRAINING_ROWS]:
        scaler.learn_one(row)  # first, so that the detector learns on a scale that stands still
    for row in rows[:TRAINING_ROWS]:
        detector.learn_one(scaler.transform_one(row))
    scores = [pipeline.score(row) for row in rows[:TRAINING_ROWS]]
    limits = {
        "nothing": -np.inf,
        "low scores": np.quantile(scores, _LOW_SCORE_QUANTILE),
        "everything": np.inf,
    }
    for row in rows[TRAINING_ROWS:]:
        scores.append(pipeline.score(row))
        if scores[-1] <= limits[learns]:
            scaler.learn_one(row)
            detector.learn_one(scaler.transform_one(row))
    return np.array(scores, float)


def find_best_rule(scores: list[Scores], labels: np.ndarray) -> tuple[float, Rule]:
    """Returns the highest pooled F1 that any threshold gives, and the rule that gives it."""
    found = []
    for smoothing, standardised in itertools.product(_SMOOTHINGS, (False, True)):
        rule = Rule(smoothing, standardised)
        smoothed = np.concatenate([rule.smooth(one) for one in scores])
        precision, recall, thresholds = precision_recall_curve(labels, smoothed)
        f1 = (2 * precision * recall / np.maximum(precision + recall, 1e-12))[:-1]
        found.append((f1.max(), rule._replace(threshold=thresholds[f1.argmax()])))
    return max(found, key=lambda pair: pair[0])


def search(peer: Peer, runs: Runs, seed: int) -> pd.DataFrame:
    """Tries every candidate in every mode on the even files, and returns them best first."""
    even = [run for path, run in runs.items() if int(path.stem) % 2 == 0]
    labels, rows = np.concatenate([_labels(run) for run in even]), []
    for settings, (mode, ways) in itertools.product(peer.candidates, _MODES.items()):
        for learns in ways:
            scores = [score_run(peer.build(r.names, seed, **settings), r, learns) for r in even]
            f1, rule = find_best_rule(scores, labels)
            trial = {"mode": mode, "learns": learns, "settings": settings}
            rows.append(trial | rule._asdict() | {"f1": f1})
    return pd.DataFrame(rows).sort_values("f1", ascending=False, kind="stable")


def _run_best_settings(
    peer: Peer, best: pd.Series, runs: Runs, seed: int
) -> dict[Path, pd.DataFrame]:
    """Scores all runs. Each seed needs its own threshold, since its scores have another scale."""
    scores = {
        path: score_run(peer.build(run.names, seed, **best.settings), run, best.learns)
        for path, run in runs.items()
    }
    even = [path for path in runs if int(path.stem) % 2 == 0]
    labels = np.concatenate([_labels(runs[path]) for path in even])
    rule = find_best_rule([scores[path] for path in even], labels)[1]
    smoothed = {path: rule.smooth(one) for path, one in scores.items()}
    return {path: _table(runs[path], one, one >= rule.threshold) for path, one in smoothed.items()}


def measure_runs(method: str, mode: str, tables: dict[Path, pd.DataFrame]) -> pd.DataFrame:
    """Returns rates from counts pooled over runs, and the mean of the runs' own AUROCs."""
    return pd.DataFrame(
        {"method": method, "mode": mode, "files": files}
        | aid.measure_rates(pd.concat(part))
        | {"auroc": np.nanmean([_compute_auroc(table) for table in part])}
        for files, part in aid.split_by_parity(tables).items()
    )


def _compute_auroc(table: pd.DataFrame) -> float:
    scored = table[table.score.notna()]
    return roc_auc_score(scored.label, scored.score) if scored.label.nunique() == 2 else np.nan


def run_aid(runs: Runs) -> pd.DataFrame:
    tables = {mode: aid.score_runs(zoo.AID(), runs, mode == "learning") for mode in _MODES}
    return pd.concat([measure_runs("AID()", mode, by_run) for mode, by_run in tables.items()])


def run_peer(
    peer: Peer, runs: Runs, first_seed: int, quick: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns a peer's figures for each seed, and the search, which uses the first seed."""
    trials = search(
        peer._replace(candidates=peer.candidates[: 2 if quick else None]), runs, first_seed
    )
    found = []
    for mode, seed in itertools.product(_MODES, range(first_seed, first_seed + _SEEDS)):
        learn, best = mode == "learning", trials[trials["mode"] == mode].iloc[0]
        plain = {
            path: run_as_documented(peer.documented(seed), r, learn) for path, r in runs.items()
        }
        found.append(measure_runs(f"{peer.name}, as documented", mode, plain))
        found.append(
            measure_runs(f"{peer.name}, searched", mode, _run_best_settings(peer, best, runs, seed))
        )
    return pd.concat(found), trials


def average_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the means over seeds, with the standard deviations of F1 and AUROC."""
    groups = table.groupby(["method", "mode", "files"], sort=False)
    return groups.mean().join(groups[["f1", "auroc"]].std().add_suffix("_std")).reset_index()
