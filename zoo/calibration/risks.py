"""Represents a risk as a table of losses, and turns it into a hypothesis for `kernels.ltt`."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from kernels.ltt import Hypothesis, RiskKind
from zoo.calibration.samples import Samples
from zoo.errors import InputError

Loss = Callable[[int, int], float]

_DECISIONS = (0, -1, 1)  # These are the columns of the tables, whose rows are the labels.
_BUILT_IN = {  # Each entry is a `Risk`'s `losses` and `counted`.
    "fpr": ([[0, 0, 1], [0, 0, 0]], [[1, 1, 1], [0, 0, 0]]),
    "fnr": ([[0, 0, 0], [1, 0, 0]], [[0, 0, 0], [1, 1, 1]]),
    "fdr": ([[0, 0, 1], [0, 0, 0]], [[0, 0, 1], [0, 0, 1]]),
    "f1": ([[0, 0, 1], [1, 0, 0]], [[0, 0, 1], [1, 0, 1]]),
}
_SAMPLES = {"fpr": "normal", "fnr": "anomalous", "fdr": "anomalous", "f1": "anomalous"}


class Risk(NamedTuple):
    """A mean loss that must stay within a limit.

    Both tables have a row for each label, and the columns normal, review and anomalous.

    Attributes:
      name: Such as "fpr".
      alpha: The limit on the mean loss.
      losses: The loss of each pair of label and decision, from 0 to 1.
      counted: 1 for the pairs over which the mean is taken, and 0 for the rest.
    """

    name: str
    alpha: float
    losses: Float64[np.ndarray, "2 3"]
    counted: Float64[np.ndarray, "2 3"]

    @property
    def monotone(self) -> bool:
        """Whether the risk depends on one threshold, and changes in one direction with it."""
        return self.name in ("fpr", "fnr")

    @property
    def is_ratio(self) -> bool:
        """Whether the thresholds decide which samples the mean is over."""
        return bool((self.counted != self.counted[:, :1]).any())

    def classify(self, grouped: bool, exact: bool) -> RiskKind:
        """Returns what the kernel needs to know of this risk at compile time."""
        tables = np.concatenate([self.losses, self.counted])
        uses_low, uses_high = (bool((tables[:, 1] != tables[:, i]).any()) for i in (0, 2))
        binary = exact and not grouped and bool(np.isin(self.losses, (0, 1)).all())
        return RiskKind(uses_low, uses_high, self.monotone, binary)


def check_fraction(name: str, value: object) -> float:
    """Returns `value` as a float, or raises an `InputError` unless it lies between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} is {value!r}: give a share between 0 and 1, such as 0.05")
    return float(value)


def make_risks(limits: Mapping[str, float], losses: Mapping[str, Loss]) -> list[Risk]:
    """Returns a `Risk` for each limit, from a built-in name or from one of the user's losses."""
    if not isinstance(limits, Mapping) or not limits:
        raise InputError('no risk is given: give one with its limit, as {"fpr": 0.05}')
    for name in losses:
        if name in _BUILT_IN or name not in limits:
            raise InputError(f"the loss {name!r} needs a name of its own, and a limit in risks")
    risks = []
    for name, limit in limits.items():
        alpha = check_fraction(f"the limit on {name}", limit)
        if name in losses:
            table = np.array([[losses[name](d, y) for d in _DECISIONS] for y in (0, 1)], float)
            if not ((table >= 0) & (table <= 1)).all():
                raise InputError(f"the loss {name!r} leaves [0, 1]: divide it by its largest value")
            risks.append(Risk(name, alpha, table, np.ones((2, 3))))
        elif name in _BUILT_IN:
            # With q the share of errors among TP, FP and FN, 1 - F1 = q / (2 - q).
            alpha = 2 * alpha / (1 + alpha) if name == "f1" else alpha
            risks.append(Risk(name, alpha, *np.array(_BUILT_IN[name], float)))
        else:
            raise InputError(f"there is no risk {name!r}: choose from {', '.join(_BUILT_IN)}")
    return risks


def count_sides(
    sorted_scores: tuple[np.ndarray, ...], cuts: np.ndarray
) -> Float64[np.ndarray, "2 2 cuts"]:
    """Counts each class's sorted scores at or below each cut, and above it."""
    below = [np.searchsorted(scores, cuts, side="right") for scores in sorted_scores]
    return np.array([(n, len(s) - n) for n, s in zip(below, sorted_scores, strict=True)], float)


def make_sample_hypothesis(risk: Risk, counts: Float64[np.ndarray, "2 2 cuts"]) -> Hypothesis:
    """Returns the hypothesis that `risk` exceeds its limit, with each sample as one draw."""
    return Hypothesis(*(np.float32(x) for x in (counts, risk.losses, risk.counted, risk.alpha, 0)))  # type: ignore[arg-type]


def make_group_hypothesis(
    risk: Risk, samples: Samples, cuts: Float64[np.ndarray, " cuts"]
) -> Hypothesis:
    """Returns that hypothesis with each group as one draw, whose loss is its samples' mean."""
    losses = risk.losses
    if risk.is_ratio:
        # E[loss] / E[counted] <= alpha exactly if this loss, also in [0, 1], has a mean <= alpha.
        losses = losses + risk.alpha * (1 - risk.counted)
    else:
        samples = samples.where(risk.counted[samples.faulty.astype(int), 0] > 0)
    assert samples.groups is not None
    sizes, bins = np.bincount(samples.groups), len(cuts) + 1
    places = np.searchsorted(cuts, samples.scores) + bins * samples.faulty
    weights = np.bincount(places, 1 / sizes[samples.groups], 2 * bins).reshape(2, bins)
    below, above = weights.cumsum(1)[:, :-1], weights[:, ::-1].cumsum(1)[:, -2::-1]
    parts = (np.stack([below, above], 1), losses, risk.counted, risk.alpha, (sizes > 0).sum())
    return Hypothesis(*(np.float32(part) for part in parts))  # type: ignore[arg-type]


def count_samples_needed(
    risk: Risk, samples: Samples, level: float, tested_share: float
) -> tuple[int, str]:
    """Works out why a risk could not be certified.

    Args:
      risk: The risk that failed.
      samples: The calibration set.
      level: The significance level of one test, after the correction.
      tested_share: The fraction of the samples that is tested.

    Returns:
      The fewest samples or groups that could certify the risk, and a clause that says so.
    """
    needed = math.ceil(math.log(level) / math.log1p(-risk.alpha) / tested_share)
    what = _SAMPLES.get(risk.name, "labelled")
    if what != "labelled":
        samples = samples.where(samples.faulty == (what != "normal"))
    have, unit = len(samples.scores), f"{what} samples"
    if samples.groups is not None:
        have, unit = len(np.unique(samples.groups)), f"groups with {unit}"
    words = f"{risk.name} needs at least {needed} {unit} even with no error, and has {have}"
    if have >= needed:
        words += ", enough only if few of them are misjudged"
    if infinite := int(np.isinf(samples.scores).sum()):
        words += f" (infinite scores: {infinite})"
    return needed, words
