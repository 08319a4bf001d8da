"""Gradient descent on a schedule, as the `update` of every neural detector does it."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

Scalar = Float[Array, ""]
Objective = Callable[[optax.Params, PRNGKeyArray], tuple[Scalar, PyTree]]
"""A function from parameters and a random key to the loss and the new `TrainState.statistics`."""


class TrainState(NamedTuple):
    """A network's weights, and all else that the next gradient step needs.

    Attributes:
      params: The weights that gradient descent changes.
      statistics: What training measures without a gradient, such as batch norm's running means.
      optimiser: The optimiser's state.
      seed: The data of the key from which each step's random key is derived.
      step: The number of steps taken.
      progress: The position in the learning rate schedule, from 0 to 1.
    """

    params: PyTree
    statistics: PyTree
    optimiser: optax.OptState
    seed: UInt32[Array, " 2"]
    step: Int[Array, ""]
    progress: Scalar

    @property
    def key(self) -> PRNGKeyArray:
        """The random key that `seed` holds."""
        return jax.random.wrap_key_data(self.seed, impl="threefry2x32")


class StepInfo(NamedTuple):
    """The diagnostics of one gradient step.

    Attributes:
      loss: The batch's loss. NaN if the step was skipped because a value was not finite.
    """

    loss: Scalar


def create_train_state(
    key: PRNGKeyArray, params: PyTree, statistics: PyTree, optimiser: optax.GradientTransformation
) -> TrainState:
    """Returns the state before the first step. `key` seeds the randomness of all steps."""
    seed, step, progress = jax.random.bits(key, (2,), jnp.uint32), jnp.asarray(0), jnp.asarray(0.0)
    state = TrainState(params, statistics, optimiser.init(params), seed, step, progress)
    # A weakly typed leaf would become strongly typed in the first step, and cause a second trace.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def init_variables(network: nn.Module, key: PRNGKeyArray, *inputs: object) -> PyTree:
    """Returns `network.init(key, *inputs)`, compiled, with XLA's built-in random generator.

    That generator compiles in a fraction of the time that JAX's default, Threefry, takes.
    """
    rbg_key = jax.random.wrap_key_data(jax.random.bits(key, (4,), jnp.uint32), impl="unsafe_rbg")
    return jax.jit(lambda key: network.init(key, *inputs))(rbg_key)


def muon(learning_rate: float, weight_decay: float) -> optax.GradientTransformation:
    """Returns Muon for convolutions of 8 or more channels, with AdamW for all other weights."""

    def choose_axes(kernel: Array) -> optax.contrib.MuonDimensionNumbers | None:
        is_matrix = kernel.ndim == 4 and min(kernel.shape[2:]) >= 8
        return optax.contrib.MuonDimensionNumbers((0, 1, 2), 3) if is_matrix else None

    return optax.contrib.muon(
        learning_rate,
        weight_decay=weight_decay,
        muon_weight_dimension_numbers=lambda params: jax.tree.map(choose_axes, params),
        consistent_rms=0.2,
    )


def learning_rate_scale(progress: Scalar, warmup: float = 0.0) -> Scalar:
    """Returns cosine decay times linear warm-up, for `progress` in [0, 1].

    Args:
      progress: The position in the schedule.
      warmup: The share of the schedule over which the rate rises from 2% of its value.
    """
    decay = optax.cosine_decay_schedule(1.0, decay_steps=1)(progress)
    if not warmup:
        return decay
    return decay * optax.linear_schedule(0.02, 1.0, 0.98 * warmup)(progress)


def train_step(
    state: TrainState,
    objective: Objective,
    optimiser: optax.GradientTransformation,
    rate_scale: Scalar | float,
    total_steps: int,
    has_samples: Bool[Array, ""],
) -> tuple[TrainState, StepInfo]:
    """Takes one gradient step.

    A batch without samples, or with a loss, gradient or statistic that is not finite, changes only
    `step` and `progress`.

    Args:
      state: The state before the step.
      objective: The loss on this batch.
      optimiser: The optimiser that `state` was created with.
      rate_scale: A factor on the optimiser's learning rate.
      total_steps: The length of the schedule, by which `progress` advances.
      has_samples: Whether the batch has anything to learn from.

    Returns:
      The new state, and the loss.
    """
    (loss, statistics), gradient = jax.value_and_grad(objective, has_aux=True)(
        state.params, jax.random.fold_in(state.key, state.step)
    )
    updates, moments = optimiser.update(gradient, state.optimiser, state.params)
    params = jax.tree.map(lambda old, update: old + rate_scale * update, state.params, updates)
    is_finite = jnp.isfinite(loss + optax.tree.norm(gradient) + optax.tree.sum(statistics))
    stepped = state._replace(params=params, statistics=statistics, optimiser=moments)
    state = optax.tree.where(is_finite & has_samples, stepped, state)
    progress = jnp.minimum(state.progress + 1 / total_steps, 1)
    info = StepInfo(jnp.where(is_finite, loss, jnp.nan))
    return state._replace(step=state.step + 1, progress=progress), info


def masked_mean(values: Float[Array, " n"], mask: Bool[Array, " n"]) -> Scalar:
    """Returns the mean of the values where `mask` is True, or 0 if it is nowhere True."""
    return jnp.where(mask, values, 0).sum() / jnp.maximum(mask.sum(), 1)
