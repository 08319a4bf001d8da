"""Counters' readings as rates, by the rules of `zoo.data.signals.counters`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zoo.data.signals import counters
from zoo.data.signals.counters import Counter
from zoo.export.graph import exact
from zoo.export.graph.clock import Time
from zoo.export.graph.exact import Pair

_ROUNDING = 1e-6  # of a rise in float32, which must not undo a tie


class CounterState(NamedTuple):
    """What each counter carries from row to row.

    Attributes:
      reading: The last one, or NaN.
      time: When it came.
      rows: How many rows ago it came.
      fall: The size of the last fall, until the counter springs back; or NaN.
    """

    reading: Pair
    time: Time
    rows: Int[Array, " counters"]
    fall: Float[Array, " counters"]


def start_counters(count: int) -> CounterState:
    """Returns the state before the first row."""
    nothing, zeros = jnp.full(count, jnp.nan, jnp.float32), jnp.zeros(count, jnp.int32)
    return CounterState((nothing, nothing), Time(zeros, zeros), zeros, nothing)


def to_rates(
    counter: Counter, state: CounterState, readings: Pair, times: Time
) -> tuple[CounterState, tuple[Float[Array, "n counters"], Pair, Float[Array, "n counters"]]]:
    """Returns the next state, and the rates, the last readings and the intervals since those."""

    def step(state: CounterState, row: tuple[Pair, Time]) -> tuple[CounterState, tuple]:
        reading, now = row
        timed, rows = counter.timed & now.is_given(), state.rows + 1
        elapsed = jnp.where(timed, now.since(state.time).as_float(), rows)
        elapsed = jnp.where(jnp.isnan(state.reading[0]), jnp.nan, elapsed)
        intervals = elapsed / jnp.where(timed == counter.timed, _narrow(counter.interval), 1.0)
        rise = jnp.where(elapsed >= 0, exact.difference(reading, state.reading), jnp.nan)
        rise = jnp.where(jnp.abs(rise) <= counters.NOISE * jnp.abs(state.reading[0]), 0.0, rise)
        # After a gap, the rise no longer tells the present rate.
        unknown = ~((intervals > 0) & (intervals <= _narrow(counter.longest) * (1 + _ROUNDING)))
        since_reset = now.second_of_day() + _narrow(counters.RESET_SECONDS - counter.reset_time)
        on_time = timed & (since_reset % counters.DAY <= elapsed + 2 * counters.RESET_SECONDS)
        reset = _is_reset(counter, reading[0], state.reading, intervals, on_time)
        fell, regains = rise < 0, rise >= state.fall * (1 - _ROUNDING)
        fall = jnp.where(fell, -rise, state.fall)
        fall = jnp.where(jnp.where(fell, reset, regains), jnp.nan, fall)
        scales = jnp.where(intervals > 0, intervals, 1.0)
        rates = jnp.where(jnp.where(fell, reset, unknown | regains), jnp.nan, rise / scales)
        present = ~jnp.isnan(reading[0])
        last, then, rows = jax.tree.map(
            lambda new, old: jnp.where(present, new, old),
            (reading, now, 0),
            (state.reading, state.time, rows),
        )
        lowest = _narrow(np.where(counter.top_rate > 0, -counter.top_rate, -np.inf))
        following = CounterState(last, then, rows, fall)
        return following, (jnp.maximum(rates, lowest), state.reading, scales)

    return jax.lax.scan(step, state, (readings, times))


def _is_reset(
    counter: Counter,
    reading: Float[Array, " counters"],
    last: Pair,
    intervals: Float[Array, " counters"],
    on_time: Bool[Array, " counters"],
) -> Bool[Array, " counters"]:
    """Returns whether a fall to `reading` would be a reset or a rollover."""
    reach = 2 * _narrow(counter.top_rate) * jnp.maximum(intervals, 1)
    near_zero = jnp.maximum(jnp.minimum(reach, last[0] / 2), counters.RESET_SHARE * last[0])
    at_ceiling = jnp.abs(exact.difference(exact.split(counter.ceiling), last)) <= reach
    rolls_over = (reading <= reach) & at_ceiling
    return rolls_over | (counter.resets & ((reading <= near_zero) | on_time))


def _narrow(numbers: np.ndarray | float) -> Float[np.ndarray, " counters"]:
    return exact.split(numbers)[0]
