"""AID on the public SKAB and battery data: `python -m experiments.aid --data=FOLDER`.

AID draws only stand-ins for missing readings, so on complete data all seeds give one result.
"""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

import zoo
from experiments import common
from zoo.metrics import compute_metrics
from zoo.readers.tables import read_table

FLAGS = flags.FLAGS
TRAINING_ROWS = 400  # as on SKAB's leaderboard
_PLAIN_PAPER: dict[str, Any] = {"threshold": 0.99735, "adaptation": None}


def read_skab_runs(folder: Path) -> dict[Path, zoo.SignalTable]:
    paths = [path for path in folder.glob("*/*.csv") if path.stem.isdigit()]
    paths.sort(key=lambda path: (path.parent.name, int(path.stem)))
    return {path: read_table(path) for path in paths}


def measure_rates(table: pd.DataFrame) -> dict[str, float]:
    # Both protocols count a row without a verdict as no alarm.
    found = compute_metrics(table.replace({"decision": {"learning": "normal"}}))
    return {name: found[name] for name in ("f1", "false_alarm_rate", "missed_alarm_rate")}


def run_paper_protocol(runs: dict[Path, zoo.SignalTable]) -> pd.DataFrame:
    """All runs joined into one stream, watched with the published settings."""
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
    """Each run's later rows, judged by a model of its first ones."""
    tables = {}
    for path, run in runs.items():
        model, rest = zoo.fit(detector, run[:TRAINING_ROWS], seed=seed), run[TRAINING_ROWS:]
        tables[path] = zoo.watch(model, rest)[1] if learn else zoo.score(model, rest)
    return tables


def run_leaderboard_protocol(
    runs: dict[Path, zoo.SignalTable], seed: int, out: Path
) -> pd.DataFrame:
    """Counts pooled over runs, with no point adjustment. Settings were chosen on even files."""
    published = zoo.AID.paper(**_PLAIN_PAPER, grace=TRAINING_ROWS - 1)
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
    rows = []
    for method, tables in methods.items():
        for files, parities in (("even", [0]), ("odd", [1]), ("all", [0, 1])):
            if part := [t for path, t in tables.items() if int(path.stem) % 2 in parities]:
                rows.append({"method": method, "files": files, **measure_rates(pd.concat(part))})
    return pd.DataFrame(rows)


def _plot_runs(tables: dict[Path, pd.DataFrame], path: Path) -> None:
    with common.save_figure(path, rows=2, columns=2) as axes:
        for axis, (run, table) in zip(axes, tables.items(), strict=False):
            axis.plot(table.score, color="grey", linewidth=0.7)
            axis.plot(table.score.where(table.decision == "anomalous"), "r.", markersize=2)
            axis.fill_between(table.index, 0, table.score.max(), table.label == 1, alpha=0.15)
            axis.set(title=f"{run.parent.name}/{run.name}, fault shaded", ylabel="score")


def run_fan_fault(folder: Path) -> pd.DataFrame:
    data = read_table(folder / "kokam_norm.csv")
    truth = read_table(folder / "kokam_ground_truth.csv")
    faulty = pd.Series(truth.values[:, 0] >= 0.5, truth.times)[data.times].to_numpy()
    start, rows = int(faulty.argmax()), []
    spans: dict[str, Any] = {"window": "7d", "grace": "1d"}
    methods = {
        "AID()": zoo.AID(**spans),
        "published at 3 sigma": zoo.AID.paper(**_PLAIN_PAPER, **spans),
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
    """The unit that was moved outdoors, with the spans of the paper's case study."""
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
    skab = common.find_folder(data, "valve1", ["skab", "data"])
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
    common.define_flags("aid", "SKAB's data folder, the battery files' folder, or their parent.")
    common.define_size_and_seed()
    common.run(main)
