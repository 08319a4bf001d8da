"""Echo state reservoirs and their ridge readout.

Only the recurrence runs in a scan. Input and readout products are taken for all steps at once.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int8, PRNGKeyArray, UInt32

_HIGHEST = jax.lax.Precision.HIGHEST
_WORD = 32
_SQUARINGS = 16


def signs(bits: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(bits, jnp.float32(1), jnp.float32(-1))


def pack(bits: Bool[Array, "*lead bits"]) -> UInt32[Array, "*lead words"]:
    """Bit i goes to place i % 32 of word i // 32."""
    words = bits.reshape(*bits.shape[:-1], -1, _WORD).astype(jnp.uint32)
    return (words << jnp.arange(_WORD, dtype=jnp.uint32)).sum(-1, dtype=jnp.uint32)


def binary_layer(
    weights: UInt32[Array, "words units"],
    state: Bool[Array, " units"] | None,
    inputs: Bool[Array, "steps inputs"],
    active: Bool[Array, " steps"],
) -> Bool[Array, "steps units"]:
    """x(t) = sign(W u(t) + x(t-1)), where True is +1, False is -1 and sign(0) is +1.

    W u is even, so the state before decides exactly where W u is 0. With `state` None there is no
    recurrence. With one, an inactive step leaves the state as it is.
    """
    words = pack(inputs)
    unlike = sum(
        jax.lax.population_count(words[:, i, None] ^ weights[i]) for i in range(len(weights))
    )
    drive = jnp.sign(inputs.shape[1] // 2 - jnp.int32(unlike)).astype(jnp.int8)
    if state is None:
        return drive >= 0

    def step(before: Array, now: Array) -> tuple[Array, Array]:
        after = jnp.where(now == 0, before, now)
        return after, after

    first = jnp.where(state, jnp.int8(1), jnp.int8(-1))
    return jax.lax.scan(step, first, jnp.where(active[:, None], drive, 0))[1] > 0


def tanh_layer(
    weights: Float[Array, "inputs units"],
    recurrence: Float[Array, "units units"] | None,
    state: Float[Array, " units"],
    inputs: Float[Array, "steps inputs"],
    active: Bool[Array, " steps"],
) -> Float[Array, "steps units"]:
    """x(t) = tanh(W u(t) + R x(t-1)). With a recurrence, an inactive step keeps the state."""
    drive = jnp.matmul(inputs, weights, precision=_HIGHEST)
    if recurrence is None:
        return jnp.tanh(drive)

    def step(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        after = jnp.tanh(now[0] + jnp.matmul(recurrence, before, precision=_HIGHEST))
        after = jnp.where(now[1], after, before)
        return after, after

    return jax.lax.scan(step, state, (drive, active))[1]


def spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """As the limit of |A^k|^(1/k), since TPUs have no general eigenvalue routine."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.linalg.norm(power)
        return jnp.matmul(power / norm, power / norm, precision=_HIGHEST), jnp.log(norm)

    logs = jax.lax.scan(square, matrix, length=_SQUARINGS)[1]
    return jnp.exp(jnp.sum(logs / 2.0 ** jnp.arange(_SQUARINGS)))


def random_recurrence(key: PRNGKeyArray, units: int, radius: float) -> Float[Array, "units units"]:
    matrix = jax.random.uniform(key, (units, units), jnp.float32, -1, 1)
    return matrix * (radius / spectral_radius(matrix))


def ridge_readout(
    states: Float[Array, "steps units"], targets: Float[Array, "steps outputs"], ridge: float
) -> Float[Array, "units outputs"]:
    """(X'X + ridge I)^-1 X'Y, in its dual form X'(XX' + ridge I)^-1 Y: one equation a step."""
    gram = jnp.matmul(states, states.T, precision=_HIGHEST)
    gram += ridge * jnp.eye(len(states), dtype=gram.dtype)
    shares = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(gram), targets)
    return jnp.matmul(states.T, shares, precision=_HIGHEST)


def to_int8(readout: Float[Array, "units outputs"]) -> Int8[Array, "units outputs"]:
    """Scaled so that the largest weight is ±127. Only signs are read out, so no scale is kept."""
    return jnp.round(readout * (127 / jnp.maximum(jnp.abs(readout).max(), 1e-12))).astype(jnp.int8)


def int8_readout(
    readout: Int8[Array, "units outputs"], states: Bool[Array, "steps units"]
) -> Int[Array, "steps outputs"]:
    """W x, exactly."""
    x = jnp.where(states, jnp.int8(1), jnp.int8(-1))
    return jnp.matmul(x, readout, preferred_element_type=jnp.int32)
