"""Alarms on real plants and public benchmarks: `python -m experiments.plants --data=FOLDER`.

| Part | In FOLDER | Measures |
|---|---|---|
| scorecard | plants/ | --detector in each of --modes, on each of --plants |
| aid | plants/ | The same for AID's `watch` |
| skab | skab/ | AID's `score`, by the leaderboard's protocol |
| tep, batadal | benchmarks/NAME/ | --detector's `score` |
| gecco | benchmarks/gecco/ | --detector's `watch` |
| fleet | plants/ | `scan` on the inverters of pv_india_1 |
| turbine | plants/, exports/ | The findings of `zoo scan` on a turbine's year |

For example, `--parts=scorecard --plants=ett_h1,wind_turkey --modes=watch --seed=1 --nopeers`.

A row such as "autoencoder, as nbm watch" is a peer whose threshold gives it as many false alarms
as that method has on the same data. Peers are fitted once and never send a row to review, so
`watch` and `scan` learn from more rows than they do. --seed plants the faults and seeds the peers.
"""

import dataclasses
import sys
import warnings
from pathlib import Path

import pandas as pd
from absl import flags
from threadpoolctl import threadpool_limits

import zoo
from experiments import aid, common
from experiments.plants import labelled, scans, scorecard
from experiments.plants.comparing import compare, judge
from experiments.plants.peers import PEERS

FLAGS = flags.FLAGS
_PARTS = ("scorecard", "aid", "skab", "tep", "batadal", "gecco", "fleet", "turbine")
_MODES = ("watch", "score", "scan")
_BENCHMARKS = {
    "tep": (labelled.read_tep, "score"),
    "batadal": (labelled.read_batadal, "score"),
    "gecco": (labelled.read_gecco, "watch"),
}
_FLEET_PLANT, _TURBINE_PLANT = "pv_india_1", "wind_turkey"


@dataclasses.dataclass(frozen=True)
class Options:
    """The flags. No `plants` means all of them."""

    data: Path
    out: Path
    detector: str
    modes: list[str]
    plants: list[str]
    peers: list[str]
    seed: int
    quick: bool


def run_scorecard(options: Options, name: str) -> None:
    plants = scorecard.read_plants(options.data / "plants")
    common.check_parts(options.plants, tuple(plants), "plant")
    cards = []
    for plant in options.plants or ([_FLEET_PLANT] if options.quick else plants):
        print(f"{name}: {plant}", file=sys.stderr)
        table = scorecard.read_signals(options.data / "plants", plants[plant])
        task = scorecard.make_task(table, plants[plant], options.seed)
        verdicts = judge(task, options.detector, options.modes)
        cards.append(compare(task, verdicts, options.peers, options.seed))
        cards[-1].insert(0, "plant", plant)
    card = pd.concat(cards)
    summary = scorecard.summarise(card)
    common.save_table(options.out, f"{name}_by_plant", card)
    common.save_table(options.out, name, summary)
    with common.save_figure(options.out / f"{name}.png") as (axes,):
        axes.barh(summary["method"], summary["planted found %"])
        axes.set(xlabel="planted faults found, %", xlim=(0, 100))
        axes.invert_yaxis()


def run_skab(options: Options) -> pd.DataFrame:
    if not (runs := aid.read_skab_runs(options.data / "skab")):
        raise zoo.InputError(f"{options.data} has no skab/: leave it out of --parts")
    tables = aid.score_runs(zoo.AID(), dict(list(runs.items())[: 4 if options.quick else None]))
    return pd.DataFrame([{"method": "aid score", **aid.measure_rates(pd.concat(tables.values()))}])


def run_benchmark(options: Options, name: str) -> pd.DataFrame:
    read, mode = _BENCHMARKS[name]
    task = read(options.data / "benchmarks" / name, options.quick)
    return compare(task, judge(task, options.detector, [mode]), options.peers, options.seed)


def run_fleet(options: Options) -> pd.DataFrame:
    path = options.data / "plants" / f"{_FLEET_PLANT}_fleet.csv.zip"
    rows = scans.read_fleet(path)
    task = scans.make_fleet_task(rows, scorecard.read_plants(path.parent)[_FLEET_PLANT])
    return compare(task, {"scan": scans.scan_fleet(path, rows)}, options.peers, options.seed)


def run_turbine(options: Options) -> pd.DataFrame:
    faults = scorecard.read_plants(options.data / "plants")[_TURBINE_PLANT]["faults"]
    path = options.data / "exports" / "wind_turbine_T1.csv"
    findings = scans.scan_export(path, options.out / "turbine")
    return pd.DataFrame([{"method": "scan", **scans.measure_findings(findings, faults)}])


def run_part(options: Options, part: str) -> None:
    if part == "scorecard":
        run_scorecard(options, part)
    elif part == "aid":
        of_aid = dataclasses.replace(options, detector="aid", modes=["watch"], peers=[])
        run_scorecard(of_aid, "aid_scorecard")
    elif part in _BENCHMARKS:
        common.save_table(options.out, part, run_benchmark(options, part))
    else:
        measure = {"skab": run_skab, "fleet": run_fleet, "turbine": run_turbine}[part]
        common.save_table(options.out, part, measure(options))


def main() -> None:
    common.check_parts(FLAGS.parts, _PARTS)
    common.check_parts(FLAGS.modes or [""], _MODES, "mode")
    options = Options(
        data=Path(FLAGS.data),
        out=Path(FLAGS.out),
        detector=FLAGS.detector,
        modes=FLAGS.modes,
        plants=FLAGS.plants,
        peers=list(PEERS) if FLAGS.peers else [],
        seed=FLAGS.seed,
        quick=FLAGS.size == "quick",
    )
    warnings.simplefilter("ignore", zoo.InputWarning)
    # On tables this small, scikit-learn's threads mostly wait for each other.
    with threadpool_limits(1):
        for part in FLAGS.parts:
            run_part(options, part)


if __name__ == "__main__":
    flags.DEFINE_list("parts", list(_PARTS), "Which figures to measure.")
    flags.DEFINE_list("plants", [], "Names from plants.json, for the scorecard. Unset, all.")
    flags.DEFINE_list("modes", list(_MODES), "How the scorecard runs the detector.")
    flags.DEFINE_string("detector", "nbm", "The detector for `watch` and `score`.")
    flags.DEFINE_bool("peers", True, "Also measure scikit-learn's detectors.")
    common.run(main, "plants", "The folder with plants/, benchmarks/, exports/ and skab/.")
