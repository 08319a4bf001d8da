"""One function for each promise of the protocol. None knows a detector by name."""

import copy
import dataclasses
import tempfile
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from zoo import api, hooks, saving
from zoo.conformance.trial import SAMPLES, Trial
from zoo.data import batching
from zoo.detector import Detector


def _assert_close(left: Any, right: Any) -> None:
    """Equal but for the order in which float32 was rounded."""
    np.testing.assert_allclose(left, right, rtol=2e-3, atol=2e-3 * np.abs(right).mean())


def _stack(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def settings_are_frozen_and_hashable(trial: Trial) -> None:
    detector: Any = trial.detector
    assert isinstance(detector, Detector) and isinstance(type(detector).paper(), type(detector))
    assert (
        dataclasses.is_dataclass(detector) and vars(type(detector))["__dataclass_params__"].frozen
    )
    assert {detector: "found"}.get(copy.copy(detector)) == "found"


def a_seed_repeats(trial: Trial) -> None:
    batch = trial.batch(trial.normal)
    init = jax.jit(trial.detector.init)
    first, second = (trial.update(init(jax.random.key(7), batch), batch)[0] for _ in range(2))
    chex.assert_trees_all_equal(first, second)


def state_keeps_its_structure(trial: Trial) -> None:
    batch = trial.batch(trial.normal)
    for state in (jax.eval_shape(trial.detector.init, jax.random.key(0), batch), trial.state):
        updated = jax.eval_shape(trial.detector.update, state, batch)[0]
        chex.assert_trees_all_equal_shapes_and_dtypes(state, updated)


def nothing_is_traced_twice(trial: Trial) -> None:
    traces: list[None] = []

    @jax.jit
    def step(state: Any, batch: Any) -> tuple[Any, Any]:
        traces.append(None)
        return trial.update(state, batch)[0], trial.score(state, batch)

    state = trial.detector.init(jax.random.key(0), trial.batch(trial.normal))
    for data in (trial.normal, trial.faulty, trial.normal):
        step.trace(state, trial.batch(data))  # compiling it as well would prove nothing more
        state = trial.update(state, trial.batch(data))[0]
    assert len(traces) == 1, f"traced {len(traces)} times: is a leaf of the state weakly typed?"


def jit_equals_eager(trial: Trial) -> None:
    detector, batch = trial.detector, trial.batch(trial.normal)
    scores = detector.score(trial.state, batch)
    chex.assert_shape(scores, (SAMPLES,))
    chex.assert_tree_all_finite(scores)
    _assert_close(scores, trial.score(trial.state, batch))
    eager, jitted = (update(trial.state, batch)[0] for update in (detector.update, trial.update))
    _assert_close(trial.score(eager, batch), trial.score(jitted, batch))


def vmap_equals_a_loop(trial: Trial) -> None:
    detector, batches = trial.detector, [trial.batch(trial.normal), trial.batch(trial.faulty)]
    states = [trial.state, trial.update(trial.state, batches[0])[0]]
    jax.eval_shape(jax.vmap(detector.init), jax.random.split(jax.random.key(0)), _stack(*batches))
    fleet = jax.jit(jax.vmap(detector.update))(_stack(*states), _stack(*batches))[0]
    scores = jax.jit(jax.vmap(detector.score))(fleet, _stack(*batches))
    for state, batch, together in zip(states, batches, scores, strict=True):
        _assert_close(together, trial.score(trial.update(state, batch)[0], batch))


def batch_size_does_not_matter(trial: Trial) -> None:
    state, batch, scores = trial.state, trial.batch(trial.faulty), []
    for piece in batching.batches(batch, SAMPLES // 4):
        scores.append(trial.score(state, piece))
        state = jax.jit(hooks.advance, static_argnums=0)(trial.detector, state, piece)
    _assert_close(np.concatenate(scores), trial.score(trial.state, batch))


def padding_does_not_matter(trial: Trial) -> None:
    whole, real = trial.batch(trial.normal), np.arange(SAMPLES) < SAMPLES - 5
    zeros = batching.pad(batching.take(whole, real), SAMPLES)
    samples = np.array(whole[0])
    samples[~real] = np.nan
    rubbish = type(whole)(samples, *whole[1:])._replace(valid=real)
    _assert_close(trial.score(trial.state, rubbish)[real], trial.score(trial.state, whole)[real])
    learned = [trial.update(trial.state, batch)[0] for batch in (zeros, rubbish)]
    _assert_close(*(trial.score(state, whole) for state in learned))


def scores_are_causal(trial: Trial) -> None:
    batch, half = trial.batch(trial.normal), SAMPLES // 2
    samples = np.concatenate([batch[0][:half], trial.batch(trial.faulty)[0][half:]])
    changed = trial.score(trial.state, type(batch)(samples, *batch[1:]))
    _assert_close(changed[:half], trial.score(trial.state, batch)[:half])


def a_saved_model_scores_the_same(trial: Trial) -> None:
    with tempfile.TemporaryDirectory() as folder:
        saving.save(trial.model, folder)
        loaded = saving.load(folder)
    assert loaded.detector == trial.detector
    assert api.score(loaded, trial.faulty).equals(api.score(trial.model, trial.faulty))


def a_fault_outscores_normal_data(trial: Trial) -> None:
    normal, faulty = (api.score(trial.model, data).score for data in (trial.normal, trial.faulty))
    assert faulty.median() > normal.max(), f"{faulty.median()} is not above {normal.max()}"


def code_lowers_for_accelerators(trial: Trial) -> None:
    for method in (trial.update, trial.score):
        traced = method.trace(trial.state, trial.batch(trial.normal))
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
    a_saved_model_scores_the_same,
    a_fault_outscores_normal_data,
    code_lowers_for_accelerators,
)
