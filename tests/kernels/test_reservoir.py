import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

from kernels import reservoir

run_binary_layer = jax.jit(reservoir.run_binary_layer)


@given(st.integers(0, 2**32), st.booleans())
def test_the_binary_layer_is_the_sign_of_the_sum(seed, recurrent):
    rng = np.random.default_rng(seed)
    weights, inputs, state = (rng.choice([-1, 1], shape) for shape in [(9, 32), (20, 32), 9])
    active = rng.random(20) < (0.8 if recurrent else 1)
    packed = np.packbits(weights > 0, axis=1, bitorder="little").view("<u4").T
    found = run_binary_layer(packed, state > 0 if recurrent else None, inputs > 0, active)
    for row, block, is_active in zip(np.asarray(found), inputs, active, strict=True):
        if is_active:
            state = np.where(weights @ block + recurrent * state >= 0, 1, -1)
        np.testing.assert_array_equal(row, state > 0)


def test_the_tanh_layer_follows_its_equation():
    rng = np.random.default_rng(0)
    weights, recurrence, inputs = (rng.normal(0, 0.3, s) for s in [(5, 7), (7, 7), (12, 5)])
    state, active = np.zeros(7), np.arange(12) != 4
    found = reservoir.run_tanh_layer(weights, recurrence, np.float32(state), inputs, active)
    for row, block, is_active in zip(np.asarray(found), inputs, active, strict=True):
        state = np.tanh(block @ weights + recurrence @ state) if is_active else state
        np.testing.assert_allclose(row, state, atol=1e-5)


def test_the_recurrence_has_the_asked_spectral_radius():
    matrix = jax.jit(reservoir.draw_recurrence, static_argnums=1)(jax.random.key(0), 256, 0.95)
    assert np.abs(np.linalg.eigvals(matrix)).max() == pytest.approx(0.95, abs=1e-3)


def test_the_dual_form_gives_the_primal_readout_also_for_repeated_blocks():
    rng = np.random.default_rng(0)
    states, targets = (rng.choice([-1.0, 1.0], (30, n))[np.arange(80) % 30] for n in (512, 16))
    primal = Ridge(1.0, fit_intercept=False, solver="svd").fit(states, targets).coef_.T
    found = jax.jit(reservoir.fit_readout)(states, targets, 1.0)
    np.testing.assert_allclose(found, primal, atol=1e-5)
    np.testing.assert_allclose(
        reservoir.to_int8(found), 127 * primal / np.abs(primal).max(), atol=0.55
    )


def test_the_int8_readout_does_not_overflow():
    outputs = reservoir.apply_int8_readout(np.full((512, 2), 127, np.int8), np.ones((1, 512), bool))
    assert outputs.tolist() == [[65024, 65024]]
