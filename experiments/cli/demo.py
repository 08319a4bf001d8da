"""Simulates a plant, trains and calibrates five detectors on it, and writes report.html."""

from absl import flags

from experiments.cli import shared
from experiments.process import compile_quickly
from zoo import files

ARGUMENT = ""


def define(values: flags.FlagValues) -> None:
    shared.define_out(values)
    shared.define_seed(values)


def run(values: flags.FlagValues) -> None:
    out = shared.folder_flag(values, "out")
    compile_quickly()
    from experiments.demo import findings, plant, report, runs  # takes seconds; --help need not

    shared.say("simulating a pump, a PV field, a solar receiver and a turbine joint")
    assets, done = plant.simulate(out / "data", values.seed), []
    for number, (name, job) in enumerate(runs.JOBS.items(), 1):
        asset = assets[job.asset]
        shared.say(f"[{number}/{len(runs.JOBS)}] {asset.title}: training and calibrating {name}")
        done.append(runs.run_job(name, asset, out / name, values.seed))
        shared.say(f"      {findings.tally(done[-1]).in_words()}")
    found = {run.name: findings.summary(run) for run in done}
    files.write_text(out / "findings.json", files.as_json(found))
    files.write_text(out / "report.html", report.render(done, values.seed))
    shared.say(f"open {out / 'report.html'}")
