"""AID's loop over rows: expire, judge, then learn (the paper's Algorithm 1)."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from kernels import welford
from zoo.detector import Decision, Signals, SignalVerdict
from zoo.detectors.aid import admission, limits, normality, sampling
from zoo.detectors.aid.settings import Settings
from zoo.errors import InputError
from zoo.hooks import SignalIntake
from zoo.settings import former_settings

_LARGEST_VALUE = 1e15  # sums of squares of more would overflow
_MOST_FUSED_SIGNALS = 128


class AIDState(NamedTuple):
    normal: normality.Normality
    memory: limits.Memory
    guard: admission.Guard
    regime: admission.Regime
    sampling: sampling.Sampling
    clock: Int[Array, ""]  # in the window's ticks
    grace_used: Int[Array, ""]  # in the grace period's ticks
    rows_seen: Int[Array, ""]
    seed: UInt32[Array, " 2"]


@dataclasses.dataclass(frozen=True)
class AID(Settings):
    """Adaptive, interpretable detection for SCADA signals.

    A Gaussian is fitted to a rolling window of normal rows. With P its precision, signal i given
    the others has mean x_i - (P (x - mu))_i / P_ii and variance 1 / P_ii. A reading too many
    sigmas from that is flagged, and the row's score is the largest number of sigmas.

    Wadinger and Kvasnica, "Adaptable and interpretable framework for anomaly detection in
    SCADA-based industrial systems".

    Attributes:
      threshold: Two-sided probability within the limits: 0.99735 is 3 sigma, 0.99994 is 4.
      window: What is remembered, as rows (1136) or a duration ("7d").
      adaptation: How long an alarm lasts before it is a new regime. None is a quarter window.
      grace: How long every row is learned and none judged. None is 360 rows, or a shorter window.
      smoothing: Rows over which residuals are averaged, exponentially. 1 is none.
      drift: How much wider the limits of slow signals are while the window is short.
      extrapolation: How much wider a signal's limits are while the others are unusual.
      marginal: Also judge each signal by itself, to catch all of them moving together.
      release: A lasting alarm ends below this share of the limit that raised it.
      guard: Rows on either side of an alarm that are not learned.
      capacity: Rows that a duration has room for at first; see `make_room`.
      kinds: Treat counters, angles, states, computed columns and rounded values as such.

    Example:
      >>> import jax, zoo
      >>> rows = zoo.Signals(jax.random.normal(jax.random.key(0), (500, 3)))
      >>> detector = zoo.AID()
      >>> state, verdict = detector.update(detector.init(jax.random.key(1), rows), rows)
      >>> spike = zoo.Signals(jax.numpy.array([[0.0, 12.0, 0.0]]))
      >>> int(detector.judge(state, spike)[1].root_cause[0])
      1
    """

    batch_type: ClassVar[type] = Signals

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The published method, with the settings of the paper's Table 3."""
        table_3 = {"threshold": 0.96442, "window": 1136, "adaptation": 396, "grace": 546}
        plain = {"smoothing": 1, "drift": 0.0, "extrapolation": 0.0, "release": 1.0, "guard": 0}
        return cls(**{**table_3, **plain, "marginal": False, **former_settings(cls), **settings})

    def init(self, key: PRNGKeyArray, example: Signals) -> AIDState:
        """`key` seeds the stand-ins that are learned in place of missing values."""
        signals, zero = example.values.shape[-1], jnp.int32(0)
        return AIDState(
            normal=normality.empty(self, signals),
            memory=limits.blank_memory(signals),
            guard=admission.empty_guard(self, signals),
            regime=admission.empty_regime(self),
            sampling=sampling.empty(),
            clock=zero,
            grace_used=zero,
            rows_seen=zero,
            seed=jax.random.bits(key, (2,), jnp.uint32),
        )

    def update(self, state: AIDState, batch: Signals) -> tuple[AIDState, SignalVerdict]:
        """Judges each row, then learns from it."""
        return jax.lax.scan(functools.partial(_watch_row, self), state, _complete(self, batch))

    def judge(self, state: AIDState, batch: Signals) -> tuple[AIDState, SignalVerdict]:
        """Judges each row by what is known already, even if the grace period is not over."""
        settled = _settle(self, state)
        rows, signals = settled.normal.moments.rows, batch.values.shape[-1]
        ready = ~_in_grace(self, settled) | (rows >= signals + 2)

        def step(memory: limits.Memory, row: Signals) -> tuple[limits.Memory, SignalVerdict]:
            return _judge_row(self, settled._replace(memory=memory), row, ready)[:2]

        memory, verdict = jax.lax.scan(step, state.memory, _complete(self, batch))
        return state._replace(memory=memory), verdict

    def fits_one_kernel(self, state: AIDState) -> bool:
        """With more signals the arithmetic outweighs the overhead."""
        return state.normal.presence.shape[-1] <= _MOST_FUSED_SIGNALS

    def score(self, state: AIDState, batch: Signals) -> Float[Array, " rows"]:
        """Sigmas of the worst signal in each row; 0 where there is no verdict."""
        return self.judge(state, batch)[1].score

    def own_threshold(self, state: AIDState) -> float:
        """In sigmas. `judge` also keeps a lasting alarm on, down to `release` of it."""
        return self.sigmas

    def score_unit(self) -> str:
        """Returns the unit of a score."""
        return "sigmas"

    def signal_intake(self) -> SignalIntake:
        """Returns which optional fields of `Signals` this detector uses."""
        return SignalIntake(kinds=self.kinds)

    def advance(self, state: AIDState, batch: Signals) -> AIDState:
        """Carries the smoothing past `batch`."""
        return self.judge(state, batch)[0]

    def make_room(self, state: AIDState, samples: int) -> AIDState:
        """Without this, a duration that holds more than `capacity` rows keeps the newest."""
        window = self.window_span.make_room(state.normal.window, samples)
        recent = self.adaptation_span.make_room(state.regime.recent, samples)
        return state._replace(
            normal=state.normal._replace(window=window), regime=state.regime._replace(recent=recent)
        )

    def rounded(self, state: AIDState) -> AIDState:
        """Queues that have grown get a power of two slots, so that a fleet has few sizes."""
        window = self.window_span.rounded(state.normal.window)
        recent = self.adaptation_span.rounded(state.regime.recent)
        return state._replace(
            normal=state.normal._replace(window=window), regime=state.regime._replace(recent=recent)
        )

    def why_times_are_needed(self) -> str | None:
        """Durations need times."""
        for name in ("window", "adaptation", "grace"):
            if isinstance(value := getattr(self, name), str):
                return f"{name}={value} is a duration: give it as a number of rows"
        return None

    def frozen(self, state: AIDState) -> AIDState:
        """A state without the window's rows. It judges alike, and must learn no more."""
        normal, signals = _settle(self, state).normal, state.normal.presence.size
        least, guard = Settings(window=2), admission.empty_guard(self, signals)
        normal = normal._replace(window=normality.empty(least, signals).window)
        return state._replace(normal=normal, guard=guard, regime=admission.empty_regime(least))

    def moments(self, state: AIDState) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """The mean and covariance of the window."""
        moments = _settle(self, state).normal.moments
        return moments.anchor + moments.offset, welford.covariance(moments)


def _complete(detector: AID, batch: Signals) -> Signals:
    """The batch with its optional fields filled in, and with nothing readable in its padding."""
    if batch.gaps is None and (reason := detector.why_times_are_needed()):
        raise InputError(f"the batch has no gaps, and {reason}")
    values = jnp.asarray(batch.values, jnp.float32)
    valid = jnp.ones(len(values), bool) if batch.valid is None else jnp.asarray(batch.valid, bool)
    gaps = jnp.nan if batch.gaps is None else jnp.asarray(batch.gaps, jnp.float32)
    readable = valid[:, None] & jnp.isfinite(values)
    values = jnp.where(readable, jnp.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE), jnp.nan)
    bounds = None if batch.bounds is None else jnp.asarray(batch.bounds, jnp.float32)
    return Signals(values, jnp.where(valid, gaps, jnp.nan).astype(jnp.float32), valid, bounds)


def _settle(settings: Settings, state: AIDState) -> AIDState:
    """The state once learning stops: no later alarm can cast doubt on the rows held back."""

    def admit(place: Array, normal: normality.Normality) -> normality.Normality:
        normal = normality.expire(settings, normal, state.clock, jnp.int32(0))
        lesson, clear = admission.held_row(settings, state.guard, place)
        return normality.learn(settings, normal, lesson[0], lesson[1] > 0, state.clock, clear)

    # The last place is empty, so its turn only expires and refreshes.
    return state._replace(normal=jax.lax.fori_loop(0, settings.guard + 1, admit, state.normal))


def _in_grace(settings: Settings, state: AIDState) -> Bool[Array, ""]:
    return (state.grace_used < settings.grace_span.length) | (state.normal.moments.rows < 2)


def _judge_row(
    settings: Settings, state: AIDState, row: Any, ready: Bool[Array, ""]
) -> tuple[limits.Memory, Any, Float[Array, " k"]]:
    key = jax.random.wrap_key_data(
        state.seed + state.rows_seen.astype(jnp.uint32), impl="threefry2x32"
    )
    memory, found = limits.judge(
        settings, state.normal, state.memory, row.values, row.bounds, ready, key
    )
    alarm = found.flags.any()
    decision = jnp.where(found.judged.any(), alarm, Decision.REVIEW.value)
    verdict = SignalVerdict(
        score=found.scores.max(),
        decision=jnp.where(ready, decision, Decision.LEARNING.value).astype(jnp.int8),
        root_cause=jnp.where(alarm, jnp.argmax(found.scores * found.flags), -1).astype(jnp.int32),
        change_point=jnp.array(False),
        sampling_anomaly=sampling.is_odd(state.sampling, row.gaps, settings.sigmas),
        flags=found.flags,
        low=found.low,
        high=found.high,
    )
    return memory, verdict, found.filled


def _pass_time(settings: Settings, state: AIDState, row: Any) -> AIDState:
    """Moves the clocks up to `row`, and expires what they leave behind."""
    clock = state.clock + settings.window_span.ticks(row.gaps) * row.valid
    normal = normality.expire(settings, state.normal, clock, state.rows_seen * row.valid)
    grace, grace_used = settings.grace_span, state.grace_used
    if grace.timed:
        grace_used += grace.ticks(row.gaps) * (state.normal.moments.rows > 0)
    if settings.window_span.timed:
        # After an outage that empties the window, or nearly, learning starts over.
        before, left = state.normal.moments.rows, normal.moments.rows
        drained = (left < before) & (left < jnp.clip(before // 2, 2, row.values.size + 2))
        grace_used = jnp.where(drained, 0, grace_used)
    return state._replace(
        normal=normal, clock=clock, grace_used=jnp.minimum(grace_used, grace.length)
    )


def _watch_row(settings: Settings, state: AIDState, row: Any) -> tuple[AIDState, SignalVerdict]:
    state = _pass_time(settings, state, row)
    in_grace = _in_grace(settings, state)
    memory, verdict, filled = _judge_row(settings, state, row, ~in_grace)

    present = ~jnp.isnan(row.values)
    live = present.any()
    alarm = verdict.decision == Decision.ANOMALOUS.value
    guard, disturbed = admission.note_alarm(settings, state.guard, alarm, live)
    # An outage says nothing about the regime, so it counts as one usual gap.
    gap = jnp.where(verdict.sampling_anomaly, jnp.minimum(row.gaps, state.sampling.mean), row.gaps)
    regime, changed = admission.track_regime(settings, state.regime, disturbed, gap, live)
    lesson = jnp.stack([filled, present.astype(jnp.float32)])
    direct = (in_grace & live) | changed
    guard, lesson, stamp, fresh = admission.hold(settings, guard, lesson, state.clock, direct, live)
    keep = direct | (live & fresh & ~disturbed)
    return state._replace(
        normal=normality.learn(settings, state.normal, lesson[0], lesson[1] > 0, stamp, keep),
        memory=jax.tree.map(lambda part: part * ~in_grace, memory),
        guard=guard,
        regime=regime,
        sampling=sampling.learn(state.sampling, row.gaps, settings.sigmas),
        grace_used=state.grace_used + (live & (not settings.grace_span.timed)),
        rows_seen=state.rows_seen + row.valid,
    ), verdict._replace(change_point=changed)
