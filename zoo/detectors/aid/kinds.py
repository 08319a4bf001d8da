"""What the kind and the resolution of a signal mean for its verdict."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from kernels import gaussian, welford
from zoo.detector import SignalKind, Signals

_SETTLING_ROWS = 30  # after a state has changed
_STEADY_ROWS = 150  # a state that changes more often has transients that can be learned
_FEWEST_ROWS = 30  # at a state's value, before its effect is known
_USUAL_SIGMAS = 2.0
_PROBE_ROWS = 32


class Kinds(NamedTuple):
    """Masks of a row's signals."""

    angle: Bool[Array, " k"]
    state: Bool[Array, " k"]
    computed: Bool[Array, " k"]
    counter: Bool[Array, " k"]


class KindMemory(NamedTuple):
    """What earlier rows leave to the next one."""

    states: Float[Array, " k"]  # the last readings
    steady: Int[Array, " k"]  # rows since they changed
    settling: Int[Array, ""]  # rows left in which the plant may still follow a state's change
    probes: UInt32[Array, ""]
    rounding: Float[Array, " k"]  # the variance that rounded readings add to each residual


class Upset(NamedTuple):
    """Whether a state is new or has just changed, so that a deviation proves nothing."""

    unsettled: Bool[Array, ""]
    new_state: Int[Array, ""]  # the signal whose value has not been learned, or -1


def blank_memory(signals: int) -> KindMemory:
    """Returns the memory before the first row."""
    zeros = jnp.zeros(signals, jnp.float32)
    return KindMemory(zeros, zeros.astype(jnp.int32), jnp.int32(0), jnp.uint32(0), zeros)


def kinds_of(row: Signals) -> Kinds:
    """Returns the masks of one row. Without `row.kinds` all signals are analog."""
    kinds = jnp.zeros(row.values.shape, jnp.int32) if row.kinds is None else row.kinds
    order = SignalKind.ANGLE, SignalKind.STATE, SignalKind.COMPUTED, SignalKind.COUNTER
    return Kinds(*(kinds == kind.value for kind in order))


def track_states(
    memory: KindMemory, row: Signals, state: Bool[Array, " k"], moments: welford.Moments
) -> tuple[KindMemory, Upset, Float[Array, ""]]:
    """Follows the flags and set points of one row.

    Returns:
      The next memory; whether a state has upset the plant; and the factor on the variance of each
      signal by itself, since a signal that follows a state is as far from its mean as that state.
    """
    read = ~jnp.isnan(row.values)
    moved = read & (row.values != memory.states)
    stepped = (state & moved & (memory.steady >= _STEADY_ROWS)).any()
    settling = jnp.where(stepped, _SETTLING_ROWS, jnp.maximum(memory.settling - read.any(), 0))
    memory = memory._replace(
        states=jnp.where(read, row.values, memory.states),
        steady=jnp.where(moved, 0, jnp.minimum(memory.steady + read, _STEADY_ROWS)),
        settling=settling,
    )
    # A value that n of the window's rows have holds about 1 / n of the sum of squares.
    shares = jnp.where(state & read, moments.deviation(row.values) ** 2 / moments.squares, 0.0)
    share = jnp.minimum(shares.max(), 1 / _FEWEST_ROWS)
    widening = jnp.maximum(share * moments.degrees / _USUAL_SIGMAS**2, 1.0)
    is_new = (share >= 1 / _FEWEST_ROWS) & (widening > 1)
    upset = Upset(is_new | (settling > 0), jnp.where(is_new, shares.argmax(), -1))
    return memory, upset, jnp.where(is_new, 1.0, widening)


def track_rounding(
    memory: KindMemory,
    whitener: Float[Array, "k k"],
    steps: Float[Array, " k"],
    live: Bool[Array, ""],
) -> KindMemory:
    """Estimates how much rounding to `steps` moves each residual.

    The exact sum costs O(k^3). This averages the residuals of one row of random errors at a time
    (Hutchinson's estimator), at O(k^2).
    """
    probes = memory.probes + live
    mixed = (probes * jnp.uint32(0x9E3779B1)) ^ (
        jnp.arange(steps.size, dtype=jnp.uint32) * jnp.uint32(0x85EBCA6B)
    )
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0xC2B2AE35)
    errors = jnp.where(mixed >> 31 == 0, steps, -steps) / 12**0.5
    squares = jnp.minimum(gaussian.conditionals(whitener, errors).residual ** 2, 1e30)
    rate = live / jnp.clip(probes, 1, _PROBE_ROWS).astype(jnp.float32)
    rounding = memory.rounding + rate * (squares - memory.rounding)
    return memory._replace(probes=probes, rounding=jnp.where(live, rounding, memory.rounding))
