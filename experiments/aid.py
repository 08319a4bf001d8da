"""AID on the public SKAB and battery data: `python -m experiments.aid --data=FOLDER`.

AID uses random numbers only to impute missing readings, so here the seed has no effect.
"""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
from absl import flags

import zoo
from experiments import common
from zoo.metrics import compute_metrics
from zoo.readers.tables import read_table

FLAGS = flags.FLAGS
TRAINING_ROWS = 400  # as on SKAB's leaderboard
_paper_at_3_sigma = functools.partial(zoo.AID.paper, threshold=0.99735, adaptation=None)


def read_skab_runs(folder: Path) -> dict[Path, zoo.SignalTable]:
    """Returns SKAB's labelled runs by path, in the order of their folders and numbers."""
    paths = [path for path in folder.glob("*/*.csv") if path.stem.isdigit()]
    paths.sort(key=lambda path: (path.parent.name, int(path.stem)))
    return {path: read_table(path) for path in paths}


def measure_rates(table: pd.DataFrame) -> dict[str, float]:
    """Returns the F1, false alarm rate and missed alarm rate of a table of scores."""
    # Both protocols count a row without a verdict as no alarm.
    found = compute_metrics(table.replace({"decision": {"learning": "normal"}}))
    return {name: found[name] for name in ("f1", "false_alarm_rate", "missed_alarm_rate")}


def run_paper_protocol(runs: dict[Path, zoo.SignalTable]) -> pd.DataFrame:
    """Joins all runs into one stream, and watches it with the published settings."""
    frames = [
        pd.DataFrame(run.values, run.times, run.names).assign(label=run.labels)
        for run in runs.values()
    ]
    joined = pd.concat(frames)
    orders = {"time order": joined, "file order": joined.reset_index(drop=True)}
    tables = {f"paper(), {k}": zoo.watch(zoo.AID.paper(), data)[1] for k, data in orders.items()}
    tables["always alarm"] = tables["paper(), time order"].assign(decision="anomalous")
    return pd.DataFrame(
        [{"method": name, **measure_rates(table)} for name, table in tables.items()]
    )


def score_runs(
    detector: zoo.Detector, runs: dict[Path, zoo.SignalTable], learn: bool = False, seed: int = 0
) -> dict[Path, pd.DataFrame]:
    """Fits a model on each run's first rows, and returns its table of scores for the rest.

    With `learn`, the model watches the rest, and so goes on learning.
    """
    tables = {}
    for path, run in runs.items():
        model, rest = zoo.fit(detector, run[:TRAINING_ROWS], seed=seed), run[TRAINING_ROWS:]
        tables[path] = zoo.watch(model, rest)[1] if learn else zoo.score(model, rest)
    return tables


def run_leaderboard_protocol(
    runs: dict[Path, zoo.SignalTable], seed: int, out: Path
) -> pd.DataFrame:
    """Pools counts over runs, with no point adjustment. Settings were chosen on even files."""
    published = _paper_at_3_sigma(grace=TRAINING_ROWS - 1)
    judged = functools.partial(score_runs, runs=runs, seed=seed)
    default = judged(zoo.AID())
    _plot_runs(default, out / "skab_runs.png")
    methods = {
        "AID(), score": default,
        "AID(), watch": judged(zoo.AID(), learn=True),
        "published at 3 sigma, score": judged(published),
        "published at 3 sigma, watch": judged(published, learn=True),
        "always alarm": {path: t.assign(decision="anomalous") for path, t in default.items()},
    }
    return pd.DataFrame(
        {"method": method, "files": files, **measure_rates(pd.concat(part))}
        for method, tables in methods.items()
        for files, part in split_by_parity(tables).items()
    )


def split_by_parity(tables: dict[Path, pd.DataFrame]) -> dict[str, list[pd.DataFrame]]:
    """Returns the tables of the "even", the "odd" and "all" files, leaving out an empty group."""
    groups = {"even": [0], "odd": [1], "all": [0, 1]}
    return {
        files: part
        for files, parities in groups.items()
        if (part := [table for path, table in tables.items() if int(path.stem) % 2 in parities])
    }


def _plot_runs(tables: dict[Path, pd.DataFrame], path: Path) -> None:
    with common.save_figure(path, rows=2, columns=2) as axes:
        for axis, (run, table) in zip(axes, tables.items(), strict=False):
            axis.plot(table.score, color="grey", linewidth=0.7)
            axis.plot(table.score.where(table.decision == "anomalous"), "r.", markersize=2)
            axis.fill_between(table.index, 0, table.score.max(), table.label == 1, alpha=0.15)
            axis.set(title=f"{run.parent.name}/{run.name}, fault shaded", ylabel="score")


def run_fan_fault(folder: Path) -> pd.DataFrame:
    """Measures the delay and the alarm rates on the battery whose cooling fan failed."""
    data = read_table(folder / "kokam_norm.csv")
    truth = read_table(folder / "kokam_ground_truth.csv")
    faulty = pd.Series(truth.values[:, 0] >= 0.5, truth.times)[data.times].to_numpy()
    start, rows = int(faulty.argmax()), []
    methods = {
        "AID()": zoo.AID(window="7d", grace="1d"),
        "published at 3 sigma": _paper_at_3_sigma(window="7d", grace="1d"),
    }
    for method, detector in methods.items():
        table = zoo.watch(detector, data)[1]
        alarm = (table.decision == "anomalous").to_numpy()
        judged = (table.decision != "learning").to_numpy()
        delay = table.time[start:][alarm[start:]].min() - table.time[start]
        rows.append(
            {
                "method": method,
                "delay_s": delay.total_seconds(),
                "alarms_before": alarm[:start][judged[:start]].mean(),
                "faulty_rows_flagged": alarm[faulty].mean(),
                "alarms_once_fan_runs": alarm[start:][~faulty[start:]].mean(),
            }
        )
    return pd.DataFrame(rows)


def run_moved_storage(folder: Path, out: Path) -> pd.DataFrame:
    """Lists the change points and outages of the battery that was moved outdoors."""
    data = read_table(folder / "data_BESS_norm.csv")
    table = zoo.watch(zoo.AID(window="4d", grace="1d", adaptation="3h"), data)[1]
    gap = table.time.diff()
    outages = table.sampling_anomaly & (gap > 3 * gap.median())
    changes = table.change_point & ~table.change_point.shift(fill_value=False)
    events = pd.concat(
        [
            pd.DataFrame({"time": table.time[changes], "event": "change point"}),
            pd.DataFrame(
                {"time": table.time[outages], "event": "outage of " + gap[outages].astype(str)}
            ),
        ]
    ).sort_values("time")
    _plot_storage(data, table, changes, outages, out / "moved_storage.png")
    return events


def _plot_storage(
    data: zoo.SignalTable, table: pd.DataFrame, changes: pd.Series, outages: pd.Series, path: Path
) -> None:
    with common.save_figure(path, rows=len(data.names), sharex=True) as axes:
        for axis, name, values in zip(axes, data.names, data.values.T, strict=True):
            low, high = table[f"{name}.low"], table[f"{name}.high"]
            axis.fill_between(table.time, low, high, color="0.85", label="limits")
            axis.plot(table.time, values, linewidth=0.7)
            flagged = np.where((values < low) | (values > high), values, np.nan)
            axis.plot(table.time, flagged, "r.", markersize=2, label="flagged")
            axis.vlines(table.time[changes], 0, 1, "orange", label="change point")
            axis.vlines(table.time[outages], 0, 1, "green", label="outage")
            axis.set(title=name, ylim=(-0.05, 1.05))
        axes[0].legend(loc="lower left", ncols=4)


def main() -> None:
    data, out, quick = Path(FLAGS.data), Path(FLAGS.out), FLAGS.size == "quick"
    skab = common.find_skab(data)
    battery = common.find_folder(data, "kokam_norm.csv", ["battery"])
    if not skab and not battery:
        raise zoo.InputError(f"{data} holds neither SKAB's valve1/ nor kokam_norm.csv")
    if skab:
        runs = dict(list(read_skab_runs(skab).items())[: 4 if quick else None])
        common.save_table(out, "skab_paper_protocol", run_paper_protocol(runs))
        common.save_table(out, "skab_leaderboard", run_leaderboard_protocol(runs, FLAGS.seed, out))
    if battery:
        common.save_table(out, "moved_storage", run_moved_storage(battery, out))
    if battery and not quick:
        common.save_table(out, "fan_fault", run_fan_fault(battery))


if __name__ == "__main__":
    common.run(main, "aid", "SKAB's data folder, the battery files' folder, or their parent.")
