import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kernels import gaussian

marginalise = jax.jit(gaussian.marginalise, static_argnames="in_blocks")


def make_problem(seed):
    rng = np.random.default_rng(seed)
    covariance = np.cov(rng.normal(size=(5, 12)) + rng.normal(size=12))
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float32)
    return covariance, whitener, rng.normal(size=5).astype(np.float32)


def condition_by_schur(covariance, deviation, these, given):
    slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[np.ix_(given, these)]).T
    spread = covariance[np.ix_(these, these)] - slopes @ covariance[np.ix_(given, these)]
    return slopes @ deviation[given], spread


@given(st.integers(0, 10**6), st.sets(st.integers(0, 4), max_size=4))
def test_conditionals_equal_the_schur_complement_on_the_marginal(seed, dropped):
    covariance, whitener, deviation = make_problem(seed)
    missing, kept = np.isin(range(5), list(dropped)), sorted(set(range(5)) - dropped)
    factor, filled = marginalise(whitener, deviation, missing, jax.random.key(0), 0.0)
    found = gaussian.condition(factor, np.where(missing, 0, deviation))
    for signal in kept:
        others = [other for other in kept if other != signal]
        mean, variance = condition_by_schur(covariance, deviation, [signal], others)
        distance = deviation[others] @ np.linalg.solve(
            covariance[np.ix_(others, others)], deviation[others]
        )
        np.testing.assert_allclose(found.residual[signal], deviation[signal] - mean[0], atol=1e-4)
        np.testing.assert_allclose(found.variance[signal], variance[0, 0], rtol=1e-4)
        np.testing.assert_allclose(found.distance_of_others[signal], distance, atol=2e-3, rtol=1e-3)
    expected = condition_by_schur(covariance, deviation, sorted(dropped), kept)[0]
    np.testing.assert_allclose(filled[missing], expected, atol=1e-4)


def test_the_draws_follow_the_conditional_distribution():
    covariance, whitener, deviation = make_problem(0)
    missing, keys = np.array([1, 0, 1, 1, 0], bool), jax.random.split(jax.random.key(0), 20_000)
    draws = jax.vmap(lambda key: marginalise(whitener, deviation, missing, key, 1.0)[1])(keys)
    mean, spread = condition_by_schur(covariance, deviation, [0, 2, 3], [1, 4])
    np.testing.assert_allclose(draws[:, missing].mean(0), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(draws[:, missing].T), spread, atol=0.05)


def test_blocks_and_projections_marginalise_as_single_steps_do():
    rng = np.random.default_rng(0)
    covariance = np.cov(rng.normal(size=(24, 60)) + rng.normal(size=60))
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float32)
    deviation, key = rng.normal(size=24).astype(np.float32), jax.random.key(0)
    project_out = jax.jit(gaussian.project_out)
    for count in (0, 2, 3, 8, 23):  # a block has 3
        missing = rng.permutation(24) < count
        dropped, kept = np.flatnonzero(missing), np.flatnonzero(~missing)
        factor, filled = marginalise(whitener, deviation, missing, key, 0.0, in_blocks=True)
        precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
        for found in map(np.asarray, (factor, project_out(whitener, missing))):
            np.testing.assert_allclose(found[:, kept].T @ found[:, kept], precision, atol=1e-4)
            assert not found[:, dropped].any()
        expected = condition_by_schur(covariance, deviation, dropped, kept)[0]
        np.testing.assert_allclose(filled[missing], expected, atol=1e-4)
