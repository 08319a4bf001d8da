import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kernels import histogram, linalg, ridge


def make_rows(seed, rows, columns):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, 3)) @ rng.normal(size=(3, columns)) + rng.normal(
        size=(rows, columns)
    )


@pytest.mark.parametrize("size", [5, 51])
def test_the_inverse_is_numpys(size):
    matrix = np.cov(make_rows(0, 400, size).T)
    found = jax.jit(ridge.invert)(np.float32(matrix))
    np.testing.assert_allclose(found, np.linalg.inv(matrix), atol=2e-4)


@jax.jit
def regress_groups(gram, rows):
    precision = ridge.invert(gram)
    gradient = linalg.matmul(rows, precision)
    inverses = ridge.invert_groups(precision, groups=3, size=3, used=2)
    residual, part = ridge.leave_out(gradient[:, :9].reshape(-1, 3, 3)[..., :2], inverses)
    return residual, (gradient * rows).sum(1, keepdims=True) - part


@given(st.integers(0, 1000), st.floats(1e-3, 1))
def test_one_inverse_gives_each_groups_ridge_regression_and_leverage(seed, penalty):
    train, rows = np.split(make_rows(seed, 210, 10), [200])
    gram = train.T @ train / 200 + penalty * np.eye(10)
    residual, leverage = regress_groups(np.float32(gram), np.float32(rows))
    for group in range(3):
        others = np.delete(np.arange(10), [3 * group, 3 * group + 1])
        inverse = np.linalg.inv(gram[np.ix_(others, others)])
        predicted = rows[:, others] @ inverse @ gram[others, 3 * group]
        np.testing.assert_allclose(residual[:, group], rows[:, 3 * group] - predicted, atol=1e-3)
        wanted = np.einsum("ri,ij,rj->r", rows[:, others], inverse, rows[:, others])
        np.testing.assert_allclose(leverage[:, group], wanted, rtol=1e-3, atol=1e-3)


@given(st.integers(0, 1000))
def test_missing_values_get_their_conditional_mean(seed):
    train, rows = np.split(make_rows(seed, 206, 8), [200])
    covariance = np.cov(train.T)
    missing = np.random.default_rng(seed).random(rows.shape) < np.linspace(0, 1, 6)[:, None]
    holes = np.float32(np.where(missing, np.nan, rows))
    filled = jax.jit(ridge.impute)(np.float32(np.linalg.inv(covariance)), holes)
    for row, absent, found in zip(rows, missing, np.asarray(filled), strict=True):
        slopes = np.linalg.solve(
            covariance[np.ix_(~absent, ~absent)], covariance[np.ix_(~absent, absent)]
        )
        np.testing.assert_allclose(found[absent], row[~absent] @ slopes, atol=5e-3)
        np.testing.assert_array_equal(found[~absent], np.float32(row[~absent]))


@jax.jit
def compute_quantiles(values, weights, groups, share):
    return histogram.quantile(histogram.count(values, weights, groups, 2), share)


@given(st.integers(0, 1000), st.floats(0.2, 0.95))
def test_a_histograms_quantile_is_near_numpys(seed, share):
    rng = np.random.default_rng(seed)
    groups, weights = rng.integers(0, 2, (4000, 1)), rng.random((4000, 1))
    values = np.abs(rng.normal(size=(4000, 2))) * [0.01, 5] * (1 + groups)
    found = compute_quantiles(np.float32(values), np.float32(weights), groups, share)
    for cell, group in np.ndindex(2, 2):
        in_group = groups[:, 0] == group
        wanted = np.quantile(
            values[in_group, cell], share, weights=weights[in_group, 0], method="inverted_cdf"
        )
        assert found[cell, group] == pytest.approx(wanted, rel=0.1)
