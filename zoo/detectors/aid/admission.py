"""Which rows are learned: those clear of any alarm, and those of a new regime (equation 23)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from kernels import ring
from zoo.detectors.aid.settings import Settings

_FEWEST_LASTING_ROWS = 48  # however slow the logger, fewer are no regime
_COOLDOWN_SHARE = 0.25
_MOST_ROWS = 2**30


class ChangePointState(NamedTuple):
    """The rows of the adaptation period, each 1 if an alarm kept it from being learned."""

    recent: ring.Ring
    disturbed: Int[Array, ""]  # their sum
    clock: Int[Array, ""]
    covered: Int[Array, ""]  # ticks seen, up to the period


class DelayBuffer(NamedTuple):
    """Rows held back until it is clear that no alarm follows them."""

    held: ring.Ring  # of each row, its values and which of them were read
    since_alarm: Int[Array, ""]
    since_direct: Int[Array, ""]  # rows since one was learned without being held


class LastingAlarm(NamedTuple):
    """The alarms since the last row that was clear of any."""

    rows: Int[Array, ""]
    seconds: Float[Array, ""]
    cooldown: Float[Array, ""]  # rows still to be left unlearned, in case the fault has only paused


def no_lasting_alarm() -> LastingAlarm:
    return LastingAlarm(jnp.int32(0), jnp.float32(0), jnp.float32(0))


def empty_regime(settings: Settings) -> ChangePointState:
    zero = jnp.int32(0)
    capacity = settings.adaptation_span.capacity(settings.capacity)
    return ChangePointState(ring.empty(capacity, zero), zero, zero, zero)


def empty_guard(settings: Settings, signals: int) -> DelayBuffer:
    held = ring.empty(settings.guard + 1, jnp.zeros((2, signals), jnp.float32))
    return DelayBuffer(held, jnp.int32(2 * settings.guard + 1), jnp.int32(0))


def note_alarm(
    settings: Settings, guard: DelayBuffer, alarm: Bool[Array, ""], live: Bool[Array, ""]
) -> tuple[DelayBuffer, Bool[Array, ""]]:
    """Also says whether an alarm is within `guard` rows of the row that is next to be learned."""
    reach = 2 * settings.guard
    since_alarm = jnp.where(alarm, 0, jnp.minimum(guard.since_alarm + live, reach + 1))
    return guard._replace(since_alarm=since_alarm), since_alarm <= reach


def track_regime(
    settings: Settings,
    regime: ChangePointState,
    disturbed: Bool[Array, ""],
    gap: Float[Array, ""],
    live: Bool[Array, ""],
) -> tuple[ChangePointState, Bool[Array, ""]]:
    """Also says whether more than `threshold` of a whole adaptation period is disturbed."""
    span = settings.adaptation_span
    ticks = span.ticks(gap) * live
    clock, covered = regime.clock + ticks, jnp.minimum(regime.covered + ticks, span.length)
    recent = ring.push(regime.recent, disturbed.astype(jnp.int32), clock, live)
    recent, total = span.expire(
        recent, clock, regime.disturbed + (disturbed & live), lambda sum_, item, n: sum_ - item * n
    )
    changed = (recent.count - total < (1 - settings.threshold) * recent.count) & (
        covered == span.length
    )
    return ChangePointState(recent, total, clock, covered), changed & live


def track_lasting(
    settings: Settings,
    lasting: LastingAlarm,
    alarm: Bool[Array, ""],
    disturbed: Bool[Array, ""],
    changed: Bool[Array, ""],
    gap: Float[Array, ""],
    live: Bool[Array, ""],
) -> tuple[LastingAlarm, Bool[Array, ""]]:
    """Counts one row. Also returns `changed`, or True if the alarms have outlasted `patience`."""
    rows = disturbed * jnp.minimum(lasting.rows + alarm, _MOST_ROWS)
    seconds = disturbed * (lasting.seconds + jnp.where(alarm & (gap > 0), gap, 0.0))
    if settings.patience_seconds:
        changed |= live & (rows >= _FEWEST_LASTING_ROWS) & (seconds >= settings.patience_seconds)
    cooldown = jnp.maximum(lasting.cooldown - live, _COOLDOWN_SHARE * rows)
    cooldown = jnp.where(changed | (not settings.robust), 0.0, cooldown)
    return LastingAlarm(rows, seconds, cooldown), changed


def hold(
    settings: Settings,
    guard: DelayBuffer,
    row: Float[Array, "2 k"],
    stamp: Int[Array, ""],
    direct: Bool[Array, ""],
    live: Bool[Array, ""],
) -> tuple[DelayBuffer, Float[Array, "2 k"], Int[Array, ""], Bool[Array, ""]]:
    """Takes `row`, and hands on the one from `guard` rows ago, or `row` itself if `direct`.

    Returns:
      The guard, the row handed on, its stamp, and whether it has yet to be learned.
    """
    held = ring.push(guard.held, row, stamp, live)
    row = jnp.where(direct, row, ring.take(held, jnp.int32(0)))
    stamp = jnp.where(direct, stamp, held.stamps[held.oldest])
    since = jnp.where(direct, 0, jnp.minimum(guard.since_direct + live, settings.guard + 1))
    held = ring.drop(held, (held.count == held.capacity).astype(jnp.int32))
    return (
        DelayBuffer(held, guard.since_alarm, since),
        row,
        stamp,
        direct | (since > settings.guard),
    )


def held_row(
    settings: Settings, guard: DelayBuffer, place: Int[Array, ""]
) -> tuple[Float[Array, "2 k"], Bool[Array, ""]]:
    """A row that is held, 0 being the oldest, and whether it is unlearned and clear of alarms."""
    age = guard.held.count - 1 - place
    clear = (age >= 0) & (age < guard.since_direct) & (guard.since_alarm - age > settings.guard)
    return ring.take(guard.held, place), clear
