"""The reservoirs of an echo state network, and their ridge readout.

Only the recurrence runs in a scan. The input and readout products are taken for all steps at once.
In binary arrays, True stands for +1 and False for -1.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int8, PRNGKeyArray, UInt32

_WORD_BITS = 32
_SQUARINGS = 16


def to_signs(bits: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns +1.0 for True and -1.0 for False."""
    return jnp.where(bits, jnp.float32(1), jnp.float32(-1))


def pack_bits(bits: Bool[Array, "*lead bits"]) -> UInt32[Array, "*lead words"]:
    """Packs the last axis into 32-bit words. Element i becomes bit i % 32 of word i // 32."""
    words = bits.reshape(*bits.shape[:-1], -1, _WORD_BITS).astype(jnp.uint32)
    return (words << jnp.arange(_WORD_BITS, dtype=jnp.uint32)).sum(-1, dtype=jnp.uint32)


def run_binary_layer(
    weights: UInt32[Array, "words units"],
    state: Bool[Array, " units"] | None,
    inputs: Bool[Array, "steps inputs"],
    active: Bool[Array, " steps"],
) -> Bool[Array, "steps units"]:
    """Runs a binary reservoir, and returns its state after each step.

        x(t) = sign(W u(t) + x(t-1)),  with sign(0) = +1

    W u is even, so the previous state matters exactly where W u is 0.

    Args:
      weights: W, with the weights of each unit packed by `pack_bits`.
      state: x before the first step. None leaves out the recurrence.
      inputs: u at each step.
      active: With a recurrence, the state stays as it is at steps where this is False.
    """
    words = pack_bits(inputs)
    mismatches = sum(
        jax.lax.population_count(words[:, i, None] ^ weights[i]) for i in range(len(weights))
    )
    drive = jnp.sign(inputs.shape[1] // 2 - jnp.int32(mismatches)).astype(jnp.int8)
    if state is None:
        return drive >= 0

    def step(previous: Array, drive: Array) -> tuple[Array, Array]:
        current = jnp.where(drive == 0, previous, drive)
        return current, current

    initial = jnp.where(state, jnp.int8(1), jnp.int8(-1))
    return jax.lax.scan(step, initial, jnp.where(active[:, None], drive, 0))[1] > 0


def run_tanh_layer(
    weights: Float[Array, "inputs units"],
    recurrence: Float[Array, "units units"] | None,
    state: Float[Array, " units"] | None,
    inputs: Float[Array, "steps inputs"],
    active: Bool[Array, " steps"],
) -> Float[Array, "steps units"]:
    """Runs a real-valued reservoir, and returns its state after each step.

        x(t) = tanh(W u(t) + R x(t-1))

    Args:
      weights: W, transposed.
      recurrence: R. None leaves out the recurrence.
      state: x before the first step. Only a recurrence needs it.
      inputs: u at each step.
      active: With a recurrence, the state stays as it is at steps where this is False.
    """
    drive = jnp.matmul(inputs, weights, precision="highest")
    if recurrence is None or state is None:
        return jnp.tanh(drive)

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        drive, is_active = row
        current = jnp.tanh(drive + jnp.matmul(recurrence, previous, precision="highest"))
        current = jnp.where(is_active, current, previous)
        return current, current

    return jax.lax.scan(step, state, (drive, active))[1]


def estimate_spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """Returns the largest absolute eigenvalue, as |A^k|^(1/k) for a large k (Gelfand's formula).

    TPUs have no routine for the eigenvalues of a general matrix.
    """

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.linalg.norm(power)
        return jnp.matmul(power / norm, power / norm, precision="highest"), jnp.log(norm)

    logs = jax.lax.scan(square, matrix, length=_SQUARINGS)[1]
    return jnp.exp(jnp.sum(logs / 2.0 ** jnp.arange(_SQUARINGS)))


def draw_recurrence(key: PRNGKeyArray, units: int, radius: float) -> Float[Array, "units units"]:
    """Returns a uniformly random matrix, scaled to the spectral radius `radius`."""
    matrix = jax.random.uniform(key, (units, units), jnp.float32, -1, 1)
    return matrix * (radius / estimate_spectral_radius(matrix))


def fit_readout(
    states: Float[Array, "steps units"], targets: Float[Array, "steps outputs"], ridge: float
) -> Float[Array, "units outputs"]:
    """Returns the ridge regression weights from `states` X to `targets` Y.

        W = (X'X + ridge I)^-1 X'Y = X'(XX' + ridge I)^-1 Y

    It solves the second, dual form, which has one equation a step and not one a unit.
    """
    gram = jnp.matmul(states, states.T, precision="highest")
    gram += ridge * jnp.eye(len(states), dtype=gram.dtype)
    dual = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(gram), targets)
    return jnp.matmul(states.T, dual, precision="highest")


def to_int8(readout: Float[Array, "units outputs"]) -> Int8[Array, "units outputs"]:
    """Quantises a readout so that its largest weight is ±127.

    Only the signs of its outputs are used, so the scale is not kept.
    """
    return jnp.round(readout * (127 / jnp.maximum(jnp.abs(readout).max(), 1e-12))).astype(jnp.int8)


def apply_int8_readout(
    readout: Int8[Array, "units outputs"], states: Bool[Array, "steps units"]
) -> Int[Array, "steps outputs"]:
    """Returns the product of binary states and a quantised readout, exactly, in 32 bits."""
    signs = jnp.where(states, jnp.int8(1), jnp.int8(-1))
    return jnp.matmul(signs, readout, preferred_element_type=jnp.int32)
