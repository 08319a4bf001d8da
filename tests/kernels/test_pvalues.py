import jax
import numpy as np
import pytest
from scipy import special, stats

from kernels import ltt, pvalues

ALPHAS = [1e-6, 1e-3, 0.01, 0.05, 0.1, 0.37, 0.5, 0.9, 0.999]


def cases(alpha):
    rng = np.random.default_rng(0)
    n = np.round(10 ** rng.uniform(0, 7, 20_000))
    k = np.round(n * alpha + rng.uniform(-12, 5, n.size) * np.sqrt(n * alpha * (1 - alpha) + 0.1))
    small_k, small_n = np.triu_indices(60)
    return np.r_[np.clip(k, 0, n), small_k, 0, 49_190], np.r_[n, small_n, 1e7, 1e6]


def evaluate(bound, total, n, alpha):
    return np.float64(
        jax.jit(jax.vmap(bound, (0, 0, None)))(np.float32(total), np.float32(n), alpha)
    )


@pytest.mark.parametrize("alpha", ALPHAS)
def test_binomial_is_close_to_scipy_and_never_below(alpha):
    k, n = cases(alpha)
    ours, exact = evaluate(pvalues.binomial, k, n, alpha), stats.binom.cdf(k, n, alpha)
    assert (ours >= exact).all()
    of_use = exact > 1e-9
    np.testing.assert_allclose(ours[of_use], exact[of_use], rtol=0.01 if alpha < 0.6 else 0.2)


@pytest.mark.parametrize("alpha", ALPHAS[:-2])
def test_hoeffding_bentkus_equals_its_formula(alpha):
    k, n = cases(alpha)
    total, n = np.float64(np.float32(np.maximum(k - 0.5, 0)))[n > 0], n[n > 0]
    risk = np.minimum(total / n, alpha)
    hoeffding = np.exp(-n * (special.kl_div(risk, alpha) + special.kl_div(1 - risk, 1 - alpha)))
    exact = np.minimum(hoeffding, np.e * stats.binom.cdf(np.ceil(total), n, alpha))
    ours = evaluate(pvalues.hoeffding_bentkus, total, n, alpha)
    assert (ours >= exact * (1 - 1e-8)).all()
    np.testing.assert_allclose(ours[exact > 1e-9], exact[exact > 1e-9], rtol=0.01)


def test_holm_steps_down_and_stops_at_the_first_failure():
    p = np.float32([0.04, 0.012, 1, 0.001, 0.03, 1])
    assert ltt.reject_by_holm(p, 4, 0.05).tolist() == [False, True, False, True, False, False]
