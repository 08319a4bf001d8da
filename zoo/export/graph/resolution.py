"""The steps of readings that are rounder than those learned: `zoo.data.signals.resolution`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zoo.data.signals import resolution
from zoo.data.signals.profile import SignalProfile
from zoo.detector import SignalKind
from zoo.export.graph import exact
from zoo.export.graph.exact import Pair


class RoundingState(NamedTuple):
    """Each signal's current run of rounded readings, as on the host."""

    reading: Float[Array, " signals"]
    changes: Int[Array, " signals"]
    decimals: Int[Array, " signals"]


def start_rounding(signals: int) -> RoundingState:
    """Returns the state before the first row."""
    zeros = jnp.zeros(signals, jnp.int32)
    return RoundingState(jnp.full(signals, jnp.nan, jnp.float32), zeros, zeros)


def track_steps(
    profile: SignalProfile, state: RoundingState, values: Pair
) -> tuple[RoundingState, Float[Array, "n signals"]]:
    """Returns the next state, and the step of each reading."""
    tried = np.arange(max(profile.decimals.max(), 0) + 1)
    fits = exact.is_whole_when_scaled(jax.tree.map(lambda x: x[..., None], values), 10.0**tried)
    fits &= tried <= profile.decimals[:, None]
    rounded, needed = fits.any(-1), fits.argmax(-1).astype(jnp.int32)
    finer = ~rounded & (jnp.abs(values[0]) > 0)

    def step(state: RoundingState, row: tuple[Array, ...]) -> tuple[RoundingState, RoundingState]:
        reading, is_rounded, is_finer, decimals = row
        changes = jnp.where(is_finer, 0, state.changes + (is_rounded & (reading != state.reading)))
        most = jnp.maximum(state.decimals, decimals * (changes > resolution.RUN_BY_CHANCE))
        last = jnp.where(is_rounded, reading, state.reading)
        following = RoundingState(last, changes, jnp.where(is_finer, 0, most))
        return following, following

    state, runs = jax.lax.scan(step, state, (values[0], rounded, finer, needed))
    analog = profile.kinds == SignalKind.ANALOG.value
    most, is_whole_row = _rounded_rows(profile, needed, rounded & analog, finer & analog)
    is_believed = runs.changes >= resolution.RUN_TO_BELIEVE
    steps = jnp.take(np.float32(10.0**-tried), jnp.where(is_believed, runs.decimals, most))
    steps *= (is_believed | is_whole_row) & (profile.decimals >= 0)
    return state, jnp.maximum(profile.steps.astype(np.float32), steps)


def _rounded_rows(
    profile: SignalProfile,
    needed: Int[Array, "n signals"],
    rounded: Bool[Array, "n signals"],
    finer: Bool[Array, "n signals"],
) -> tuple[Int[Array, "n 1"], Bool[Array, "n 1"]]:
    """Returns the most decimals in each row, and whether the row is rounded as a whole."""
    most = (needed * rounded).max(axis=1, keepdims=True)
    digits = np.float32(-np.log10(np.maximum(profile.steps, 1e-30)))
    evidence = (jnp.clip(digits - most, 0, 3) * rounded).sum(axis=1, keepdims=True)
    refuted = (finer & (profile.decimals >= most)).any(axis=1, keepdims=True)
    return most, (evidence >= resolution.ROW_EVIDENCE) & ~refuted & (most > 0)
