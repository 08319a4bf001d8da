"""Chooses the rows that are learned: those far from any alarm, and those of a new regime."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from kernels import ring
from zoo.detectors.aid.row import Count, Flag, RowStatus, Scalar
from zoo.detectors.aid.settings import Settings

_MIN_EPISODE_ROWS = 48  # however slow the logger, fewer rows are no new regime
_COOLDOWN_SHARE = 0.25  # of an episode's rows
_MAX_ROWS = 2**30


class DelayBuffer(NamedTuple):
    """Rows that wait for `guard` more rows, so that the onset of a fault is not learned.

    Attributes:
      held: The rows. Each item has the values, then 1 for each value that was really read.
      since_alarm: The number of rows since the last alarm.
      since_forced: The number of rows since one was learned without waiting.
    """

    held: ring.Ring
    since_alarm: Count
    since_forced: Count

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each renamed field."""
        return {"since_forced": "since_direct"}


class ChangePointState(NamedTuple):
    """The rows of the adaptation period.

    Attributes:
      recent: 1 for each row that an alarm kept from being learned, and 0 for each other.
      disturbed: The sum of `recent`.
      clock: The time, in rows if `adaptation` is a count, and else in the ticks of its `Span`.
      covered: The ticks seen so far, up to the length of the period.
    """

    recent: ring.Ring
    disturbed: Count
    clock: Count
    covered: Count


class Episode(NamedTuple):
    """The alarms since the last row that was far from any.

    Attributes:
      rows: The number of rows in alarm.
      seconds: Their duration.
      cooldown: The number of rows still to be left unlearned, in case the fault has only paused.
    """

    rows: Count
    seconds: Scalar
    cooldown: Scalar


def init_delay(settings: Settings, signals: int) -> DelayBuffer:
    """Returns an empty buffer, with no alarm near."""
    held = ring.init(settings.guard + 1, jnp.zeros((2, signals), jnp.float32))
    return DelayBuffer(held, jnp.int32(2 * settings.guard + 1), jnp.int32(0))


def init_change_point(settings: Settings) -> ChangePointState:
    """Returns an adaptation period of no rows."""
    zero = jnp.int32(0)
    recent = settings.adaptation_span.make_queue(settings.capacity, zero)
    return ChangePointState(recent, zero, zero, zero)


def init_episode() -> Episode:
    """Returns the episode before any alarm."""
    return Episode(jnp.int32(0), jnp.float32(0), jnp.float32(0))


def record_alarm(
    settings: Settings, delay: DelayBuffer, alarm: Flag, learnable: Flag
) -> tuple[DelayBuffer, Flag]:
    """Returns the next buffer, and whether an alarm is within `guard` rows of its oldest row."""
    reach = 2 * settings.guard
    since_alarm = jnp.where(alarm, 0, jnp.minimum(delay.since_alarm + learnable, reach + 1))
    return delay._replace(since_alarm=since_alarm), since_alarm <= reach


def detect_change_point(
    settings: Settings, state: ChangePointState, near_alarm: Flag, learnable: Flag, gap: Scalar
) -> tuple[ChangePointState, Flag]:
    """Adds a row to the adaptation period, and applies the paper's equation 23.

    Returns:
      The next state, and whether more than `threshold` of a whole period was near an alarm.
    """
    span = settings.adaptation_span
    ticks = span.count_ticks(gap) * learnable
    clock, covered = state.clock + ticks, jnp.minimum(state.covered + ticks, span.length)
    recent = ring.push(state.recent, near_alarm.astype(jnp.int32), clock, learnable)
    total = state.disturbed + (near_alarm & learnable)
    recent, total = span.expire(recent, clock, total, lambda total, item, n: total - item * n)
    is_change = recent.count - total < (1 - settings.threshold) * recent.count
    is_change &= (covered == span.length) & learnable
    return ChangePointState(recent, total, clock, covered), is_change


def track_episode(
    settings: Settings, episode: Episode, status: RowStatus, gap: Scalar
) -> tuple[Episode, RowStatus]:
    """Adds a row to the episode.

    Returns:
      The next episode and the row's status. `change_point` is also set once the alarms have
      outlasted `patience`, and `near_alarm` during the cooldown.
    """
    rows = status.near_alarm * jnp.minimum(episode.rows + status.alarm, _MAX_ROWS)
    seconds = status.near_alarm * (episode.seconds + jnp.where(status.alarm & (gap > 0), gap, 0.0))
    is_change = status.change_point
    if patience := settings.patience_seconds:
        is_change |= status.learnable & (rows >= _MIN_EPISODE_ROWS) & (seconds >= patience)
    cooldown = jnp.maximum(episode.cooldown - status.learnable, _COOLDOWN_SHARE * rows)
    cooldown = jnp.where(is_change | (not settings.robust), 0.0, cooldown)
    status = status._replace(change_point=is_change, near_alarm=status.near_alarm | (cooldown > 0))
    return Episode(rows, seconds, cooldown), status


def shift(
    settings: Settings, delay: DelayBuffer, item: Array, stamp: Count, status: RowStatus
) -> tuple[DelayBuffer, Float[Array, "2 k"], Count, Flag]:
    """Pushes a row into the buffer, and takes out the one from `guard` rows ago.

    Returns:
      The next buffer; the row taken out, or `item` itself if it is forced; that row's time stamp;
      and whether a delayed row may be learned, being far from alarms and not learned before.
    """
    held = ring.push(delay.held, item, stamp, status.learnable)
    item = jnp.where(status.forced, item, ring.take(held, jnp.int32(0)))
    stamp = jnp.where(status.forced, stamp, held.stamps[held.oldest])
    since = jnp.minimum(delay.since_forced + status.learnable, settings.guard + 1)
    since = jnp.where(status.forced, 0, since)
    held = ring.drop(held, (held.count == held.capacity).astype(jnp.int32))
    is_eligible = status.learnable & (since > settings.guard) & ~status.near_alarm
    return DelayBuffer(held, delay.since_alarm, since), item, stamp, is_eligible


def peek(settings: Settings, delay: DelayBuffer, place: Count) -> tuple[Float[Array, "2 k"], Flag]:
    """Returns the row at `place`, 0 being the oldest, and whether it may be learned."""
    age = delay.held.count - 1 - place
    is_unlearned = (age >= 0) & (age < delay.since_forced)
    return ring.take(delay.held, place), is_unlearned & (delay.since_alarm - age > settings.guard)
