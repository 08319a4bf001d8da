"""What the detectors raised, and how that compares with what was planted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from zoo.cli.demo.runs import Run
from zoo.episodes import find_episodes, parse_decisions
from zoo.report.formats import counted


class Tally(NamedTuple):
    """One detector against the truth.

    Attributes:
      faults: Of each planted one: `fault`, `place`, and `outcome` (found, review or missed). Over
        time also the `share` of its samples in alarm, and the `delay_minutes` of the first.
      false_alarms: The place of each alarm in which nothing was planted.
      normal: How many samples are normal.
      normal_in_alarm: How many of those raised an alarm.
      faulty: How many samples are faulty.
      faulty_passed: How many of those passed as normal.
      review: How many samples are left to a person.
    """

    faults: list[dict[str, Any]]
    false_alarms: list[str]
    normal: int
    normal_in_alarm: int
    faulty: int
    faulty_passed: int
    review: int

    def ended(self, outcome: str) -> int:
        return sum(fault["outcome"] == outcome for fault in self.faults)

    def in_words(self) -> str:
        return (
            f"found {self.ended('found')} of {counted(len(self.faults), 'planted fault')}, "
            f"with {counted(len(self.false_alarms), 'false alarm')}"
        )


def when(time: pd.Timestamp) -> str:
    return f"{time.day} {time:%b %H:%M}"


def in_alarm(table: pd.DataFrame) -> Bool[np.ndarray, " samples"]:
    return (table["decision"] == "anomalous").to_numpy()


def episodes(runs: Sequence[Run]) -> list[slice]:
    """Returns the rows of each episode in the gravest of the decisions of `runs`."""
    found = find_episodes(np.max([parse_decisions(run.table) for run in runs], axis=0))
    return [slice(first - 1, last) for first, last in found[["first_row", "last_row"]].tolist()]


def planted_in(run: Run, rows: slice) -> list[str]:
    """The names of the faults that were there during `rows`."""
    times, planted = run.table["time"][rows], run.asset.planted
    assert planted is not None
    during = (planted["start"] <= times.iloc[-1]) & (planted["end"] >= times.iloc[0])
    return planted["fault"][during].tolist()


def tally(run: Run) -> Tally:
    table = run.samples
    if run.asset.planted is None:
        faults = [
            {"fault": row["class"], "place": row["group"], "outcome": _outcome([row["decision"]])}
            for row in table[table["label"] == 1].to_dict("records")
        ]
        false_alarms = table["group"][in_alarm(table) & (table["label"] == 0)].tolist()
    else:
        faults = [_followed(table, fault) for fault in run.asset.planted.itertuples()]
        unfounded = (rows for rows in episodes([run]) if not planted_in(run, rows))
        false_alarms = [when(table["time"][rows.start]) for rows in unfounded]
    normal, faulty = (table["decision"][table["label"] == label] for label in (0, 1))
    return Tally(
        faults,
        false_alarms,
        normal=len(normal),
        normal_in_alarm=int((normal == "anomalous").sum()),
        faulty=len(faulty),
        faulty_passed=int((faulty == "normal").sum()),
        review=int((table["decision"] == "review").sum()),
    )


def _outcome(decisions: Any) -> str:
    given = set(decisions)
    return "found" if "anomalous" in given else "review" if "review" in given else "missed"


def _followed(table: pd.DataFrame, fault: Any) -> dict[str, Any]:
    during = table[table["time"].between(fault.start, fault.end) & (table["label"] == 1)]
    alarms = during["time"][in_alarm(during)]
    return {
        "fault": fault.fault,
        "place": when(fault.start),
        "outcome": _outcome(during["decision"]),
        "share": len(alarms) / len(during),
        "delay_minutes": (alarms.min() - fault.start).total_seconds() / 60 if len(alarms) else None,
    }


def summary(run: Run) -> dict[str, Any]:
    """A detector's part of findings.json."""
    names = ("low", "high", "certified", "risks", "delta")
    thresholds = {name: getattr(run.thresholds, name) for name in names}
    return {"asset": run.asset.name, "thresholds": thresholds, **tally(run)._asdict()}
