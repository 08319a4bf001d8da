"""The papers' losses and scores of ConvLSTM and Glow, on a scene that only its context predicts."""

import jax
import numpy as np
import pytest

import zoo

pytestmark = pytest.mark.usefixtures("quick_compiling")

NOISE, PIXELS = 0.1, 16
TINY = {"context": 1, "width": 2, "hidden": 4, "lasting_faults": False, "learning_rate": 0.01}
STEADY = np.random.default_rng(1).normal(0, NOISE, (32, 4, 4, 1)).astype("f")
STEADY[:16] += 1
STEADY[16:] -= 1


def draw_frames(rng):
    """Returns 32 noisy frames of +1 or -1, whose sign changes twice."""
    changes = np.isin(np.arange(32), rng.choice(np.arange(2, 32), 2, replace=False))
    levels = rng.choice([-1, 1]) * (-1) ** changes.cumsum()
    return np.float32(levels[:, None, None, None] + NOISE * rng.normal(size=(32, 4, 4, 1)))


def train_and_explain(detector):
    """Returns the last loss, and verdicts on `STEADY` and on its frames with signs alternating."""
    rng, update = np.random.default_rng(0), jax.jit(detector.update)
    state = detector.init(jax.random.key(0), zoo.Frames(STEADY))
    for _ in range(detector.steps):
        state, info = update(state, zoo.Frames(draw_frames(rng)))
    alternating = STEADY.reshape(2, 16, 4, 4, 1).swapaxes(0, 1).reshape(STEADY.shape)
    explain = jax.jit(detector.explain)
    return info.loss, *(explain(state, zoo.Frames(images))[1] for images in (STEADY, alternating))


def test_convlstm_learns_to_forecast_from_its_context_and_scores_the_squared_error():
    _, steady, alternating = train_and_explain(zoo.ConvLSTM(**TINY, error="plain", steps=300))
    squares = np.square(STEADY[..., 0] - steady.expected).sum((1, 2))
    np.testing.assert_allclose(steady.score, squares, rtol=1e-4)
    # Without the context the best forecast is 0, and its squared error is 1 a pixel.
    assert np.median(steady.score) < 0.2 * PIXELS and np.median(alternating.score) > 2 * PIXELS


def test_glow_learns_the_density_given_its_context_and_scores_its_negative_logarithm():
    flow = {"blocks": 1, "flows": 2, "coupling_width": 8, "centred": False}
    detector = zoo.Glow(**TINY, **flow, measure="likelihood", steps=600)
    loss, steady, alternating = train_and_explain(detector)
    entropy = np.log(2 * np.pi * np.e * NOISE**2) / 2  # No density does better, in nats a pixel.
    assert np.median(steady.score) / PIXELS == pytest.approx(entropy, abs=0.35)
    assert loss + np.log(detector.quantum) == pytest.approx(entropy, abs=0.35)
    assert np.median(alternating.score) > np.median(steady.score) + 2
