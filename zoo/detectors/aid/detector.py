"""The AID detector: its settings' meaning, and the protocol's methods."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from kernels import welford
from zoo.detector import Signals, SignalVerdict
from zoo.detectors.aid import admission, normality
from zoo.detectors.aid import state as states
from zoo.detectors.aid.learning import in_grace, settle, watch_row
from zoo.detectors.aid.settings import MOST_FUSED_SIGNALS, Settings
from zoo.detectors.aid.state import AIDState
from zoo.detectors.aid.verdict import judge_row
from zoo.errors import InputError
from zoo.hooks import SignalIntake
from zoo.settings import list_former_settings

_LARGEST_VALUE = 1e15  # sums of squares of more would overflow
_CONTEXT = ("memory", "runs", "kind_memory")  # the parts of the state that judging moves on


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
      tail: Limits widen until the residual that this share of rows exceeds lies where a
        Gaussian's would. 0 keeps Gaussian limits.
      patience: Time in alarm that is a new regime, even if a quarter window has not passed. It
        applies while `adaptation` is None and `window` is a number of rows.
      flatline: A reading is frozen once it repeats for more rows than this, and far longer than
        its sensor usually does. 0 is no such test.
      history: Keep all that `fit` learned beside the window. None does so for the default window.
      robust: `fit` learns every row but wild values; constant signals, slow signals and wide
        tables get limits of a usable width.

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
        return cls(
            **{**table_3, **plain, "marginal": False, **list_former_settings(cls), **settings}
        )

    def init(self, key: PRNGKeyArray, example: Signals) -> AIDState:
        """`key` seeds the stand-ins that are learned in place of missing values."""
        return states.empty(self, example.values.shape[-1], key)

    def update(self, state: AIDState, batch: Signals) -> tuple[AIDState, SignalVerdict]:
        """Judges each row, then learns from it."""
        return jax.lax.scan(functools.partial(watch_row, self), state, _complete(self, batch))

    def judge(self, state: AIDState, batch: Signals) -> tuple[AIDState, SignalVerdict]:
        """Judges each row by what is known already, even if the grace period is not over."""
        settled = settle(self, state)
        rows, signals = settled.gaussian.moments.rows, batch.values.shape[-1]
        ready = ~in_grace(self, settled) | (rows >= signals + 2)

        def step(context: dict[str, Any], row: Signals) -> tuple[dict[str, Any], SignalVerdict]:
            following, verdict, _ = judge_row(self, settled._replace(**context), row, ready)
            return _context(following), verdict

        context, verdict = jax.lax.scan(step, _context(state), _complete(self, batch))
        return state._replace(**context), verdict

    def mark_healthy(self, state: AIDState, healthy: bool) -> AIDState:
        """Returns a state that takes the next rows for a healthy period, or no longer does."""
        if state.fitting is None:
            return state
        return state._replace(fitting=jnp.full_like(state.fitting, healthy))

    def fits_one_kernel(self, state: AIDState) -> bool:
        """With more signals the arithmetic outweighs the overhead."""
        return state.gaussian.presence.shape[-1] <= MOST_FUSED_SIGNALS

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
        window = self.window_span.make_room(state.gaussian.window, samples)
        recent = self.adaptation_span.make_room(state.regime.recent, samples)
        return state._replace(
            gaussian=state.gaussian._replace(window=window),
            regime=state.regime._replace(recent=recent),
        )

    def rounded(self, state: AIDState) -> AIDState:
        """Queues that have grown get a power of two slots, so that a fleet has few sizes."""
        window = self.window_span.rounded(state.gaussian.window)
        recent = self.adaptation_span.rounded(state.regime.recent)
        return state._replace(
            gaussian=state.gaussian._replace(window=window),
            regime=state.regime._replace(recent=recent),
        )

    def why_times_are_needed(self) -> str | None:
        """Durations need times."""
        for name in ("window", "adaptation", "grace"):
            if isinstance(value := getattr(self, name), str):
                return f"{name}={value} is a duration: give it as a number of rows"
        return None

    def frozen(self, state: AIDState) -> AIDState:
        """A state without the window's rows. It judges alike, and must learn no more."""
        normal, signals = settle(self, state).gaussian, state.gaussian.presence.size
        least, guard = Settings(window=2), admission.empty_guard(self, signals)
        normal = normal._replace(window=normality.empty(least, signals).window)
        normal = normal._replace(moments=normal.moments._replace(history=None), from_fit=None)
        return state._replace(gaussian=normal, guard=guard, regime=admission.empty_regime(least))

    def moments(self, state: AIDState) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """The mean and covariance of the window, and of the history if there is one."""
        moments = settle(self, state).gaussian.moments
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
    gaps = jnp.where(valid, gaps, jnp.nan).astype(jnp.float32)
    excluded = None if batch.excluded is None else jnp.asarray(batch.excluded, bool)
    batch = batch if detector.kinds else Signals(values)
    steps = None if batch.steps is None else jnp.nan_to_num(jnp.asarray(batch.steps, jnp.float32))
    return Signals(values, gaps, valid, bounds, batch.kinds, steps, excluded=excluded)


def _context(state: AIDState) -> dict[str, Any]:
    return {name: getattr(state, name) for name in _CONTEXT}
