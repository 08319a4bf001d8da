import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import zoo
from zoo.training.dataset import Dataset, split_labelled, split_normal
from zoo.training.sampling import Sampler


def test_two_percent_of_faults_fill_a_quarter_of_each_batch():
    labels = np.int8(np.arange(1000) % 50 == 0)
    sampler = Sampler(zoo.Plan(100, 64, fault_share=0.25), labels, seed=0)
    batches = np.array([sampler.draw(step) for step in range(25)])
    assert (labels[batches].sum(1) == 16).all() and set(batches.ravel()) == set(range(1000))


def test_a_batch_depends_on_the_seed_and_the_step_alone():
    first, second, other = (Sampler(zoo.Plan(9, 12, run=4), np.zeros(50), s) for s in (0, 0, 1))
    drawn = [first.draw(step) for step in range(30)]
    assert (second.draw(29) == drawn[29]).all() and (other.draw(29) != drawn[29]).any()
    assert (np.diff(drawn[0].reshape(3, 4)) % 50 == 1).all()


@given(st.integers(400, 900), st.integers(1, 4), st.integers(0, 99))
def test_no_group_straddles_a_split(count, views, seed):
    groups = np.random.default_rng(seed).permutation(count * views) // views
    dataset = Dataset(None, np.arange(count * views), np.int8(groups % 3 == 0), groups)
    for split in (split_labelled, split_normal):
        train, validation = split(dataset, seed)
        assert len(validation) and len(train) + len(validation) == len(dataset)
        assert not set(train.groups) & set(validation.groups)
