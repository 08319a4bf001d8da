"""`zoo.calibrate` beside MAPIE: `python -m experiments.benchmarks.xltt`."""

import functools

import numpy as np
import pandas as pd

import zoo
from experiments import running
from experiments.benchmarks.measuring import first_and_best, seconds_and_peak_megabytes


def _scores(samples: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 2, samples)
    return 1 / (1 + np.exp(1.5 - rng.normal(3.0 * labels))), labels


def beside_mapie() -> dict[str, float]:
    """One limit on the false positive rate, 100,000 scores, the same 465 thresholds."""
    from mapie.risk_control import BinaryClassificationController

    (scores, labels), grid = _scores(100_000), np.linspace(0.01, 0.99, 465)

    def mapie() -> None:
        controller = BinaryClassificationController(
            lambda x: np.c_[1 - x, x], "fpr", 0.05, 0.9, list_predict_params=grid
        )
        controller.calibrate(scores[:, None], labels)

    first, ours = first_and_best(lambda: zoo.calibrate(scores, labels, {"fpr": 0.05}, grid=grid))
    theirs = first_and_best(mapie, repeats=2)[1]
    return {
        "mapie_s": theirs,
        "ours_s": ours,
        "rate_ratio": theirs / ours,
        "compile_s": first - ours,
    }


def large() -> None:
    """A risk that needs a p-value for each of 500,500 pairs."""
    grid = np.linspace(0.01, 0.99, 1000)
    work = functools.partial(zoo.calibrate, *_scores(1_000_000), {"f1": 0.05}, grid=grid)
    first, steady = first_and_best(work, repeats=3)
    running.show(
        "1 million scores by 500,500 pairs", pd.DataFrame([{"first_s": first, "steady_s": steady}])
    )


def main() -> None:
    running.show("beside MAPIE", pd.DataFrame([beside_mapie()]))
    peak = seconds_and_peak_megabytes("from experiments.benchmarks.xltt import large; large()")[1]
    print(f"peak memory of that process: {peak:.0f} MB")


if __name__ == "__main__":
    running.run(main)
