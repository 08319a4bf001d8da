"""Quality beside peers, on real data: `python -m experiments.benchmarks.quality --data=FOLDER`.

FOLDER is SKAB's, the infrared PV modules' (or their zip), or one with skab/ and pv_modules/.
river comes with the `benchmarks` extra. anomalib needs an environment of its own:

    python3.11 -m venv out/anomalib
    out/anomalib/bin/pip install -r experiments/benchmarks/anomalib-requirements.txt

Then give --anomalib=out/anomalib/bin/python. Its backbone is downloaded from Hugging Face.
"""

import importlib.util
import shutil
import sys
from pathlib import Path

import pandas as pd
from absl import flags

import zoo
from experiments import aid, common, supcon
from experiments.benchmarks import quality_pv, quality_skab

FLAGS = flags.FLAGS
DEFAULT_PARTS = ("skab", "pv", "supcon")
_PV_PARTS = ("pv", "supcon", "pv_search")


def _skip(what: str, why: str) -> None:
    print(f"{what} skipped: {why}", file=sys.stderr)


def _skab(folder: Path, out: Path, seed: int, quick: bool) -> None:
    runs = aid.read_skab_runs(folder)
    if quick:
        runs = dict(list(runs.items())[:2])
    tables = [quality_skab.run_aid(runs)]
    if importlib.util.find_spec("river"):
        from experiments.benchmarks import river_peers

        for peer in river_peers.PEERS:
            found, search = quality_skab.run_peer(peer, runs, seed, quick)
            tables.append(found)
            common.save_table(out, f"skab_search_{peer.name}", search)
    else:
        _skip("river's rows are", "install the `benchmarks` extra")
    table = quality_skab.average_seeds(pd.concat(tables))
    common.save_table(out, "skab_peers", table)
    with common.save_figure(out / "skab_peers.png", columns=2, sharey=True) as axes:
        whole = table[table.files == "all"][::-1]
        for axis, column in zip(axes, ("f1", "false_alarm_rate"), strict=True):
            bars = axis.barh(whole.method + ", " + whole["mode"], whole[column])
            axis.bar_label(bars, fmt="%.2f", padding=2)
            axis.set(xlabel=f"{column.replace('_', ' ')}, on all files", xlim=(0, 1.1))


def _modules(study: quality_pv.Study, out: Path, parts: list[str]) -> None:
    if not study.anomalib and {"pv", "pv_search"} & set(parts):
        _skip("anomalib's rows are", "--help says how to make the environment for --anomalib")
    if "pv_search" in parts:
        common.save_table(out, "pv_search", quality_pv.search(study))
    rows = quality_pv.run_unsupervised(study) if "pv" in parts else []
    if "supcon" in parts:
        rows.append(quality_pv.run_supervised(study))
    if not rows:
        return
    table = pd.DataFrame(rows)
    common.save_table(out, "pv_peers", table)
    with common.save_figure(out / "pv_peers.png", columns=2, sharey=True) as axes:
        labels = {"auroc": "AUROC on test.csv", "fit_s": "seconds of CPU to fit"}
        for axis, (column, label) in zip(axes, labels.items(), strict=True):
            axis.bar_label(
                axis.barh(table.method[::-1], table[column][::-1]), fmt="%.3g", padding=2
            )
            axis.set(xlabel=label, xmargin=0.1)


def run(parts: list[str]) -> None:
    """Runs the comparisons named in `parts`, with the other choices taken from the flags."""
    data, out, seed, quick = Path(FLAGS.data), Path(FLAGS.out), FLAGS.seed, FLAGS.size == "quick"
    anomalib, saved = FLAGS.anomalib, FLAGS.model
    common.check_parts(parts, ("skab", *_PV_PARTS))
    if anomalib and not shutil.which(anomalib):
        raise zoo.InputError(f"{anomalib} is no program: give --anomalib its environment's python")
    if saved and "supcon" in parts:
        zoo.load(saved)  # A wrong folder should not be found out after the other parts.
    skab, modules = common.find_skab(data), supcon.find_modules(data)
    if not skab and not modules:
        raise zoo.InputError(f"{data} holds neither SKAB's valve1/ nor the PV modules' train.csv")
    if "skab" in parts:
        if skab:
            _skab(skab, out, seed, quick)
        else:
            _skip("SKAB is", f"{data} has no valve1/")
    if set(_PV_PARTS) & set(parts):
        if modules:
            _modules(quality_pv.Study(modules, seed, quick, anomalib, saved), out, parts)
        else:
            _skip("The PV modules are", f"{data} has neither train.csv nor {supcon.ZIP}")


def define_flags() -> None:
    """Defines the flags of `run`, as flags of the main module so that --help lists them."""
    flags.DEFINE_string(
        "anomalib", None, "The python of an environment that has anomalib.", module_name=sys.argv[0]
    )
    flags.DEFINE_string(
        "model",
        None,
        "SupCon as fitted on train.csv, in place of a new fit.",
        module_name=sys.argv[0],
    )


if __name__ == "__main__":
    flags.DEFINE_list("parts", list(DEFAULT_PARTS), "pv_search adds the trials on calibration.csv.")
    define_flags()
    common.run(
        lambda: run(FLAGS.parts),
        "quality",
        "SKAB's folder, the infrared PV modules, or their parent.",
    )
