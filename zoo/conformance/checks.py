"""One check for each promise of the protocol. A check's name states the promise."""

import copy
import dataclasses
import tempfile

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from zoo import api, hooks, saving
from zoo.conformance.harness import SAMPLES, Harness
from zoo.data import batching
from zoo.detector import Batch, Detector, State
from zoo.inference.steps import select_step


def _assert_close(left: Array | np.ndarray, right: Array | np.ndarray) -> None:
    """Asserts that two results differ only by the order in which float32 was rounded."""
    np.testing.assert_allclose(left, right, rtol=2e-3, atol=2e-3 * np.abs(right).mean())


def _stack(*trees: PyTree) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def settings_are_frozen_and_hashable(harness: Harness) -> None:
    detector = harness.detector
    assert isinstance(detector, Detector) and isinstance(type(detector).paper(), type(detector))
    assert (
        dataclasses.is_dataclass(detector) and vars(type(detector))["__dataclass_params__"].frozen
    )
    assert {detector: "found"}.get(copy.copy(detector)) == "found"


def a_seed_repeats(harness: Harness) -> None:
    batch = harness.batch(harness.normal)
    init = jax.jit(harness.detector.init)
    first, second = (harness.update(init(jax.random.key(7), batch), batch)[0] for _ in range(2))
    chex.assert_trees_all_equal(first, second)


def state_keeps_its_structure(harness: Harness) -> None:
    batch = harness.batch(harness.normal)
    for state in (jax.eval_shape(harness.detector.init, jax.random.key(0), batch), harness.state):
        updated = jax.eval_shape(harness.detector.update, state, batch)[0]
        chex.assert_trees_all_equal_shapes_and_dtypes(state, updated)


def nothing_is_traced_twice(harness: Harness) -> None:
    traces: list[None] = []

    @jax.jit
    def step(state: State, batch: Batch) -> tuple[State, Array]:
        traces.append(None)
        return harness.update(state, batch)[0], harness.score(state, batch)

    state = harness.detector.init(jax.random.key(0), harness.batch(harness.normal))
    for data in (harness.normal, harness.faulty, harness.normal):
        step.trace(state, harness.batch(data))  # compiling it as well would prove nothing more
        state = harness.update(state, harness.batch(data))[0]
    assert len(traces) == 1, f"traced {len(traces)} times: is a leaf of the state weakly typed?"


def jit_equals_eager(harness: Harness) -> None:
    detector, batch = harness.detector, harness.batch(harness.normal)
    scores = detector.score(harness.state, batch)
    chex.assert_shape(scores, (SAMPLES,))
    chex.assert_tree_all_finite(scores)
    _assert_close(scores, harness.score(harness.state, batch))
    eager, jitted = (
        update(harness.state, batch)[0] for update in (detector.update, harness.update)
    )
    _assert_close(harness.score(eager, batch), harness.score(jitted, batch))


def vmap_equals_a_loop(harness: Harness) -> None:
    detector, batches = (
        harness.detector,
        [harness.batch(harness.normal), harness.batch(harness.faulty)],
    )
    states = [harness.state, harness.update(harness.state, batches[0])[0]]
    jax.eval_shape(jax.vmap(detector.init), jax.random.split(jax.random.key(0)), _stack(*batches))
    fleet = jax.jit(jax.vmap(detector.update))(_stack(*states), _stack(*batches))[0]
    scores = jax.jit(jax.vmap(detector.score))(fleet, _stack(*batches))
    for state, batch, together in zip(states, batches, scores, strict=True):
        _assert_close(together, harness.score(harness.update(state, batch)[0], batch))


def batch_size_does_not_matter(harness: Harness) -> None:
    state, batch, scores = harness.state, harness.batch(harness.faulty), []
    for part in batching.batches(batch, SAMPLES // 4):
        scores.append(harness.score(state, part))
        state = jax.jit(hooks.advance, static_argnums=0)(harness.detector, state, part)
    _assert_close(np.concatenate(scores), harness.score(harness.state, batch))


def padding_does_not_matter(harness: Harness) -> None:
    whole, real = harness.batch(harness.normal), np.arange(SAMPLES) < SAMPLES - 5
    zeros = batching.pad(batching.take(whole, real), SAMPLES)
    expected = harness.score(harness.update(harness.state, zeros)[0], whole)
    # A detector that skips NaN, but ignores `valid`, shows only with finite padding.
    for filler in (jnp.nan, 100 * jnp.abs(whole[0]).max()):
        samples = jnp.asarray(whole[0]).at[~real].set(filler)
        padded = type(whole)(samples, *whole[1:])._replace(valid=jnp.asarray(real))
        scores = harness.score(harness.state, padded)
        _assert_close(scores[real], harness.score(harness.state, whole)[real])
        _assert_close(harness.score(harness.update(harness.state, padded)[0], whole), expected)


def scores_are_causal(harness: Harness) -> None:
    batch, half = harness.batch(harness.normal), SAMPLES // 2
    samples = jnp.concatenate([batch[0][:half], harness.batch(harness.faulty)[0][half:]])
    changed = harness.score(harness.state, type(batch)(samples, *batch[1:]))
    _assert_close(changed[:half], harness.score(harness.state, batch)[:half])


def verdicts_have_the_same_scores(harness: Harness) -> None:
    """Thresholds are set on `score`, but results come from `judge` or `explain` if one exists."""
    batch = harness.batch(harness.faulty)
    verdict = jax.jit(select_step(harness.detector, learn=False))(harness.state, batch)[1]
    _assert_close(verdict.score, harness.score(harness.state, batch))


def a_saved_model_scores_the_same(harness: Harness) -> None:
    with tempfile.TemporaryDirectory() as folder:
        saving.save(harness.model, folder)
        loaded = saving.load(folder)
    assert loaded.detector == harness.detector
    assert api.score(loaded, harness.faulty).equals(api.score(harness.model, harness.faulty))


def a_fault_outscores_normal_data(harness: Harness) -> None:
    normal, faulty = (
        api.score(harness.model, data).score for data in (harness.normal, harness.faulty)
    )
    assert faulty.median() > normal.max(), f"{faulty.median()} is not above {normal.max()}"


def code_lowers_for_accelerators(harness: Harness) -> None:
    for method in (harness.update, harness.score):
        traced = method.trace(harness.state, harness.batch(harness.normal))
        for platform in ("cuda", "tpu"):
            code = traced.lower(lowering_platforms=(platform,)).as_text()
            assert "xf64>" not in code, "accelerators have no fast float64"


CHECKS = (
    settings_are_frozen_and_hashable,
    a_seed_repeats,
    state_keeps_its_structure,
    nothing_is_traced_twice,
    jit_equals_eager,
    vmap_equals_a_loop,
    batch_size_does_not_matter,
    padding_does_not_matter,
    scores_are_causal,
    verdicts_have_the_same_scores,
    a_saved_model_scores_the_same,
    a_fault_outscores_normal_data,
    code_lowers_for_accelerators,
)
