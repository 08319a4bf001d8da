"""Rates, unwrapped angles, kinds and steps: `zoo.data.signals.transform` as part of the graph."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zoo.data.signals.angles import Angle
from zoo.data.signals.profile import SignalProfile
from zoo.detector import SignalKind
from zoo.export.graph import counters, exact, resolution
from zoo.export.graph.clock import Time
from zoo.export.graph.exact import Pair

Levels = Float[Array, "states levels"]


class TransformState(NamedTuple):
    """What the signals carry from row to row."""

    counters: counters.CounterState
    levels: Levels
    rounding: resolution.RoundingState


class PreparedRows(NamedTuple):
    """What a detector is given of some rows, and the way back: reading = offset + value * scale."""

    values: Float[Array, "n signals"]
    offsets: Pair
    scales: Float[Array, "n signals"] | float = 1.0
    kinds: Int[Array, "n signals"] | None = None
    steps: Float[Array, "n signals"] | None = None


def start_transform(profile: SignalProfile, levels: Levels) -> TransformState:
    """Returns the state before the first row, with the values that each state has shown."""
    counted = counters.start_counters(len(profile.counters))
    return TransformState(counted, levels, resolution.start_rounding(len(profile.kinds)))


def transform_rows(
    profile: SignalProfile, state: TransformState, rows: PreparedRows, readings: Pair, times: Time
) -> tuple[TransformState, PreparedRows]:
    """Returns the next state, and `rows`, which were only centred, with their kinds applied."""
    values, shape = rows.values, rows.values.shape
    offsets = jax.tree.map(lambda part: jnp.broadcast_to(part, shape), rows.offsets)
    scales, kinds = jnp.ones(shape, jnp.float32), jnp.broadcast_to(profile.kinds, shape)
    counted, levels = state.counters, state.levels
    rounding, steps = resolution.track_steps(profile, state.rounding, readings)
    if profile.states:
        columns = np.array(profile.states)
        levels, analog = _track_levels(levels, readings[0][:, columns])
        found = jnp.where(analog, SignalKind.ANALOG.value, SignalKind.STATE.value)
        kinds = kinds.at[:, columns].set(found.astype(kinds.dtype))
    if profile.counters:
        counter = profile.stacked_counters
        own = _take(readings, counter.column)
        counted, (rates, lasts, intervals) = counters.to_rates(counter, counted, own, times)
        centres = _take(offsets, counter.column)  # of the rates
        moved = exact.add(lasts, (centres[0] * intervals, 0.0))
        changed = exact.difference((rates, 0.0), centres), moved, intervals
        values, offsets, scales = _put((values, offsets, scales), counter.column, changed)
    if profile.angles:
        angles = profile.stacked_angles
        values, offsets = _put((values, offsets), angles.column, _unwrap(angles, readings))
    following = TransformState(counted, levels, rounding)
    return following, PreparedRows(values, offsets, scales, kinds, steps / scales)


def _take(parts: Pair, columns: Any) -> Pair:
    return jax.tree.map(lambda part: part[:, columns], parts)


def _put(parts: Any, columns: Any, new: Any) -> Any:
    return jax.tree.map(lambda part, own: part.at[:, columns].set(own), parts, new)


def _unwrap(angles: Angle, readings: Pair) -> tuple[Float[Array, "n angles"], Pair]:
    """Returns each angle's difference from where it usually points, and the reading less that."""
    references = _take(readings, np.maximum(angles.reference, 0))
    references = jax.tree.map(lambda x: jnp.where(angles.reference >= 0, x, 0.0), references)
    usual, own = (
        exact.add(exact.split(angles.direction), references),
        _take(readings, angles.column),
    )
    turns = jnp.floor((exact.difference(own, usual) + 180) / 360)
    turns = jnp.where(jnp.isnan(own[0]), -jnp.floor(usual[0] / 360), turns)
    offsets = exact.add(usual, (360 * turns, 0.0))
    return exact.difference(own, offsets), offsets


def _track_levels(
    levels: Levels, readings: Float[Array, "n states"]
) -> tuple[Levels, Bool[Array, "n states"]]:
    """Returns the values that each state has shown, and where they are too many for a state."""

    def step(levels: Levels, reading: Array) -> tuple[Levels, Array]:
        is_new = ~(levels == reading[:, None]).any(axis=1, keepdims=True)
        is_free = jnp.isnan(levels)
        is_next = is_free & (jnp.cumsum(is_free, axis=1) == 1)
        levels = jnp.where(is_new & is_next, reading[:, None], levels)
        return levels, ~jnp.isnan(levels[:, -1])

    return jax.lax.scan(step, levels, readings)
