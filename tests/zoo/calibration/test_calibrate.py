import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from sklearn import metrics

import zoo
from tests.plants import make_readings


def sample(n=1000, shift=1.5, seed=0):
    labels = np.arange(n) % 2
    return np.random.default_rng(seed).normal(shift * labels), labels


@given(st.integers(0, 10**6), st.sampled_from(["fpr", "fnr", "fdr", "f1"]))
@pytest.mark.filterwarnings("ignore::zoo.InputWarning")
def test_bonferroni_equals_a_loop_over_pairs_and_samples(seed, risk):
    (scores, labels), grid = sample(600, 2, seed), np.linspace(-1, 3, 9)
    scores, passed = scores.round(1), {}
    for low, high in itertools.combinations_with_replacement(grid, 2):
        alarm, clear, faulty = scores > high, scores <= low, labels == 1
        true, false, missed = (
            (alarm & faulty).sum(),
            (alarm & ~faulty).sum(),
            (clear & faulty).sum(),
        )
        test = {
            "fpr": (false, 300, 0.1),
            "fnr": (missed, 300, 0.1),
            "fdr": (false, false + true, 0.1),
            "f1": (false + missed, false + missed + true, 0.2 / 1.1),
        }[risk]
        if stats.binom.cdf(*test) <= 0.1 / 45:
            passed[low, high] = (false + missed) / 300 + np.mean(~alarm & ~clear)
    cut = zoo.calibrate(scores, labels, {risk: 0.1}, grid=grid, correction="bonferroni")
    assert cut.certified == bool(passed)
    assert not passed or passed[cut.low, np.nextafter(cut.high, -np.inf)] == pytest.approx(
        min(passed.values())
    )


@pytest.mark.parametrize("n", [45, 100, 12_345])
def test_normal_samples_alone_give_the_exact_order_statistic(n):
    scores = np.random.default_rng(0).normal(size=n)
    errors = np.flatnonzero(stats.binom.cdf(np.arange(n), n, 0.05) <= 0.1)[-1]
    decisions = zoo.calibrate(scores, risks={"fpr": 0.05}).decide(scores)
    assert (decisions == 1).sum() == errors and -1 not in decisions


def test_too_few_samples_certify_nothing_and_say_how_many_would():
    with pytest.warns(zoo.InputWarning, match="at least 45 normal samples .* has 44"):
        cut = zoo.calibrate(*sample(88), {"fpr": 0.05})
    assert (cut.low, cut.high, cut.certified) == (-np.inf, np.inf, False)
    assert cut.decide([-np.inf, 0, np.inf, np.nan]).tolist() == [-1] * 4


@pytest.mark.parametrize("risks", [{"fpr": 0.05, "fnr": 0.05}, {"f1": 0.05}])
@pytest.mark.parametrize(
    ("normal", "faulty"),
    [(0, 1), (1, 1 + 1e-15), (1e300, 1e301), (-np.inf, np.inf), (3, np.inf), (-np.inf, 3)],
)
def test_separable_scores_are_all_decided(normal, faulty, risks):
    labels = np.arange(1000) % 2
    scores = np.where(labels, faulty, normal)
    np.testing.assert_array_equal(zoo.calibrate(scores, labels, risks).decide(scores), labels)


def test_equal_scores_are_never_split():
    labels = np.arange(400) % 2
    assert zoo.calibrate(np.ones(400)).decide([1, 1.0001, np.nan]).tolist() == [0, 1, -1]
    assert zoo.calibrate(np.ones(400), labels, {"fpr": 0.1, "fnr": 0.1}).decide(1.0) == -1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"scores": [1, np.nan]}, "NaN"),
        ({"scores": []}, "shape"),
        ({"labels": [0, 2]}, "label 1 is 2"),
        ({"labels": [0, 0.5]}, "label 1"),
        ({"labels": ["a", "b"]}, "numbers"),
        ({"labels": [0]}, "2 scores but 1 labels"),
        ({"group": ["a", None]}, "group 1"),
        ({"risks": {"fpr": 0}}, "fpr"),
        ({"risks": {"fpr": np.nan}}, "fpr"),
        ({"risks": {"tpr": 0.1}}, "no risk 'tpr'"),
        ({"risks": {}}, "no risk"),
        ({"risks": {"x": 0.1}, "losses": {"x": lambda d, y: 2}}, r"\[0, 1\]"),
        ({"delta": 1}, "delta"),
        ({"correction": "none"}, "correction"),
        ({"grid": 1}, "grid"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(zoo.InputError, match=cause):
        zoo.calibrate(**{"scores": [1, 2], "labels": [0, 1]} | arguments)


def test_dependent_rows_are_warned_of_unless_grouped():
    noise = np.random.default_rng(0).normal(size=5000)
    slow = signal.lfilter([1], [1, -0.9], noise)
    with pytest.warns(zoo.InputWarning, match="autocorrelated"):
        zoo.calibrate(slow)
    with warnings.catch_warnings(action="error"):
        zoo.calibrate(slow, group=np.arange(5000) // 50)
        labels = np.arange(5000) // 2500
        zoo.calibrate(noise + 3 * labels, labels)


def test_classic_thresholds_equal_scikit_learn():
    scores, labels = sample()
    precision, recall, cuts = metrics.precision_recall_curve(labels, scores)
    best = {"f1": precision * recall / (precision + recall), "gmean": precision * recall}
    for method, merit in best.items():
        assert zoo.classic_threshold(scores, labels, method).high == cuts[merit.argmax()]
    assert zoo.classic_threshold([1, 3, 50], [0, 0, 1], "zscore").low == 5


def test_drift_is_a_shift_and_not_fewer_faults():
    cut, (scores, labels) = zoo.calibrate(*sample(2000)), sample(4000, seed=1)
    assert not cut.drift(scores).drifted and not cut.drift(scores[labels == 0]).drifted
    assert all(cut.drift(other).drifted for other in (scores + 1, scores - 2, scores * 3))


@pytest.mark.filterwarnings("ignore::zoo.InputWarning")
@pytest.mark.parametrize("n", [10, 1000])
def test_thresholds_survive_saving(n, tmp_path):
    cut = zoo.calibrate(*sample(n))
    zoo.save(zoo.fit(zoo.AID(), make_readings(500)).with_thresholds(cut), tmp_path)
    assert zoo.load(tmp_path).thresholds == cut


def test_with_enough_samples_the_warning_names_what_else_is_in_the_way():
    scores = np.random.default_rng(0).normal(size=300)
    scores[::10] = np.inf
    with pytest.warns(zoo.InputWarning, match="has 300, enough only if .*infinite scores: 30"):
        assert zoo.calibrate(scores).high == np.inf
    with pytest.warns(zoo.InputWarning, match=r"has 9\. Add samples"):
        zoo.calibrate(scores[1:10])


@pytest.mark.parametrize("seed", range(3))
def test_two_risks_get_half_of_delta_each(seed):
    (scores, labels), grid = sample(2000, 1, seed), np.linspace(-1.5, 2.5, 800)
    false = (scores[labels == 0] > grid[:, None]).sum(1)
    missed = (scores[labels == 1] <= grid[:, None]).sum(1)
    cut = zoo.calibrate(scores, labels, {"fpr": 0.1, "fnr": 0.1}, delta=0.1, grid=grid)
    most = max(k for k in range(1000) if stats.binom.cdf(k, 1000, 0.1) <= 0.05)
    assert cut.certified and false[grid < cut.high][-1] <= most
    assert missed[grid == cut.low][0] <= most


@pytest.mark.filterwarnings("ignore::zoo.InputWarning")
def test_a_risk_that_is_not_monotone_pays_for_each_cut_that_it_tries():
    # 30 true alarms and no false one have the p-value 0.9 ** 30 = 0.04, at the first cut only.
    scores, labels = np.repeat([0.0, 2.0], 30), np.repeat([0, 1], 30)
    few, many = (
        zoo.calibrate(scores, labels, {"fdr": 0.1}, delta=0.1, grid=np.arange(1, 2 * cuts, 2))
        for cuts in (2, 3)
    )
    assert few.certified and not many.certified


@pytest.mark.filterwarnings("ignore::zoo.InputWarning")
def test_samples_that_chose_the_grid_are_not_tested():
    def calibrate(each):
        scores, labels = np.repeat([0.0, 2.0], each), np.repeat([0, 1], each)
        return zoo.calibrate(scores, labels, {"fdr": 0.1}, delta=0.1)

    # Two cuts need 29 true alarms, and a fifth of the samples is spent on the grid.
    assert not calibrate(30).certified and calibrate(45).certified
