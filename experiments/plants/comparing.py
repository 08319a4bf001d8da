"""Runs our detectors and the peers on one data set, and measures them at equal false alarms."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

import zoo
from experiments.plants.measures import Mask, mark_alarms, match_false_alarms
from experiments.plants.peers import score_with_peer


@dataclasses.dataclass(frozen=True)
class Task:
    """A data set, and how the verdicts on it are measured.

    Attributes:
      healthy: The rows to learn from.
      runs: The tables to judge, each by itself.
      clear: The rows of all runs on which an alarm is false.
      measure: Gives figures from the `decision` and `root_cause` of those rows.
    """

    healthy: pd.DataFrame
    runs: Sequence[pd.DataFrame]
    clear: Mask
    measure: Callable[[pd.DataFrame], dict[str, float]]


def judge(task: Task, detector: str, modes: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Returns the verdicts on the task's runs in each mode: `watch`, `score` or `scan`.

    `scan` chooses its own detector, and is not told which rows are healthy.
    """
    model = zoo.fit(zoo.make_detector(detector), task.healthy) if set(modes) - {"scan"} else None

    def judge_run(mode: str, run: pd.DataFrame) -> pd.DataFrame:
        if mode == "scan":
            return zoo.scan(pd.concat([task.healthy, run]))[1][len(task.healthy) :]
        assert model is not None
        return zoo.watch(model, run)[1] if mode == "watch" else zoo.score(model, run)

    return {
        "scan" if mode == "scan" else f"{detector} {mode}": pd.concat(
            [judge_run(mode, run) for run in task.runs], ignore_index=True
        )
        for mode in modes
    }


def compare(
    task: Task, verdicts: Mapping[str, pd.DataFrame], peers: Sequence[str], seed: int
) -> pd.DataFrame:
    """Measures each of our methods, and after it each peer with as many false alarms.

    A peer's threshold is chosen in hindsight, on the very rows that are measured.

    Args:
      task: The data set.
      verdicts: For each of our methods, its verdicts on the task's runs.
      peers: Keys of `PEERS`.
      seed: For the peers.
    """
    scored = {name: score_with_peer(name, task.healthy, task.runs, seed) for name in peers}
    rows = []
    for method, ours in verdicts.items():
        rows.append({"method": method, **task.measure(ours)})
        false_alarms = int(np.sum(mark_alarms(ours) & task.clear))
        for name, table in scored.items():
            alarms = match_false_alarms(table["score"].to_numpy(), task.clear, false_alarms)
            theirs = table.assign(decision=np.where(alarms, "anomalous", "normal"))
            rows.append({"method": f"{name}, as {method}", **task.measure(theirs)})
    return pd.DataFrame(rows)
