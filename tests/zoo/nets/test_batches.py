from hypothesis import given
from hypothesis import strategies as st

from zoo.nets.batches import subsample_evenly


@given(st.integers(0, 200), st.integers(3, 40), st.integers(1, 3))
def test_subsampling_takes_the_least_power_of_two_that_fits(count, max_size, size):
    candidates = (range(0, count, 2**power) for power in range(10))
    expected = next(kept for kept in candidates if len(kept) * size <= max_size)
    assert subsample_evenly(iter(range(count)), max_size, lambda _: size) == list(expected)
