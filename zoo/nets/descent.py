"""Gradient descent on a schedule, as every deep detector's `update` does it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

Scalar = Float[Array, ""]
Objective = Callable[[Any, PRNGKeyArray], tuple[Scalar, Any]]
"""From parameters and a key to the loss and the new running statistics."""


class TrainState(NamedTuple):
    """A network's weights, and all that the next step needs."""

    params: Any
    statistics: Any
    optimiser: Any
    seed: UInt32[Array, " 2"]
    step: Int[Array, ""]
    progress: Scalar  # through the schedule, from 0 to 1


class StepInfo(NamedTuple):
    """The diagnostics of one step. The loss is NaN if the step was refused."""

    loss: Scalar


def create_train_state(
    key: PRNGKeyArray, params: Any, statistics: Any, optimiser: optax.GradientTransformation
) -> TrainState:
    seed = jax.random.bits(key, (2,), jnp.uint32)
    train_state = TrainState(params, statistics, optimiser.init(params), seed, 0, 0.0)  # type: ignore[arg-type]
    # A weakly typed leaf would cause a second trace.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), train_state)


def muon(learning_rate: float, weight_decay: float) -> optax.GradientTransformation:
    """Orthogonalised momentum for convolutions of many channels, and AdamW for the rest."""

    def axes(kernel: Array) -> Any:
        is_matrix = kernel.ndim == 4 and min(kernel.shape[2:]) >= 8
        return optax.contrib.MuonDimensionNumbers((0, 1, 2), 3) if is_matrix else None

    return optax.contrib.muon(
        learning_rate,
        weight_decay=weight_decay,
        muon_weight_dimension_numbers=lambda params: jax.tree.map(axes, params),
        consistent_rms=0.2,
    )


def initialised(network: Any, key: PRNGKeyArray, *inputs: Any) -> Any:
    """`network.init`. XLA's own generator compiles in a fraction of the time that Threefry does."""
    fast = jax.random.wrap_key_data(jax.random.bits(key, (4,), jnp.uint32), impl="unsafe_rbg")
    return jax.jit(lambda key: network.init(key, *inputs))(fast)


def learning_rate_scale(progress: Scalar, warm_up: float = 0.0) -> Scalar:
    """The share of the learning rate: up a line during `warm_up`, and down half a cosine."""
    rise = jnp.clip((progress + 0.02 * warm_up) / warm_up, 0, 1) if warm_up else 1.0
    return rise * (1 + jnp.cos(jnp.pi * progress)) / 2


def train_step(
    train_state: TrainState,
    objective: Objective,
    optimiser: optax.GradientTransformation,
    rate: Scalar,
    steps: int,
    usable: Bool[Array, ""],
) -> tuple[TrainState, StepInfo]:
    """One step, with the optimiser's own learning rate times `rate`.

    A batch that is not `usable`, or gives a loss or a gradient that is not finite, changes nothing
    but the count of steps.
    """
    key = jax.random.wrap_key_data(train_state.seed, impl="threefry2x32")
    (loss, statistics), gradient = jax.value_and_grad(objective, has_aux=True)(
        train_state.params, jax.random.fold_in(key, train_state.step)
    )
    updates, moments = optimiser.update(gradient, train_state.optimiser, train_state.params)
    params = jax.tree.map(lambda old, update: old + rate * update, train_state.params, updates)
    finite = jnp.isfinite(loss + optax.tree.norm(gradient) + optax.tree.sum(statistics))
    kept = jax.tree.map(
        lambda new, old: jnp.where(finite & usable, new, old),
        (params, statistics, moments),
        train_state[:3],
    )
    progress = jnp.minimum(train_state.progress + 1 / steps, 1)
    info = StepInfo(jnp.where(finite, loss, jnp.nan))
    return TrainState(*kept, train_state.seed, train_state.step + 1, progress), info  # type: ignore[call-arg]


def masked_mean(values: Float[Array, " n"], mask: Bool[Array, " n"]) -> Scalar:
    """0 where nothing counts."""
    return jnp.where(mask, values, 0).sum() / jnp.maximum(mask.sum(), 1)
