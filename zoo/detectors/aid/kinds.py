"""Allows for states (flags and set points) and for the sensors' resolution."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, UInt32

from kernels import gaussian, welford
from zoo.detector import SignalKind
from zoo.detectors.aid.row import Count, Flag, Matrix, Row, Scalar, Vector

_SETTLING_ROWS = 30  # the plant may take so long to follow a change of state
_STEADY_ROWS = 150  # a state that changes more often has transients that can be learned
_MIN_ROWS = 30  # the effect of a state's value is known after so many rows at it
_USUAL_SIGMAS = 2.0
_PROBE_ROWS = 32


class KindState(NamedTuple):
    """The recent changes of states, and the effect of rounding.

    Attributes:
      states: The latest reading of each signal.
      steady: The number of rows since it changed.
      settling: The number of rows left in which the plant may still follow a change of state.
      probes: The number of rows that `rounding` was estimated from.
      rounding: The variance that rounded readings add to each conditional residual.
    """

    states: Vector
    steady: Int[Array, " k"]
    settling: Count
    probes: UInt32[Array, ""]
    rounding: Vector


class Transient(NamedTuple):
    """The effect of the states on one row's verdict.

    Attributes:
      active: A state has just changed or has a new value, so a deviation proves nothing.
      new_state: The index of the state whose value has not been learned, or -1.
      variance: The factor on each signal's marginal variance, or None without kinds. A signal
        that follows a state is as far from its mean as that state is.
    """

    active: Flag
    new_state: Count
    variance: Scalar | None = None


def init(signals: int) -> KindState:
    """Returns the state before the first row."""
    zeros = jnp.zeros(signals, jnp.float32)
    return KindState(zeros, zeros.astype(jnp.int32), jnp.int32(0), jnp.uint32(0), zeros)


def track_states(old: KindState, row: Row, moments: welford.Moments) -> tuple[KindState, Transient]:
    """Follows the flags and set points through a row, and returns their effect on its verdict."""
    present, is_state = ~jnp.isnan(row.values), row.has_kind(SignalKind.STATE)
    has_moved = present & (row.values != old.states)
    has_stepped = (is_state & has_moved & (old.steady >= _STEADY_ROWS)).any()
    settling = jnp.where(has_stepped, _SETTLING_ROWS, jnp.maximum(old.settling - present.any(), 0))
    states = jnp.where(present, row.values, old.states)
    steady = jnp.where(has_moved, 0, jnp.minimum(old.steady + present, _STEADY_ROWS))
    # A value that n of the window's rows have holds about 1 / n of the sum of squares.
    shares = jnp.where(is_state & present, moments.centre(row.values) ** 2 / moments.squares, 0.0)
    share = jnp.minimum(shares.max(), 1 / _MIN_ROWS)
    widening = jnp.maximum(share * moments.degrees / _USUAL_SIGMAS**2, 1.0)
    is_new = (share >= 1 / _MIN_ROWS) & (widening > 1)
    new_state, variance = jnp.where(is_new, shares.argmax(), -1), jnp.where(is_new, 1.0, widening)
    transient = Transient(is_new | (settling > 0), new_state, variance)
    return old._replace(states=states, steady=steady, settling=settling), transient


def track_rounding(old: KindState, whitener: Matrix, steps: Vector, active: Flag) -> KindState:
    """Updates the estimate of how much rounding to `steps` moves each residual, if `active`.

    The exact sum costs O(k^3). This averages the squared residuals of one row of pseudo-random
    errors at a time (Hutchinson's estimator), at O(k^2).
    """
    probes, signals = old.probes + active, jnp.arange(steps.size, dtype=jnp.uint32)
    hashed = (probes * jnp.uint32(0x9E3779B1)) ^ (signals * jnp.uint32(0x85EBCA6B))
    hashed = (hashed ^ (hashed >> 15)) * jnp.uint32(0xC2B2AE35)
    errors = jnp.where(hashed >> 31 == 0, steps, -steps) / 12**0.5
    squares = jnp.minimum(gaussian.condition(whitener, errors).residual ** 2, 1e30)
    rate = active / jnp.clip(probes, 1, _PROBE_ROWS).astype(jnp.float32)
    rounding = old.rounding + rate * (squares - old.rounding)
    return old._replace(probes=probes, rounding=jnp.where(active, rounding, old.rounding))
