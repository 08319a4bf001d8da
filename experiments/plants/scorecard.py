"""False alarms and faults found on real plants, each of which has a healthy first part.

Up to twelve sensor faults are planted in the rest, on signals that the others explain: in turn an
offset of one standard deviation, a drift up to two, and a stuck reading. Each lasts a day, within
36 to 240 rows. A fault, planted or real, is found if a fifth of its rows are anomalous. Rows with
no known fault count as healthy, though some hold faults that nobody logged.
"""

import functools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.plants import measures
from experiments.plants.comparing import Task
from experiments.plants.measures import EPISODE_GAP, Mask, mark_windows, percent
from zoo.utils.files import JsonDict

Plant = JsonDict  # an entry of plants.json

_FOUND_SHARE = 0.2
_MAX_FAULTS, _TRIES = 12, 50


class PlantedFault(NamedTuple):
    rows: slice
    signal: str


def read_plants(folder: Path) -> dict[str, Plant]:
    """Returns each plant's `file`, `healthy_until`, and windows of `faults` and `unsure` rows."""
    return json.loads((folder / "plants.json").read_text(encoding="utf-8"))


def read_signals(folder: Path, plant: Plant) -> pd.DataFrame:
    return pd.read_csv(folder / plant["file"], index_col=0, parse_dates=True)


def _find_explained(healthy: pd.DataFrame) -> pd.Series:
    """Returns the standard deviation of each signal that the others predict with R² over 0.8."""
    complete = healthy.loc[:, healthy.count() >= len(healthy) // 2].dropna()
    varied = complete.loc[:, complete.nunique() > 20]
    correlation = varied.corr().to_numpy() + 1e-6 * np.eye(varied.shape[1])
    r_squared = 1 - 1 / np.diag(np.linalg.inv(correlation))
    return varied.std()[r_squared > 0.8]


def plant_faults(
    healthy: pd.DataFrame, rest: pd.DataFrame, clear: Mask, length: int, seed: int
) -> tuple[pd.DataFrame, list[PlantedFault]]:
    """Returns a copy of `rest` with faults of `length` rows in its `clear` parts, and those."""
    rng, deviations = np.random.default_rng(seed), _find_explained(healthy)
    count = min(_MAX_FAULTS, len(rest) // (6 * length))
    faulty, faults = rest.copy(), []
    for number in range(count):
        spacing = len(rest) // count
        for _ in range(_TRIES):
            start = number * spacing + rng.integers(length, spacing - length)
            rows, signal = slice(start, start + length), rng.choice(deviations.index)
            readings = rest[signal].to_numpy()[rows]
            # A stuck reading is no fault of a signal at rest. A gap makes this False too.
            varies = readings.std(ddof=1) > 0.1 * deviations[signal]
            if varies and clear[rows].all():
                offset = deviations[signal] * rng.choice([-1, 1])
                drift = np.linspace(0, 2 * offset, length)
                kinds = readings + offset, readings + drift, readings[0]
                faulty.iloc[rows, rest.columns.get_loc(signal)] = kinds[number % len(kinds)]
                faults.append(PlantedFault(rows, signal))
                break
    return faulty, faults


def make_task(table: pd.DataFrame, plant: Plant, seed: int) -> Task:
    """Splits a plant's table, and plants the faults of `seed` in its later part."""
    known = plant["faults"] + plant["unsure"]
    is_early = table.index < plant["healthy_until"]
    healthy, rest = table[is_early & ~mark_windows(table.index, known)], table[~is_early]
    step = rest.index.to_series().diff().median()
    clear = ~mark_windows(rest.index, known, EPISODE_GAP * step)
    length = int(np.clip(pd.Timedelta(days=1) / step, 36, 240))
    rest, planted = plant_faults(healthy, rest, clear, length, seed)
    for fault in planted:  # an alarm may outlast its fault by half
        clear[fault.rows.start : fault.rows.stop + length // 2] = False
    real = [rows for fault in plant["faults"] if (rows := mark_windows(rest.index, [fault])).any()]
    return Task(healthy, [rest], clear, functools.partial(_measure, clear, real, planted))


def _measure(
    clear: Mask, real: list[Mask], planted: list[PlantedFault], verdicts: pd.DataFrame
) -> dict[str, float]:
    alarms, causes = measures.mark_alarms(verdicts), verdicts["root_cause"].to_numpy()
    found = [fault for fault in planted if alarms[fault.rows].mean() >= _FOUND_SHARE]
    return {
        "false %": 100 * alarms[clear].mean(),
        "episodes/1000": 1000 * measures.count_episodes(alarms & clear) / clear.sum(),
        "unjudged %": 100 * verdicts["decision"].isin(["review", "learning"]).mean(),
        "real found": sum(alarms[rows].mean() >= _FOUND_SHARE for rows in real),
        "real": len(real),
        "planted found": len(found),
        "right cause": sum(
            np.mean(causes[rows][alarms[rows]] == name) > 0.5 for rows, name in found
        ),
        "planted": len(planted),
    }


def summarise(card: pd.DataFrame) -> pd.DataFrame:
    """Returns a row for each `method` of a card that has one for each method and plant."""
    rows = []
    for method, plants in card.groupby("method", sort=False):
        total = plants.sum(numeric_only=True)
        rows.append(
            {
                "method": method,
                "median false %": plants["false %"].median(),
                "worst false %": plants["false %"].max(),
                "median episodes/1000": plants["episodes/1000"].median(),
                "median unjudged %": plants["unjudged %"].median(),
                "real found %": percent(total["real found"], total["real"]),
                "planted found %": percent(total["planted found"], total["planted"]),
                "right cause %": percent(total["right cause"], total["planted found"]),
            }
        )
    return pd.DataFrame(rows)
