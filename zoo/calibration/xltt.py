"""Extended Learn then Test (xLTT): two thresholds whose risks are bounded with confidence."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from kernels import ltt
from zoo.calibration import grid as grids
from zoo.calibration import risks as risk_tests
from zoo.calibration.drift import Reference
from zoo.calibration.risks import Loss, Risk
from zoo.calibration.samples import Samples, check_samples, warn_if_dependent
from zoo.calibration.thresholds import Thresholds
from zoo.errors import InputError, warn
from zoo.utils import devices

_MONOTONE_CUTS = 252  # A fixed sequence needs no correction, so more cuts cost no power.
_CORRECTED_CUTS = 32
_MAX_CUTS = 4096


def calibrate(
    scores: ArrayLike,
    labels: ArrayLike | None = None,
    risks: Mapping[str, float] | None = None,
    delta: float = 0.1,
    *,
    group: ArrayLike | None = None,
    losses: Mapping[str, Loss] | None = None,
    correction: Literal["auto", "bonferroni"] = "auto",
    p_value: Literal["auto", "hoeffding_bentkus"] = "auto",
    grid: ArrayLike | None = None,
    seed: int = 0,
) -> Thresholds:
    """Finds thresholds that keep every risk within its limit, with probability 1 - `delta`.

    The method is xLTT, which extends Learn then Test to a pair of thresholds with a review band
    between them. For each pair low <= high of a grid, it tests the hypothesis that a risk R is
    above its limit alpha. With a correction for the number of tests, the pairs that pass satisfy

        P(R(low, high) <= alpha) >= 1 - delta,

    if the samples are independent and new samples are like them. Of those pairs, it returns the
    one with the least sum of false negative rate, false positive rate and review rate.

    The defaults are more powerful than the published procedure, which is
    `correction="bonferroni"` with `p_value="hoeffding_bentkus"`.

    Args:
      scores: A detector's scores, [samples], on samples that it has not learned. Higher is
        more anomalous.
      labels: 0 for normal and 1 for anomalous. None means that all samples are normal.
      risks: Limits by name: "fpr" (false positive rate), "fnr" (false negative rate), "fdr"
        (false discovery rate), "f1" (1 - F1), or a key of `losses`. The default is {"fpr": 0.05}.
      delta: The accepted probability that a limit is broken.
      group: Each sample's day or module, if samples within one are not independent.
      losses: Your own losses, as {name: loss(decision, label)}. Each lies in [0, 1], and is
        averaged over all samples.
      correction: "auto" tests "fpr" and "fnr" as a fixed sequence, and other risks by Holm's
        method.
      p_value: "auto" uses the exact binomial where it is valid, and else Hoeffding-Bentkus.
      grid: The number of candidate thresholds, or the candidates themselves, which must be
        chosen without a look at these scores.
      seed: The seed of the split that chooses the grid, for risks other than "fpr" and "fnr".

    Returns:
      The thresholds. If no pair passes, they are (-inf, +inf), which sends every sample to
      review, and a warning says how many samples are needed.

    Example:
      >>> import numpy as np, zoo
      >>> labels = np.arange(2000) % 2
      >>> scores = np.random.default_rng(0).normal(1.5 * labels)
      >>> cut = zoo.calibrate(scores, labels, risks={"fpr": 0.05, "fnr": 0.1}, delta=0.1)
      >>> cut.decide([-1.0, 1.0, 3.0]).tolist()
      [0, -1, 1]

    References:
      Estievenart, Patra and Ben Taieb (2025). Risk-Based Thresholding for Reliable Anomaly
      Detection in Concentrated Solar Power Plants.

      Angelopoulos and others (2021). Learn then Test.
    """
    limits = {"fpr": 0.05} if risks is None else risks
    chosen = risk_tests.make_risks(limits, losses or {})
    delta = risk_tests.check_fraction("delta", delta)
    if correction not in ("auto", "bonferroni"):
        raise InputError(f"there is no correction {correction!r}: choose auto or bonferroni")
    if p_value not in ("auto", "hoeffding_bentkus"):
        raise InputError(f"there is no p-value {p_value!r}: choose auto or hoeffding_bentkus")
    samples, bonferroni = check_samples(scores, labels, group), correction == "bonferroni"
    if group is None:
        warn_if_dependent(samples)

    sorted_scores, monotone = samples.sorted_by_class(), all(risk.monotone for risk in chosen)
    sequential, level = monotone and not bonferroni, delta / len(chosen)
    cuts, tested, size = _make_grid(samples, sorted_scores, grid, monotone, sequential, seed)
    if sequential and grid is None:
        cuts = grids.merge_cuts(
            cuts, *(grids.find_critical_cuts(sorted_scores, risk, level) for risk in chosen)
        )
    padded = np.pad(cuts, (0, 32 * math.ceil(max(size, len(cuts)) / 32) - len(cuts)), "edge")
    counts = risk_tests.count_sides(sorted_scores, padded)
    if group is None:
        tested_counts = (
            counts
            if tested is samples
            else risk_tests.count_sides(tested.sorted_by_class(), padded)
        )
        tests = tuple(risk_tests.make_sample_hypothesis(risk, tested_counts) for risk in chosen)
    else:
        tests = tuple(risk_tests.make_group_hypothesis(risk, tested, padded) for risk in chosen)
    kinds = tuple(risk.classify(group is not None, p_value == "auto") for risk in chosen)
    sharding = devices.make_row_sharding(devices.get_local_mesh())
    low_index, high_index, certified = ltt.find_best_pair(
        tests, kinds, np.float32(counts), len(cuts), delta, bonferroni, sharding
    )

    units = len(samples.scores) if samples.groups is None else int(samples.groups.max()) + 1
    undecided = Thresholds(
        -math.inf,
        math.inf,
        risks={name: float(limit) for name, limit in limits.items()},
        delta=delta,
        grouped=group is not None,
        reference=Reference.from_sorted(sorted_scores, units),
    )
    if not certified:
        pairs = size * (size + 1) // 2
        levels = [
            delta / pairs if bonferroni else level / _count_hypotheses(kind, size, pairs)
            for kind in kinds
        ]
        return _report_uncertified(chosen, levels, samples, tested is samples, undecided)
    low, high = float(cuts[int(low_index)]), float(cuts[int(high_index)])
    if monotone and grid is None and all(map(len, sorted_scores)):
        low, high = grids.centre_cut(low, sorted_scores), grids.centre_cut(high, sorted_scores)
    return dataclasses.replace(undecided, low=low, high=math.nextafter(high, math.inf))


def _make_grid(
    samples: Samples,
    sorted_scores: tuple,
    grid: ArrayLike | None,
    monotone: bool,
    sequential: bool,
    seed: int,
) -> tuple[np.ndarray, Samples, int]:
    """Returns the cuts, the samples to test them on, and the most cuts that there could be."""
    if grid is not None and np.ndim(grid):
        cuts = grids.merge_cuts(np.asarray(grid, np.float64).ravel())
        if not 0 < len(cuts) <= _MAX_CUTS or np.isnan(cuts).any():
            raise InputError(f"the grid is unusable: give 1 to {_MAX_CUTS} cuts, none NaN")
        return cuts, samples, len(cuts)
    size = (_MONOTONE_CUTS if sequential else _CORRECTED_CUTS) if grid is None else grid
    if not isinstance(size, int | np.integer) or not 2 <= size <= _MAX_CUTS:
        raise InputError(f"the grid is {grid!r}: give 2 to {_MAX_CUTS} cuts")
    size = int(size)
    if monotone:  # A grid from the tested scores is valid here: see docs/calibration.md.
        return grids.merge_cuts(grids.choose_cuts(sorted_scores, size)), samples, size
    for_grid = grids.draw_grid_split(samples, seed)
    cuts = grids.choose_cuts(samples.where(for_grid).sorted_by_class(), size)
    return grids.merge_cuts(cuts), samples.where(~for_grid), size


def _count_hypotheses(kind: ltt.RiskKind, cuts: int, pairs: int) -> int:
    return 1 if kind.monotone else pairs if kind.uses_low and kind.uses_high else cuts


def _report_uncertified(
    risks: list[Risk],
    levels: list[float],
    samples: Samples,
    all_tested: bool,
    undecided: Thresholds,
) -> Thresholds:
    share = 1 if all_tested else 1 - grids.GRID_SHARE
    needs = {
        risk.name: risk_tests.count_samples_needed(risk, samples, level, share)
        for risk, level in zip(risks, levels, strict=True)
    }
    note = (
        "No thresholds could be certified, so every sample goes to review: "
        f"{'; '.join(words for _, words in needs.values())}. Add samples, or loosen a limit."
    )
    warn(note)
    needed = {name: number for name, (number, _) in needs.items()}
    return dataclasses.replace(undecided, samples_needed=needed, note=note)
