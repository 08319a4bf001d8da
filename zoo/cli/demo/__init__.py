"""Simulates a plant, trains and calibrates five detectors on it, and writes report.html."""

# The docstring is this verb's line in `zoo --help`. The modules run in this order: `plant` writes
# the data, `runs` trains and scores, `evaluation` compares the alarms with the planted faults,
# `cards` illustrates each alarm, and `report` renders the page.

from absl import flags

from zoo.cli import common_flags
from zoo.cli.console import print_status
from zoo.utils import files

ARGUMENT = ""


def define(values: flags.FlagValues) -> None:
    """Defines the flags of `zoo demo`."""
    common_flags.define_out(values)
    common_flags.define_seed(values)


def run(values: flags.FlagValues) -> None:
    """Runs the demo, and writes its data, models, findings.json and report.html to `--out`."""
    out = common_flags.require_folder(values, "out")
    # These take seconds to import, which `--help` need not wait for.
    from zoo.cli.demo import evaluation, plant, report, runs

    print_status("simulating a pump, a PV field, a solar receiver and a turbine joint")
    assets, done = plant.simulate(out / "data", values.seed), {}
    print_status("training and calibrating five detectors, which takes a few minutes")
    for ended in runs.run_all(assets, out, values.seed):
        done[ended.name], result = ended, evaluation.evaluate(ended).describe()
        print_status(f"[{len(done)}/{len(runs.JOBS)}] {ended.asset.title}: {ended.name} {result}")
    findings = {name: evaluation.summarise(done[name]) for name in runs.JOBS}
    files.write_text(out / "findings.json", files.to_json(findings))
    files.write_text(out / "report.html", report.render([done[n] for n in runs.JOBS], values.seed))
    print_status(f"open {out / 'report.html'}")
