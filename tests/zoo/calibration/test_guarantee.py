"""Monte Carlo on N(0, 1) against N(shift, 1), where the true risk of any thresholds is known."""

import numpy as np
import pytest
from scipy.special import ndtr

import zoo

pytestmark = pytest.mark.filterwarnings("ignore::zoo.InputWarning")
DELTA, TRIALS = 0.1, 200
LOSSES = {"cost": lambda decision, label: 0.25 if decision == -1 else float(decision != label)}


def true_risks(cut, shift, faults, spread=1.0):
    fpr, fnr = ndtr(-cut.high / spread), ndtr((cut.low - shift) / spread)
    true, false, missed = (
        faults * ndtr((shift - cut.high) / spread),
        (1 - faults) * fpr,
        faults * fnr,
    )
    review = 1 - true - false - missed - (1 - faults) * ndtr(cut.low / spread)
    return {
        "fpr": fpr,
        "fnr": fnr,
        "fdr": false / (false + true + 1e-300),
        "f1": (false + missed) / (2 * true + false + missed + 1e-300),
        "cost": false + missed + 0.25 * review if cut.certified else 0,
    }


def draws(n, shift, faults):
    rng = np.random.default_rng(n)
    for _ in range(TRIALS):
        labels = rng.random(n) < faults
        yield rng.normal(shift * labels), labels


def broken(cut, risks, *truth):
    return any(true_risks(cut, *truth)[name] > limit for name, limit in risks.items())


@pytest.mark.parametrize("faults", [0.5, 0.1])
@pytest.mark.parametrize("n", [20, 200, 5000])
@pytest.mark.parametrize(
    "risks",
    [
        {"fpr": 0.15},
        {"fnr": 0.15},
        {"fdr": 0.2},
        {"f1": 0.2},
        {"cost": 0.16},
        {"fpr": 0.1, "fnr": 0.1},
        {"fnr": 0.2, "fdr": 0.2},
    ],
    ids="+".join,
)
def test_limits_are_broken_at_most_delta_of_the_time(risks, n, faults):
    losses = LOSSES if "cost" in risks else None
    cuts = [zoo.calibrate(*draw, risks, DELTA, losses=losses) for draw in draws(n, 2, faults)]
    rate = np.mean([broken(cut, risks, 2, faults) for cut in cuts])
    # An exact test spends all of delta, so allow for the Monte Carlo's own error.
    assert rate <= DELTA + 2.5 * np.sqrt(DELTA * (1 - DELTA) / TRIALS)
    assert n < 5000 or np.mean([cut.certified for cut in cuts]) > 0.5


def test_best_f1_breaks_the_limit_that_xltt_keeps_with_power():
    risks, labels, rng = {"fpr": 0.1, "fnr": 0.1}, np.arange(2000) % 2, np.random.default_rng(0)
    samples = [(rng.normal(1.5 * labels), labels) for _ in range(TRIALS)]
    ours = [zoo.calibrate(*sample, risks, DELTA) for sample in samples]
    published = [
        zoo.calibrate(*sample, risks, DELTA, correction="bonferroni", p_value="hoeffding_bentkus")
        for sample in samples
    ]
    best_f1 = [zoo.classic_threshold(*sample) for sample in samples]
    assert np.mean([broken(cut, risks, 1.5, 0.5) for cut in best_f1]) > 0.9
    assert np.mean([broken(cut, risks, 1.5, 0.5) for cut in published]) <= DELTA
    recalls = [np.mean([ndtr(1.5 - cut.high) for cut in cuts]) for cuts in (ours, published)]
    assert recalls[0] >= 0.5 and recalls[0] > recalls[1] > 0.3


@pytest.mark.parametrize("risks", [{"fpr": 0.1}, {"fdr": 0.4}, {"f1": 0.25}], ids="+".join)
def test_the_guarantee_holds_over_groups_of_dependent_rows(risks):
    rng, group, results = np.random.default_rng(0), np.repeat(np.arange(400), 20), []
    for _ in range(TRIALS):
        labels = (rng.random(400) < 0.5)[group]
        scores = 2 * labels + rng.normal(size=400)[group] + 0.1 * rng.normal(size=group.size)
        cuts = [zoo.calibrate(scores, labels, risks, DELTA, group=g) for g in (group, None)]
        results.append([cuts[0].certified, *(broken(c, risks, 2, 0.5, 1.01**0.5) for c in cuts)])
    certified, grouped, ungrouped = np.mean(results, axis=0)
    assert certified > 0.8 and grouped <= DELTA and grouped <= ungrouped
