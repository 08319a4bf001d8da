import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import zoo
from tests.plants import make_readings

TRAIN, TEST = make_readings(500), make_readings(60, seed=1)
TEST.iloc[-5:, 1] += 20
FAULTY = np.arange(60) >= 55


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_a_pipeline_finds_the_fault_with_scikit_learn_s_signs(output):
    pipeline = make_pipeline(StandardScaler().set_output(transform=output), zoo.Estimator())
    pipeline = pickle.loads(pickle.dumps(clone(pipeline).fit(TRAIN)))
    assert pipeline.predict(TEST).tolist() == np.where(FAULTY, -1, 1).tolist()
    assert ((pipeline.decision_function(TEST) < 0) == FAULTY).all()


def test_scores_are_those_of_the_library_and_durations_use_the_index():
    detector = zoo.AID(window="7d", grace=100)
    expected = zoo.score(zoo.fit(detector, TRAIN), TEST).score
    np.testing.assert_array_equal(zoo.Estimator(detector).fit(TRAIN).score_samples(TEST), -expected)


def test_rows_keep_their_order_whatever_their_times():
    assert zoo.Estimator().fit(TRAIN).predict(TEST[::-1])[:5].tolist() == [-1] * 5


def test_a_search_over_detectors_takes_the_better():
    def found(estimator, rows):
        return np.mean((estimator.predict(rows) == -1) == FAULTY)

    rows, split = np.vstack([TRAIN, TEST]), [(np.arange(500), np.arange(500, 560))]
    choices = {"detector": [zoo.AID(threshold=0.5), zoo.AID()]}
    search = GridSearchCV(zoo.Estimator(), choices, scoring=found, cv=split, refit=False)
    assert search.fit(rows).best_params_ == {"detector": zoo.AID()}


@pytest.mark.filterwarnings("ignore:.*are not learned")
def test_images_learn_from_their_normal_ones():
    images = np.random.default_rng(0).normal(50, 1, (200, 8, 8))
    labels = np.arange(200) % 10 == 0
    images[labels] -= 5
    estimator = zoo.Estimator(zoo.make_detector("frame_mean")).fit(images, labels.astype(int))
    outliers = estimator.predict(images) == -1
    assert outliers[labels].all() and outliers[~labels].mean() < 0.15


def test_mistakes_raise_what_scikit_learn_expects():
    with pytest.raises(NotFittedError):
        zoo.Estimator().predict(TEST)
    with pytest.raises(ValueError, match="expecting 3 features"):
        zoo.Estimator().fit(TRAIN.to_numpy()).predict(TEST.to_numpy()[:, :2])
