import jax
import numpy as np
import pytest

from kernels.ltt import list_ordered_pairs


@pytest.mark.parametrize("size", [1, 33, 4096])
def test_pairs_are_those_of_numpy_up_to_the_largest_grid(size):
    found = jax.jit(list_ordered_pairs, static_argnums=0)(size)
    assert np.array_equal(found, np.triu_indices(size))
