"""Repeats `zoo.data.signals.transform` in JAX: rates, unwrapped angles, kinds and steps.

The host scans whole chunks in float64. Here each rule is one `lax.scan` over one asset's rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from zoo.data.signal_preprocessing import FLOAT32_MAX, to_float32
from zoo.data.signals import counters, resolution
from zoo.data.signals.angles import Angle
from zoo.data.signals.profile import SignalProfile
from zoo.detector import SignalKind
from zoo.export.graph.clock import Time
from zoo.export.graph.precision import DoubleFloat

_TOLERANCE = 1e-6  # The relative rounding error of float32 must not undo a tie on the host.

Levels = Float[Array, "states levels"]


class CounterState(NamedTuple):
    """What each counter carries from row to row.

    Attributes:
      reading: The last reading, or NaN.
      time: The time of that reading.
      rows: The number of rows since then.
      fall: The size of the last fall until the counter rebounds from it, or NaN.
    """

    reading: DoubleFloat
    time: Time
    rows: Int[Array, " counters"]
    fall: Float[Array, " counters"]


class RoundingState(NamedTuple):
    """Each signal's current run of rounded readings, as in `resolution.RoundingState`."""

    reading: Float[Array, " signals"]
    changes: Int[Array, " signals"]
    decimals: Int[Array, " signals"]


class TransformState(NamedTuple):
    """What one asset carries from row to row, as in the host's `TransformState`."""

    counters: CounterState
    levels: Levels
    rounding: RoundingState


class PreparedRows(NamedTuple):
    """What a detector is given of some rows, and the way back: reading = offset + value * scale.

    Attributes:
      values: The transformed and centred readings.
      offsets: The centres, with a counter's last reading or an angle's usual direction added.
      scales: The intervals since a counter's last reading, and 1 for other signals.
      kinds: As in `Signals`.
      steps: As in `Signals`.
    """

    values: Float[Array, "n signals"]
    offsets: DoubleFloat
    scales: Float[Array, "n signals"] | float = 1.0
    kinds: Int[Array, "n signals"] | None = None
    steps: Float[Array, "n signals"] | None = None


def init_transform(profile: SignalProfile, levels: Levels) -> TransformState:
    """Returns the state before the first row, given the values that each state has shown."""
    count, signals = len(profile.counters), len(profile.kinds)
    nans, zeros = jnp.full(count, jnp.nan, jnp.float32), jnp.zeros(count, jnp.int32)
    counter_state = CounterState(DoubleFloat(nans, nans), Time(zeros, zeros), zeros, nans)
    nans, zeros = jnp.full(signals, jnp.nan, jnp.float32), jnp.zeros(signals, jnp.int32)
    return TransformState(counter_state, levels, RoundingState(nans, zeros, zeros))


def transform_rows(
    profile: SignalProfile,
    state: TransformState,
    rows: PreparedRows,
    readings: DoubleFloat,
    times: Time,
) -> tuple[TransformState, PreparedRows]:
    """Applies the signals' kinds to rows.

    Args:
      profile: The signals' kinds and resolutions.
      state: The state after the previous rows.
      rows: The rows, only centred so far.
      readings: The same rows in the file's units.
      times: The rows' times.

    Returns:
      The next state, and the transformed rows.
    """
    values, shape = rows.values, rows.values.shape
    offsets = jax.tree.map(lambda part: jnp.broadcast_to(part, shape), rows.offsets)
    scales, kinds = jnp.ones(shape, jnp.float32), jnp.broadcast_to(profile.kinds, shape)
    counter_state, levels, rounding = state
    rounding, steps = _track_steps(profile, rounding, readings)
    if len(columns := profile.state_columns):
        levels, analog = jax.lax.scan(_add_level, levels, jnp.asarray(readings.value[:, columns]))
        state_kinds = jnp.where(analog, SignalKind.ANALOG.value, SignalKind.STATE.value)
        kinds = kinds.at[:, columns].set(state_kinds.astype(kinds.dtype))
    if profile.counters:
        stacked = profile.stacked_counters
        counter_state, (rates, last, intervals) = _to_rates(stacked, counter_state, readings, times)
        centres = offsets.take(stacked.column)  # A counter's centre is a rate.
        new_offsets = last.add(DoubleFloat(centres.value * intervals))
        new = DoubleFloat(rates).subtract(centres), new_offsets, intervals
        values, offsets, scales = _set_columns((values, offsets, scales), stacked.column, new)
    if profile.angles:
        angles = profile.stacked_angles
        values, offsets = _set_columns((values, offsets), angles.column, _unwrap(angles, readings))
    state = TransformState(counter_state, levels, rounding)
    return state, PreparedRows(values, offsets, scales, kinds, steps / scales)


def _set_columns(tree: tuple, columns: int | np.ndarray, new: tuple) -> tuple:
    return jax.tree.map(lambda matrix, part: matrix.at[:, columns].set(part), tree, new)


def _to_rates(
    counter: counters.Counter, state: CounterState, readings: DoubleFloat, times: Time
) -> tuple[CounterState, tuple[Array, DoubleFloat, Array]]:
    """Returns what `counters.to_rates` does: the state, rates, last readings and intervals."""
    ceiling = DoubleFloat.from_float64(counter.ceiling)
    reset_offset = np.float32(counters.RESET_SECONDS - counter.reset_time)
    counter = jax.tree.map(lambda f: to_float32(f) if f.dtype == float else f, counter)
    min_rate = np.where(counter.top_rate > 0, -counter.top_rate, -FLOAT32_MAX)

    def step(state: CounterState, row: tuple[DoubleFloat, Time]) -> tuple[CounterState, tuple]:
        (reading, now), last = row, state.reading
        timed, rows = counter.timed & now.is_given, state.rows + 1
        elapsed = jnp.where(timed, now.subtract(state.time).total_seconds, rows)
        elapsed = jnp.where(jnp.isnan(last.value), jnp.nan, elapsed)
        intervals = elapsed / jnp.where(timed == counter.timed, counter.interval, 1.0)
        rise = jnp.where(elapsed >= 0, reading.subtract(last), jnp.nan)
        rise = jnp.where(jnp.abs(rise) <= counters.ROUNDING_ERROR * jnp.abs(last.value), 0.0, rise)
        # After a long gap, the rise no longer gives the current rate.
        unknown = ~((intervals > 0) & (intervals <= counter.longest * (1 + _TOLERANCE)))
        since_reset_time = (now.second_of_day + reset_offset) % counters.DAY
        due = timed & (since_reset_time <= elapsed + 2 * counters.RESET_SECONDS)
        new, old = jnp.asarray(reading.value), jnp.asarray(last.value)
        reset = counters.is_reset(counter, new, old, ceiling.subtract(last), intervals, due)
        fell, is_rebound = rise < 0, rise >= state.fall * (1 - _TOLERANCE)
        fall = jnp.where(fell, -rise, state.fall)
        fall = jnp.where(jnp.where(fell, reset, is_rebound), jnp.nan, fall)
        scales = jnp.where(intervals > 0, intervals, 1.0)
        rates = jnp.where(jnp.where(fell, reset, unknown | is_rebound), jnp.nan, rise / scales)
        latest = optax.tree.where(jnp.isnan(new), (last, state.time, rows), (reading, now, 0))
        return CounterState._make([*latest, fall]), (jnp.maximum(rates, min_rate), last, scales)

    return jax.lax.scan(step, state, (readings.take(counter.column), times))


def _unwrap(angles: Angle, readings: DoubleFloat) -> tuple[Float[Array, "n angles"], DoubleFloat]:
    """Returns what `angles.unwrap` does: deviations from the usual direction, and offsets."""
    references = readings.take(np.maximum(angles.reference, 0))
    references = optax.tree.where(angles.reference >= 0, references, DoubleFloat.from_float64(0))
    usual = DoubleFloat.from_float64(angles.direction).add(references)
    degrees = readings.take(angles.column)
    turns = jnp.floor((degrees.subtract(usual) + 180) / 360)
    turns = jnp.where(jnp.isnan(degrees.value), -jnp.floor(usual.value / 360), turns)
    offsets = usual.add(DoubleFloat(360 * turns))
    return degrees.subtract(offsets), offsets


def _add_level(levels: Levels, readings: Array) -> tuple[Levels, Bool[Array, " states"]]:
    """Records one row's new values, and returns which states have shown too many to be states."""
    is_new = ~(levels == readings[:, None]).any(axis=1, keepdims=True)
    is_next_free = jnp.isnan(levels) & (jnp.cumsum(jnp.isnan(levels), axis=1) == 1)
    levels = jnp.where(is_new & is_next_free, readings[:, None], levels)
    return levels, ~jnp.isnan(levels[:, -1])


def _track_steps(
    profile: SignalProfile, state: RoundingState, readings: DoubleFloat
) -> tuple[RoundingState, Float[Array, "n signals"]]:
    """Returns what `resolution.track_steps` does: the next state, and each reading's step."""
    candidates = np.arange(max(profile.decimals.max(), 0) + 1)
    fits = jax.tree.map(lambda part: part[..., None], readings).is_integer_times(10.0**candidates)
    fits &= candidates <= profile.decimals[:, None]
    rounded, needed = fits.any(-1), fits.argmax(-1).astype(jnp.int32)
    finer = ~rounded & (jnp.abs(readings.value) > 0)

    def step(state: RoundingState, row: tuple) -> tuple[RoundingState, RoundingState]:
        reading, is_rounded, is_finer, decimals = row
        changes = jnp.where(is_finer, 0, state.changes + (is_rounded & (reading != state.reading)))
        decimals = jnp.maximum(state.decimals, decimals * (changes > resolution.CHANCE_RUN))
        last = jnp.where(is_rounded, reading, state.reading)
        state = RoundingState(last, changes, jnp.where(is_finer, 0, decimals))
        return state, state

    state, runs = jax.lax.scan(step, state, (readings.value, rounded, finer, needed))
    digits, is_long_run = profile.digits.astype(np.float32), runs.changes >= resolution.MIN_RUN
    by_row = resolution.find_row_decimals(profile, digits, needed, rounded, finer)
    steps = jnp.take(np.float32(10.0**-candidates), jnp.where(is_long_run, runs.decimals, by_row))
    steps *= (is_long_run | (by_row > 0)) & (profile.decimals >= 0)
    return state, jnp.maximum(profile.steps.astype(np.float32), steps)
