import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from kernels import neighbours
from kernels.neighbours import find_nearest, kmeans


@pytest.mark.parametrize(("rows", "k"), [(1, 1), (33, 33), (500, 7), (5001, 3), (13_000, 100)])
def test_the_nearest_are_those_of_scipy(rows, k):
    rng = np.random.default_rng(rows)
    queries, bank = rng.normal(size=(9, 6)), rng.normal(size=(rows, 6)).round(1)
    squared, found = find_nearest(queries, bank, k)
    exact = cdist(queries, bank, "sqeuclidean")
    np.testing.assert_allclose(squared, np.sort(exact)[:, :k], atol=1e-4)
    np.testing.assert_allclose(np.take_along_axis(exact, np.asarray(found), 1), squared, atol=1e-4)
    assert all(len(set(row)) == k for row in np.asarray(found))


def test_memory_does_not_grow_with_the_queries():
    def working_bytes(queries):
        shapes = [jax.ShapeDtypeStruct((n, 8), "float32") for n in (queries, 100_000)]
        return find_nearest.lower(*shapes, 10).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(20_000) < 12 * neighbours._MAX_PAIRS


def test_kmeans_ends_at_the_means_of_its_clusters():
    rng = np.random.default_rng(0)
    points = np.vstack([centre + 0.1 * rng.normal(size=(50, 2)) for centre in (0, 10)])
    centres, members = map(np.asarray, kmeans(jax.random.key(0), points, 2))
    np.testing.assert_allclose(np.sort(centres[:, 0]), [0, 10], atol=0.05)
    np.testing.assert_allclose(centres[members[0]], points[:50].mean(0), atol=1e-5)
