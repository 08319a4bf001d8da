"""The paper's Table 10 on simulated scenes: `python -m experiments.leak`.

Rates are percentages of each class. A normal frame that is not called normal is a false alarm,
and a leak that is not called anomalous is a miss.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from absl import flags

import zoo
from experiments import common
from zoo import api, registry
from zoo.data.modality import Data
from zoo.detectors.esn import ESN
from zoo.export import emulator
from zoo.simulate.leak import simulate_footage

FLAGS = flags.FLAGS
NOISES = (0.0, 0.0001, 0.001, 0.01, 0.1)
_SCENES = {"quick": 1, "full": 10}
_LEARNING, _NORMAL, _LEAKING = 105, 100, 50
_SMALL_LEAK = 64  # pixels
_GAMMAS = np.geomspace(0.2, 20, 200)


def make_default_detectors() -> dict[str, zoo.Detector]:
    return {
        "ESN()": ESN(),
        "ESN(), wrong pixels alone": ESN(least_wrong=5, least_shaded=None),
        "majority_residual": zoo.make_detector("majority_residual"),
        "ESN.paper()": ESN.paper(),
        "residual": zoo.make_detector("residual"),
    }


def make_paper_detectors(size: str) -> dict[str, zoo.Detector]:
    """Returns the paper's variants with gamma 1, so that a score is the gamma that passes it."""
    detectors: dict[str, zoo.Detector] = {}
    choices = (False, True), (True, False), ("lexicographic", "random")
    for quantised, recurrent, order in itertools.product(*choices):
        if size == "full" or (recurrent and order == "lexicographic"):
            name = ("quantised" if quantised else "float") + ("" if recurrent else " feed-forward")
            detectors[f"{name}, {order}"] = ESN.paper(
                quantised=quantised, recurrent=recurrent, order=order, gamma=1.0
            )
    for name in ("residual", "majority_residual"):
        detectors[name] = zoo.make_detector(name, "paper", {"gamma": 1.0})
    return detectors


def _watch(
    detector: zoo.Detector, data: Data, seed: int, mask: np.ndarray | None = None
) -> pd.DataFrame:
    settings = registry.get_settings(detector) | {"mask": mask}
    model = api.start(type(detector)(**settings), data, seed=seed)
    # The zone is now in the state, so all masks of one size can share the compiled step.
    return zoo.watch(dataclasses.replace(model, detector=detector), data)[1]


def watch_scenes(
    detectors: dict[str, zoo.Detector],
    scenes: int,
    seed: int,
    binary: bool,
    masked: bool,
    noises: tuple[float, ...] = NOISES,
) -> pd.DataFrame:
    """Watches simulated scenes, and returns the scores of the frames after learning.

    Args:
      detectors: The detectors, by the name that the `detector` column shows.
      scenes: The number of cameras.
      seed: The seed of the scenes and the detectors.
      binary: Whether the frames are black and white, as in the paper.
      masked: Whether only the zone around the joint is watched.
      noises: The fractions of noisy pixels to try.
    """
    tables = []
    for noise, scene in itertools.product(noises, range(scenes)):
        footage = simulate_footage(seed, scene, _LEARNING + _NORMAL, _LEAKING, noise, binary)
        data, oil = zoo.read(footage.frames), footage.oil.sum((1, 2))
        for name, detector in detectors.items():
            table = _watch(detector, data, seed, footage.mask if masked else None)
            known = {"detector": name, "noise_%": 100 * noise, "oil": oil, "label": oil > 0}
            tables.append(table.assign(**known)[_LEARNING:])
    return pd.concat(tables)


def _measure_group(part: pd.DataFrame) -> dict[str, float]:
    normal, leaks = part[part.label == 0], part[part.label == 1]
    missed = leaks.decision != "anomalous"
    rates = {"FPR": 100 * (normal.decision != "normal").mean(), "FNR": 100 * missed.mean()}
    if "oil" in part:
        rates[f"FNR_to_{_SMALL_LEAK}_pixels"] = 100 * missed[leaks.oil <= _SMALL_LEAK].mean()
    return rates


def measure_rates(
    table: pd.DataFrame, by: tuple[str, ...] = ("detector", "noise_%")
) -> pd.DataFrame:
    """Returns the error rates of the detectors' own decisions, grouped `by` some columns."""
    groups = table.groupby(list(by))
    return pd.DataFrame(
        dict(zip(by, key, strict=True)) | _measure_group(part) for key, part in groups
    )


def measure_tuned_rates(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the error rates with gamma tuned on the test labels, as the paper does."""
    rows = []
    for (name, noise), part in table.groupby(["detector", "noise_%"]):
        alarms, leaks = part.score.to_numpy() >= _GAMMAS[:, None], part.label.to_numpy()
        fpr, fnr = 100 * alarms[:, ~leaks].mean(1), 100 * (~alarms[:, leaks]).mean(1)
        for goal, cost in {"FPR": fpr, "FNR": fnr, "FPR + FNR": fpr + fnr}.items():
            best = np.lexsort((fpr + fnr, cost))[0]
            found = {"gamma": _GAMMAS[best], "FPR": fpr[best], "FNR": fnr[best]}
            rows.append({"minimises": goal, "detector": name, "noise_%": noise} | found)
    return pd.DataFrame(rows).sort_values("minimises", kind="stable")


def run_on_manifest(path: Path, seed: int) -> pd.DataFrame:
    """Watches each site of a labelled manifest as a camera whose first frames are normal."""
    data = zoo.read(path)
    if not isinstance(data, zoo.ImageSet) or data.labels is None:
        raise zoo.InputError(f"{path} has no labelled frames: give a manifest with path and label")
    sites = np.full(len(data), "") if data.sites is None else data.sites
    tables = [
        _watch(detector, data[sites == site], seed).assign(detector=name, site=site)
        for site in pd.unique(sites)
        for name, detector in make_default_detectors().items()
    ]
    judged = pd.concat(tables).query("decision != 'learning'")
    if judged.empty:
        raise zoo.InputError(f"{path} ends while the detectors are still learning: add frames")
    return measure_rates(judged, ("site", "detector"))


def measure_microcontroller(seed: int, size: str) -> Iterator[dict[str, object]]:
    """Yields the bytes used on an emulated Cortex-M7, and how many scores equal JAX's."""
    footage = simulate_footage(seed, 0, _LEARNING + 5, 5, noise=0.01)
    for mask in (footage.mask, None) if size == "full" else (footage.mask,):
        model, table = zoo.watch(ESN(mask=mask), footage.frames)
        for task in ("judging", "learning"):
            if task == "judging":
                table_here, frames = zoo.score(model, footage.frames[-10:]), footage.frames[-10:]
            else:
                table_here, frames = table, footage.frames
            run = emulator.emulate(model, frames, learn=task == "learning")
            statistics = 12 * len(model.state.zone)
            yield {
                "task": task,
                "blocks": len(model.state.zone),
                "RAM_less_statistics": run.ram - statistics,
                "statistics": statistics,
                "of_which_stack": run.stack,
                "fixed_weights": run.sections["weights"],
                "code": run.sections["text"],
                "equal_scores": np.mean(run.scores[-10:] == table_here.score[-10:]),
            }


def draw(table: pd.DataFrame, path: Path) -> None:
    """Plots scores against the leak's size, at the highest noise level."""
    parts = table[table["noise_%"] == table["noise_%"].max()].groupby("detector", sort=False)
    with common.save_figure(path, columns=len(parts), sharey=True) as axes:
        for axis, (name, part) in zip(axes, parts, strict=True):
            axis.plot(part.oil, part.score, ".", markersize=2)
            axis.axhline(1, color="red", linestyle="--")
            axis.set(xlabel="pixels of oil (simulated)", yscale="symlog", ylim=(0, 60))
            axis.set_title(name, fontsize=10)
        axes[0].set_ylabel("score at 10% noise")


def main() -> None:
    out, seed, scenes = Path(FLAGS.out), FLAGS.seed, _SCENES[FLAGS.size]
    if FLAGS.data:
        common.save_table(out, "own_data", run_on_manifest(Path(FLAGS.data), seed))
        return
    print(f"All {scenes} scenes are simulated. Rates are percentages of each class.")
    table = watch_scenes(make_paper_detectors(FLAGS.size), scenes, seed, binary=True, masked=True)
    common.save_table(out, "simulated_table_10", measure_tuned_rates(table))
    for kind in ("binary", "grey"):
        table = watch_scenes(
            make_default_detectors(), scenes, seed, binary=kind == "binary", masked=False
        )
        common.save_table(out, f"simulated_{kind}_untuned", measure_rates(table))
        draw(table, out / f"simulated_{kind}_scores.png")
    if emulator.is_installed():
        common.save_table(
            out, "cortex_m7_bytes", pd.DataFrame(measure_microcontroller(seed, FLAGS.size))
        )
    else:
        print("\nFor sizes on a Cortex-M7, install gcc-arm-none-eabi and qemu-system-arm.")


if __name__ == "__main__":
    common.run(
        main, "leak", "A labelled manifest, in place of simulated ones.", data_required=False
    )
