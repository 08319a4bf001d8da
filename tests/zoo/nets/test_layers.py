import chex
import flax.linen as nn
import jax
import numpy as np
import pytest

from zoo.nets.layers import batch_norm, gain_and_offset

pytestmark = pytest.mark.usefixtures("quick_compiling")


class Norm(nn.Module):
    @nn.compact
    def __call__(self, maps, valid, train, fold=False):
        if fold:
            gain, offset = gain_and_offset(maps.shape[-1], "norm")
            return maps * gain + offset
        return batch_norm(maps, valid, train, name="norm")


MAPS = np.random.default_rng(0).normal(300, 0.5, (4, 2, 3, 5)).astype("f")
VALID = np.array([True, False, True, True])


@jax.jit
def train(maps, valid):
    variables = Norm().init(jax.random.key(0), maps, valid, False)
    return Norm().apply(variables, maps, valid, True, mutable="batch_stats")


def test_batch_norm_measures_the_valid_samples_even_far_from_zero():
    outputs, changed = train(np.where(VALID[:, None, None, None], MAPS, -1e3), VALID)
    values = np.float64(MAPS[VALID])
    mean, variance = values.mean((0, 1, 2)), values.var((0, 1, 2))
    np.testing.assert_allclose(outputs[VALID], (values - mean) / np.sqrt(variance), atol=1e-3)
    running = changed["batch_stats"]["norm"]
    np.testing.assert_allclose(running["mean"], 0.1 * mean, rtol=1e-5)
    # The unbiased estimate would be greater by about 1e-3.
    np.testing.assert_allclose(running["var"], 0.9 + 0.1 * variance, atol=1e-5)


def test_batch_norm_stays_finite_on_a_batch_of_padding():
    chex.assert_tree_all_finite(train(0 * MAPS, np.zeros(4, bool)))


def test_gain_and_offset_are_batch_norm_at_inference():
    rng = np.random.default_rng(1)
    variables = Norm().init(jax.random.key(0), MAPS, VALID, False)
    variables = jax.tree.map(lambda leaf: np.float32(rng.uniform(0.5, 2, leaf.shape)), variables)
    folded, plain = (Norm().apply(variables, MAPS - 300, VALID, False, f) for f in (True, False))
    np.testing.assert_allclose(folded, plain, atol=1e-5)
