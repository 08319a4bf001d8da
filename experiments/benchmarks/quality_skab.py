"""AID and streaming peers under SKAB's leaderboard protocol. All choosing is on the even files."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.metrics import precision_recall_curve, roc_auc_score

import zoo
from experiments import aid
from experiments.aid import TRAINING_ROWS

Runs = dict[Path, zoo.SignalTable]
Scores = Float[np.ndarray, " rows"]  # of a whole run, the learned rows first

_SEEDS = 3
_SMOOTHINGS = (1, 4, 16, 32)  # rows; AID's is 4
_GUARD = 0.99
_MODES = {"frozen": ("nothing",), "learning": ("everything", "the usual")}


class Pipeline(NamedTuple):
    """Objects with river's methods. `sign` makes a higher score more anomalous."""

    scaler: Any
    detector: Any
    sign: int = 1

    def score(self, row: dict[str, float]) -> float:
        return self.sign * self.detector.score_one(self.scaler.transform_one(row))


class Peer(NamedTuple):
    name: str
    documented: Callable[[int], Any]  # from a seed to a scaler and a filter in one pipeline
    build: Callable[..., Pipeline]  # from the signals' names, a seed and settings
    candidates: list[dict[str, Any]]


class Rule(NamedTuple):
    """Alarms on the mean of the last scores, raw or standardised by those of the learned rows."""

    smoothing: int
    standardised: bool
    threshold: float = np.inf

    def evidence(self, scores: Scores) -> Float[np.ndarray, " judged"]:
        if self.standardised:
            learned = scores[:TRAINING_ROWS]
            scores = (scores - learned.mean()) / (learned.std() or 1.0)
        return pd.Series(scores).rolling(self.smoothing, 1).mean().to_numpy()[TRAINING_ROWS:]


def _records(run: zoo.SignalTable) -> list[dict[str, float]]:
    return [dict(zip(run.names, row, strict=True)) for row in run.values.tolist()]


def _labels(run: zoo.SignalTable) -> np.ndarray:
    return np.asarray(run.labels)[TRAINING_ROWS:]


def _table(run: zoo.SignalTable, scores: Any, alarms: Any) -> pd.DataFrame:
    decisions = np.where(alarms, "anomalous", "normal")
    return pd.DataFrame({"score": scores, "decision": decisions, "label": _labels(run)})


def run_as_documented(model: Any, run: zoo.SignalTable, learn: bool) -> pd.DataFrame:
    """The loop of river's manual, in which the pipeline's filter decides."""
    verdicts = []
    for number, row in enumerate(_records(run)):
        if number >= TRAINING_ROWS:
            score = model.score_one(row)
            verdicts.append((score, model["QuantileFilter"].classify(score)))
        if number < TRAINING_ROWS or learn:
            model.learn_one(row)
    return _table(run, *zip(*verdicts, strict=True))


def score_run(pipeline: Pipeline, run: zoo.SignalTable, learns: str) -> Scores:
    """Each later row is scored before it is learned. "the usual" are those with a usual score."""
    rows, (scaler, detector, _) = _records(run), pipeline
    for row in rows[:TRAINING_ROWS]:
        scaler.learn_one(row)  # first, so that the detector learns on a scale that stands still
    for row in rows[:TRAINING_ROWS]:
        detector.learn_one(scaler.transform_one(row))
    scores = [pipeline.score(row) for row in rows[:TRAINING_ROWS]]
    limits = {"nothing": -np.inf, "the usual": np.quantile(scores, _GUARD), "everything": np.inf}
    for row in rows[TRAINING_ROWS:]:
        scores.append(pipeline.score(row))
        if scores[-1] <= limits[learns]:
            scaler.learn_one(row)
            detector.learn_one(scaler.transform_one(row))
    return np.array(scores, float)


def find_best_rule(scores: list[Scores], labels: np.ndarray) -> tuple[float, Rule]:
    """The highest pooled F1 that any threshold gives, and the rule that gives it."""
    found = []
    for smoothing, standardised in itertools.product(_SMOOTHINGS, (False, True)):
        rule = Rule(smoothing, standardised)
        evidence = np.concatenate([rule.evidence(one) for one in scores])
        precision, recall, thresholds = precision_recall_curve(labels, evidence)
        f1 = (2 * precision * recall / np.maximum(precision + recall, 1e-12))[:-1]
        found.append((f1.max(), rule._replace(threshold=thresholds[f1.argmax()])))
    return max(found, key=lambda pair: pair[0])


def search(peer: Peer, runs: Runs, seed: int) -> pd.DataFrame:
    """Every candidate in every mode with its best rule, the best first. It sees no odd file."""
    even = [run for path, run in runs.items() if int(path.stem) % 2 == 0]
    labels, rows = np.concatenate([_labels(run) for run in even]), []
    for settings, (mode, ways) in itertools.product(peer.candidates, _MODES.items()):
        for learns in ways:
            scores = [score_run(peer.build(r.names, seed, **settings), r, learns) for r in even]
            f1, rule = find_best_rule(scores, labels)
            trial = {"mode": mode, "learns": learns, "settings": settings}
            rows.append(trial | rule._asdict() | {"f1": f1})
    return pd.DataFrame(rows).sort_values("f1", ascending=False, kind="stable")


def _run_best_settings(peer: Peer, best: Any, runs: Runs, seed: int) -> dict[Path, pd.DataFrame]:
    """Another seed gives scores on another scale, so each has its threshold from the even files."""
    scores = {
        path: score_run(peer.build(run.names, seed, **best.settings), run, best.learns)
        for path, run in runs.items()
    }
    even = [path for path in runs if int(path.stem) % 2 == 0]
    labels = np.concatenate([_labels(runs[path]) for path in even])
    rule = find_best_rule([scores[path] for path in even], labels)[1]
    evidence = {path: rule.evidence(one) for path, one in scores.items()}
    return {path: _table(runs[path], one, one >= rule.threshold) for path, one in evidence.items()}


def measure_runs(method: str, mode: str, tables: dict[Path, pd.DataFrame]) -> pd.DataFrame:
    """Rates from counts pooled over runs, and the mean of the runs' own AUROCs."""
    areas, rows = {}, []
    for path, table in tables.items():
        scored = table[table.score.notna()]
        both = scored.label.nunique() == 2
        areas[path] = roc_auc_score(scored.label, scored.score) if both else np.nan
    for files, parities in (("even", [0]), ("odd", [1]), ("all", [0, 1])):
        if paths := [path for path in tables if int(path.stem) % 2 in parities]:
            rates = aid.measure_rates(pd.concat([tables[path] for path in paths]))
            auroc = np.nanmean([areas[path] for path in paths])
            rows.append({"method": method, "mode": mode, "files": files, **rates, "auroc": auroc})
    return pd.DataFrame(rows)


def run_aid(runs: Runs) -> pd.DataFrame:
    tables = {mode: aid.score_runs(zoo.AID(), runs, mode == "learning") for mode in _MODES}
    return pd.concat([measure_runs("AID()", mode, by_run) for mode, by_run in tables.items()])


def run_peer(
    peer: Peer, runs: Runs, first_seed: int, quick: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Its figures for each seed, and the search, which has the first seed."""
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
    """Means, and standard deviations where there are several seeds."""
    groups = table.groupby(["method", "mode", "files"], sort=False)
    return groups.mean().join(groups[["f1", "auroc"]].std().add_suffix("_std")).reset_index()
