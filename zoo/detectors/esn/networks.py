"""Two reservoirs in a row and a readout of both, in bits or in floats."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8, PRNGKeyArray, UInt32

from kernels import reservoir

UNITS = 256  # of a reservoir; a block has as many pixels
LAYERS = 2
_SPECTRAL_RADIUS = 0.95

Blocks = Bool[Array, "steps 256"]


class BinaryNetwork(NamedTuple):
    """Weights of ±1, identity recurrence, sign, and an int8 readout. Feed-forward has no state."""

    weights: UInt32[Array, "2 8 256"]
    state: Bool[Array, "2 256"] | None
    readout: Int8[Array, "512 256"]

    @classmethod
    def random(cls, key: PRNGKeyArray, recurrent: bool) -> "BinaryNetwork":
        return cls(
            jax.random.bits(key, (LAYERS, UNITS // 32, UNITS), jnp.uint32),
            jnp.ones((LAYERS, UNITS), bool) if recurrent else None,
            jnp.zeros((LAYERS * UNITS, UNITS), jnp.int8),
        )

    def _run(self, blocks: Blocks, active: Array) -> tuple["BinaryNetwork", Bool[Array, "s 512"]]:
        layers = [blocks]
        for i, weights in enumerate(self.weights):
            before = None if self.state is None else self.state[i]
            layers.append(reservoir.binary_layer(weights, before, layers[-1], active))
        states = jnp.concatenate(layers[1:], 1)
        last = None if self.state is None else states[-1].reshape(LAYERS, UNITS)
        return self._replace(state=last), states

    def fit(self, blocks: Blocks, transient: int, ridge: float) -> "BinaryNetwork":
        network, states = self._run(blocks, jnp.ones(len(blocks), bool))
        pairs = reservoir.signs(states[transient:]), reservoir.signs(blocks[transient:])
        readout = reservoir.to_int8(reservoir.ridge_readout(*pairs, ridge))
        return network._replace(readout=readout)

    def reproduce(self, blocks: Blocks, active: Array) -> tuple["BinaryNetwork", Blocks]:
        network, states = self._run(blocks, active)
        return network, reservoir.int8_readout(self.readout, states) >= 0


class FloatNetwork(NamedTuple):
    """Dense uniform weights and tanh. Feed-forward has no recurrence."""

    weights: Float[Array, "2 256 256"]
    recurrence: Float[Array, "2 256 256"] | None
    state: Float[Array, "2 256"]
    readout: Float[Array, "512 256"]

    @classmethod
    def random(cls, key: PRNGKeyArray, recurrent: bool) -> "FloatNetwork":
        key, *keys = jax.random.split(key, 1 + LAYERS)
        recurrence = None
        if recurrent:
            draws = [reservoir.random_recurrence(one, UNITS, _SPECTRAL_RADIUS) for one in keys]
            recurrence = jnp.stack(draws)
        return cls(
            jax.random.uniform(key, (LAYERS, UNITS, UNITS), jnp.float32, -1, 1),
            recurrence,
            jnp.zeros((LAYERS, UNITS), jnp.float32),
            jnp.zeros((LAYERS * UNITS, UNITS), jnp.float32),
        )

    def _run(self, blocks: Blocks, active: Array) -> tuple["FloatNetwork", Float[Array, "s 512"]]:
        layers = [reservoir.signs(blocks)]
        for i, (weights, before) in enumerate(zip(self.weights, self.state, strict=True)):
            recurrence = None if self.recurrence is None else self.recurrence[i]
            layers.append(reservoir.tanh_layer(weights, recurrence, before, layers[-1], active))
        states = jnp.concatenate(layers[1:], 1)
        last = self.state if self.recurrence is None else states[-1].reshape(LAYERS, UNITS)
        return self._replace(state=last), states

    def fit(self, blocks: Blocks, transient: int, ridge: float) -> "FloatNetwork":
        network, states = self._run(blocks, jnp.ones(len(blocks), bool))
        targets = reservoir.signs(blocks[transient:])
        readout = reservoir.ridge_readout(states[transient:], targets, ridge)
        return network._replace(readout=readout)

    def reproduce(self, blocks: Blocks, active: Array) -> tuple["FloatNetwork", Blocks]:
        network, states = self._run(blocks, active)
        outputs = jnp.matmul(states, self.readout, precision="highest")
        return network, outputs >= 0
