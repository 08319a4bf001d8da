import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import zoo
from zoo.detectors.glow.flow import Flow, Latents, list_latent_shapes

pytestmark = pytest.mark.usefixtures("quick_compiling")


@pytest.mark.parametrize("wavelets", [False, True])
def test_the_inverse_and_the_log_determinant_against_the_full_jacobian(wavelets):
    rng, flow = np.random.default_rng(0), Flow(2, 2, 4, wavelets)
    images, features = rng.standard_normal((2, 4, 8, 1), "f"), rng.standard_normal((2, 3), "f")
    variables = jax.jit(flow.init)(jax.random.key(0), images, features, (True, np.ones(2, bool)))
    variables["params"] = jax.tree.map(
        lambda leaf: leaf + 0.1 * rng.standard_normal(leaf.shape, "f"), variables["params"]
    )

    def flat(image):
        latents = flow.apply(variables, image.reshape(1, 4, 8, 1), features[:1])[0]
        return jnp.concatenate([latent.ravel() for latent in latents])

    @jax.jit
    def evaluate(images):
        latents, log_det = flow.apply(variables, images, features)
        back = flow.apply(variables, latents, features, method="inverse")
        return latents, log_det, back, jax.jacfwd(flat)(images[0].ravel())

    latents, log_det, back, jacobian = evaluate(images)
    assert [latent.shape[1:] for latent in latents] == list_latent_shapes(4, 8, 2)
    np.testing.assert_allclose(back, images, atol=2e-3)
    assert float(log_det[0]) == pytest.approx(np.linalg.slogdet(np.float64(jacobian))[1], abs=2e-3)
    expected = float(log_det[0]) + sum(norm.logpdf(latent[0]).sum() for latent in latents)
    assert float(Latents(latents, log_det).compute_log_density()[0]) == pytest.approx(
        expected, rel=1e-5
    )


def test_actnorm_is_set_once_by_the_first_batch_that_is_not_flat_and_never_on_load(tmp_path):
    detector, rng = zoo.Glow(context=0, blocks=1, flows=1, width=2), np.random.default_rng(0)
    model = zoo.api.start(detector, zoo.read(rng.normal(size=(8, 8, 8))))
    update, noise = jax.jit(detector.update), rng.standard_normal((8, 8, 8, 1), "f")

    def first(state):
        return state.train_state.statistics.network["flow"]["step_0_0"]["norm"]["first"]

    state, info = update(detector.paced(model.state, np.float32(0.5)), zoo.Frames(0 * noise))
    assert np.isfinite(info.loss) and not first(state).any()
    state, info = update(state, zoo.Frames(5 + 3 * noise))
    np.testing.assert_allclose(first(state).mean(1), [5, np.log(3)], atol=0.5)
    zoo.save(zoo.Model(detector, state, model.preprocessing), tmp_path)
    later = update(zoo.load(tmp_path).state, zoo.Frames(noise))[0]
    chex.assert_trees_all_equal(first(later), first(state))
