"""Simulates a plant, trains and calibrates five detectors on it, and writes report.html."""

from absl import flags

from zoo.cli import common_flags
from zoo.cli.console import print_status
from zoo.utils import files

ARGUMENT = ""


def define(values: flags.FlagValues) -> None:
    common_flags.define_out(values)
    common_flags.define_seed(values)


def run(values: flags.FlagValues) -> None:
    out = common_flags.require_folder(values, "out")
    from zoo.cli.demo import evaluation, plant, report, runs

    print_status("simulating a pump, a PV field, a solar receiver and a turbine joint")
    assets, done = plant.simulate(out / "data", values.seed), []
    print_status("training and calibrating five detectors, which takes a few minutes")
    for ended in runs.run_all(assets, out, values.seed):
        done.append(ended)
        words = evaluation.tally(ended).in_words()
        print_status(f"[{len(done)}/{len(runs.JOBS)}] {ended.asset.title}: {ended.name} {words}")
    done.sort(key=lambda run: list(runs.JOBS).index(run.name))
    found = {run.name: evaluation.summary(run) for run in done}
    files.write_text(out / "findings.json", files.to_json(found))
    files.write_text(out / "report.html", report.render(done, values.seed))
    print_status(f"open {out / 'report.html'}")
