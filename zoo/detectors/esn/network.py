"""The echo state network: two reservoirs in a row and a readout of both, in bits or in floats."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8, PRNGKeyArray, UInt32

from kernels import reservoir

UNITS = 256  # A reservoir has as many units as a block has pixels.
_LAYERS = 2
_SPECTRAL_RADIUS = 0.95

BlockSequence = Bool[Array, "steps 256"]


class Network(NamedTuple):
    """A quantised or a real-valued echo state network. `zoo.ESN` gives the equations.

    Attributes:
      weights: Each reservoir's input weights: ±1 packed into words, or real.
      recurrence: Each reservoir's R. None if it is quantised, where R = I, or feed-forward.
      state: Each reservoir's last state. None if it is quantised and feed-forward.
      readout: The weights from both states to a block's pixels.
    """

    weights: UInt32[Array, "2 8 256"] | Float[Array, "2 256 256"]
    recurrence: Float[Array, "2 256 256"] | None
    state: Bool[Array, "2 256"] | Float[Array, "2 256"] | None
    readout: Int8[Array, "512 256"] | Float[Array, "512 256"]

    @property
    def is_quantised(self) -> bool:
        """Whether the weights and states are bits."""
        return self.readout.dtype == jnp.int8

    def fit(self, blocks: BlockSequence, transient: int, ridge: float) -> "Network":
        """Returns the network with its readout fitted to reconstruct `blocks`.

        Args:
          blocks: The training sequence.
          transient: The number of first blocks that only drive the reservoirs.
          ridge: The regularisation.
        """
        network, states = self._run(blocks, jnp.ones(len(blocks), bool))
        states = reservoir.to_signs(states) if self.is_quantised else states
        targets = reservoir.to_signs(blocks)
        readout = reservoir.fit_readout(states[transient:], targets[transient:], ridge)
        return network._replace(
            readout=reservoir.to_int8(readout) if self.is_quantised else readout
        )

    def reconstruct(self, blocks: BlockSequence, active: Array) -> tuple["Network", BlockSequence]:
        """Returns the network after the `active` blocks, and the reconstruction of every block."""
        network, states = self._run(blocks, active)
        if self.is_quantised:
            return network, reservoir.apply_int8_readout(self.readout, states) >= 0
        return network, jnp.matmul(states, self.readout, precision="highest") >= 0

    def _run(self, blocks: BlockSequence, active: Array) -> tuple["Network", Array]:
        """Returns the network after the `active` blocks, and both states after each block."""
        layers = [blocks if self.is_quantised else reservoir.to_signs(blocks)]
        for i, weights in enumerate(self.weights):
            state, matrix = (None if x is None else x[i] for x in (self.state, self.recurrence))
            if self.is_quantised:
                layers.append(reservoir.run_binary_layer(weights, state, layers[-1], active))
            else:
                layers.append(reservoir.run_tanh_layer(weights, matrix, state, layers[-1], active))
        states = jnp.concatenate(layers[1:], 1)
        if (self.state if self.is_quantised else self.recurrence) is None:  # It is feed-forward.
            return self, states
        return self._replace(state=states[-1].reshape(_LAYERS, UNITS)), states


def draw_network(key: PRNGKeyArray, quantised: bool, recurrent: bool) -> Network:
    """Returns a network with random reservoirs, and a readout of zeros."""
    readout = jnp.zeros((_LAYERS * UNITS, UNITS), jnp.int8 if quantised else jnp.float32)
    if quantised:
        weights = jax.random.bits(key, (_LAYERS, UNITS // 32, UNITS), jnp.uint32)
        state = jnp.ones((_LAYERS, UNITS), bool) if recurrent else None
        return Network(weights, None, state, readout)
    key, *keys = jax.random.split(key, 1 + _LAYERS)
    weights = jax.random.uniform(key, (_LAYERS, UNITS, UNITS), jnp.float32, -1, 1)
    matrices = (reservoir.draw_recurrence(key, UNITS, _SPECTRAL_RADIUS) for key in keys)
    recurrence = jnp.stack(list(matrices)) if recurrent else None
    return Network(weights, recurrence, jnp.zeros((_LAYERS, UNITS), jnp.float32), readout)
