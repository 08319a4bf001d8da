"""The public benchmarks whose rows are labelled: Tennessee Eastman, BATADAL and GECCO."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import zoo
from experiments.plants import measures
from experiments.plants.comparing import Task
from experiments.plants.measures import Mask

_TEP_FAULTS, _TEP_FIRST_FAULTY_ROW = 21, 160
_GECCO_HEALTHY_ROWS = 16_165
_QUICK_TEP_FAULTS, _QUICK_GECCO_ROWS = 2, 25_000


def _find_file(folder: Path, name: str) -> Path:
    for path in (folder / name, folder / f"{name}.gz"):
        if path.exists():
            return path
    raise zoo.InputError(f"{folder} has no {name}: check --data, or leave this out of --parts")


def make_labelled_task(
    healthy: pd.DataFrame,
    runs: Sequence[pd.DataFrame],
    faulty: Mask,
    clear: Mask,
    extras: Mapping[str, Callable[[Mask, Mask], float]] | None = None,
) -> Task:
    """Returns a task that measures rates over rows, and `extras` of the alarms and `faulty`."""

    def measure(verdicts: pd.DataFrame) -> dict[str, float]:
        alarms = measures.mark_alarms(verdicts)
        return {
            "false %": 100 * alarms[clear].mean(),
            "faulty rows found %": 100 * alarms[faulty].mean(),
            "unjudged %": 100 * verdicts["decision"].isin(["review", "learning"]).mean(),
        } | {name: extra(alarms, faulty) for name, extra in (extras or {}).items()}

    return Task(healthy, runs, clear, measure)


def read_tep(folder: Path, quick: bool) -> Task:
    """Learns d00. False alarms count on d00_te, and on the rows before each fault."""

    def as_table(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values).add_prefix("x")

    healthy = as_table(np.loadtxt(_find_file(folder, "d00.dat")).T)  # only this one is transposed
    numbers = range(1 + (_QUICK_TEP_FAULTS if quick else _TEP_FAULTS))
    runs = [as_table(np.loadtxt(_find_file(folder, f"d{n:02}_te.dat"))) for n in numbers]
    faulty = np.concatenate(
        [(run.index >= _TEP_FIRST_FAULTY_ROW) & (n > 0) for n, run in enumerate(runs)]
    )
    return make_labelled_task(healthy, runs, faulty, ~faulty)


def read_batadal(folder: Path, quick: bool) -> Task:
    """Learns dataset03, and judges the test set as it is, rounded to two decimals."""
    healthy, test = (
        pd.read_csv(
            _find_file(folder, f"{name}.csv"),
            index_col="DATETIME",
            parse_dates=True,
            date_format="%d/%m/%y %H",
        )
        for name in ("dataset03", "test_dataset")
    )
    faulty = test.pop("ATT_FLAG").to_numpy() == 1
    extras = {"S": measures.compute_s}
    return make_labelled_task(healthy[test.columns], [test], faulty, ~faulty, extras)


def read_gecco(folder: Path, quick: bool) -> Task:
    """Learns the rows before the first event."""
    path, rows = _find_file(folder, "waterDataTraining.csv"), _QUICK_GECCO_ROWS if quick else None
    table = pd.read_csv(path, index_col="Time", parse_dates=True, nrows=rows)
    faulty = table.pop("EVENT").to_numpy(bool)[_GECCO_HEALTHY_ROWS:]
    healthy, rest = table[:_GECCO_HEALTHY_ROWS], table[_GECCO_HEALTHY_ROWS:]
    return make_labelled_task(healthy, [rest], faulty, ~faulty, {"F1": measures.compute_f1})
