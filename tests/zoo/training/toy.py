"""A trainable detector that compiles at once: it learns the mean of its samples."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import optax

import zoo
from zoo.nets import descent

OPTIMISER = optax.adam(0.1)


@dataclasses.dataclass(frozen=True)
class Toy:
    steps: int = 200
    fault_share: float | None = None

    batch_type: ClassVar[type] = zoo.Signals
    traces: ClassVar[list] = []

    @classmethod
    def paper(cls):
        return cls()

    def init(self, key, example):
        return descent.create_train_state(
            key, jnp.full(example.values.shape[1], 3.0), {}, OPTIMISER
        )

    def plan(self):
        return zoo.Plan(self.steps, 32, fault_share=self.fault_share)

    def paced(self, state, progress):
        return state._replace(progress=progress)

    def update(self, state, batch):
        self.traces.append(batch.values.shape)

        def objective(mean, key):
            noise = 0.1 * jax.random.normal(key, mean.shape)
            errors = jnp.square(batch.values + noise - mean).sum(1)
            return descent.masked_mean(errors, batch.valid), {}

        rate = descent.learning_rate_scale(state.progress)
        return descent.train_step(state, objective, OPTIMISER, rate, self.steps, batch.valid.any())

    def score(self, state, batch):
        return jnp.square(batch.values - state.params).sum(1)
