"""Compares the alarms of each detector with the faults that the simulator planted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.cli.demo.runs import Run
from zoo.episodes import Mask, find_episodes, parse_decisions
from zoo.report.formats import format_count
from zoo.utils.files import JsonDict


class Evaluation(NamedTuple):
    """One detector's results against the ground truth. The fields are keys of findings.json.

    Attributes:
      faults: For each planted fault, its name as `fault`, its start or module as `place`, and its
        `outcome`: found, review or missed. A fault over time also has the `share` of its samples
        in alarm, and the `delay_minutes` of the first.
      false_alarms: The start or the module of each alarm in which nothing was planted.
      normal: The number of normal samples.
      normal_in_alarm: How many of those raised an alarm.
      faulty: The number of faulty samples.
      faulty_passed: How many of those passed as normal.
      review: The number of samples left for review.
    """

    faults: list[JsonDict]
    false_alarms: list[str]
    normal: int
    normal_in_alarm: int
    faulty: int
    faulty_passed: int
    review: int

    def count_outcome(self, outcome: str) -> int:
        """Returns the number of planted faults that were `found`, in `review` or `missed`."""
        return sum(fault["outcome"] == outcome for fault in self.faults)

    def describe(self) -> str:
        """Returns a phrase such as "found 5 of 6 planted faults, with 1 false alarm"."""
        found, faults = self.count_outcome("found"), format_count(len(self.faults), "planted fault")
        false_alarms = format_count(len(self.false_alarms), "false alarm")
        return f"found {found} of {faults}, with {false_alarms}"


def format_time(time: pd.Timestamp) -> str:
    """Formats a time without its year, as in `3 Mar 14:05`."""
    return f"{time.day} {time:%b %H:%M}"


def is_alarm(table: pd.DataFrame) -> Mask:
    """Returns which rows of scores.csv are anomalous."""
    return (table["decision"] == "anomalous").to_numpy()


def find_episode_rows(runs: Sequence[Run]) -> list[slice]:
    """Returns the rows of each episode, where a row is anomalous if any of `runs` says so."""
    episodes = find_episodes(np.max([parse_decisions(run.table) for run in runs], axis=0))
    return [slice(first - 1, last) for first, last in episodes[["first_row", "last_row"]].tolist()]


def list_planted_faults(run: Run, rows: slice) -> list[str]:
    """Returns the names of the planted faults that overlap `rows` in time."""
    times, planted = run.table["time"][rows], run.asset.planted
    assert planted is not None
    overlaps = (planted["start"] <= times.iloc[-1]) & (planted["end"] >= times.iloc[0])
    return planted["fault"][overlaps].tolist()


def evaluate(run: Run) -> Evaluation:
    """Compares a detector's decisions on the test data with the labels and the planted faults."""
    table = run.samples
    if run.asset.planted is None:
        faults = [
            {
                "fault": row["class"],
                "place": row["group"],
                "outcome": _to_outcome([row["decision"]]),
            }
            for row in table[table["label"] == 1].to_dict("records")
        ]
        false_alarms = table["group"][is_alarm(table) & (table["label"] == 0)].tolist()
    else:
        faults = [_evaluate_fault(table, fault) for _, fault in run.asset.planted.iterrows()]
        false = (rows for rows in find_episode_rows([run]) if not list_planted_faults(run, rows))
        false_alarms = [format_time(table["time"][rows.start]) for rows in false]
    normal, faulty = (table["decision"][table["label"] == label].tolist() for label in (0, 1))
    in_alarm, passed = normal.count("anomalous"), faulty.count("normal")
    review = int((table["decision"] == "review").sum())
    return Evaluation(faults, false_alarms, len(normal), in_alarm, len(faulty), passed, review)


def _to_outcome(decisions: list[str]) -> str:
    """Returns the outcome of a fault whose samples got these decisions."""
    return "found" if "anomalous" in decisions else "review" if "review" in decisions else "missed"


def _evaluate_fault(table: pd.DataFrame, fault: pd.Series) -> JsonDict:
    during = table[table["time"].between(fault.start, fault.end) & (table["label"] == 1)]
    alarms = during["time"][is_alarm(during)]
    return {
        "fault": fault.fault,
        "place": format_time(fault.start),
        "outcome": _to_outcome(during["decision"].tolist()),
        "share": len(alarms) / len(during),
        "delay_minutes": (alarms.min() - fault.start).total_seconds() / 60 if len(alarms) else None,
    }


def summarise(run: Run) -> JsonDict:
    """Returns a detector's entry in findings.json."""
    names = ("low", "high", "certified", "risks", "delta")
    thresholds = {name: getattr(run.thresholds, name) for name in names}
    return {"asset": run.asset.name, "thresholds": thresholds, **evaluate(run)._asdict()}
