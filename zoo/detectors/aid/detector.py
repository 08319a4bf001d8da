"""The AID detector."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from kernels import ring, welford
from zoo.detector import Signals, SignalVerdict
from zoo.detectors.aid import gating, window
from zoo.detectors.aid.learning import flush, is_in_grace, watch_row
from zoo.detectors.aid.row import Row, prepare_rows
from zoo.detectors.aid.settings import MAX_FUSED_SIGNALS, Settings
from zoo.detectors.aid.state import AIDState, init_state
from zoo.detectors.aid.verdict import judge_row
from zoo.errors import InputError
from zoo.hooks import SignalIntake
from zoo.settings import list_former_settings
from zoo.utils.spans import Span

_CONTEXT = ("smoother", "runs", "kind_state")  # the fields of the state that judging changes


@dataclasses.dataclass(frozen=True)
class AID(Settings):
    """Adaptive, interpretable detection for SCADA signals.

    AID fits a Gaussian with mean mu and precision P to a rolling window of normal rows, and
    judges each signal i of a row x by its distribution given the other signals:

        m_i    = x_i - (P (x - mu))_i / P_ii      the conditional mean (equation 16)
        s_i    = 1 / sqrt(P_ii)                   the conditional sigma (equation 15)
        limits = m_i -+ z s_i                     z = Phi^-1((1 + threshold) / 2)
        score  = max_i |x_i - m_i| / s_i

    A row with a reading outside its limits is an alarm, and is not learned. But once the share of
    alarms in the last `adaptation` exceeds `threshold` (equation 23), the row is a change point
    and is learned as part of a new regime.

    `AID.paper()` is that method. The default adds the settings from `smoothing` onwards, which
    smooth the residuals and widen s_i to suit the signals of real plants.

    Attributes:
      threshold: The two-sided probability within the limits: 0.99735 is 3 sigma, 0.99994 is 4.
      window: How long a learned row is remembered, in learned rows (1136) or as a duration ("7d").
      adaptation: How long an alarm lasts before it is a new regime, in rows or as a duration.
        None is a quarter of the window.
      grace: How long every row is learned and none is judged, in rows or as a duration. None is
        360 rows, or the window if that is fewer rows.
      smoothing: The rows over which residuals are averaged, exponentially. 1 is no smoothing.
      drift: How much wider the limits of slow signals are while the window is short. 0 is off.
      extrapolation: How much wider a signal's limits are while the others are unusual. 0 is off.
      marginal: Whether each signal is also judged by itself, to catch all moving together.
      release: A lasting alarm ends below this share of the limit that raised it.
      guard: The rows on either side of an alarm that are not learned.
      capacity: The rows that a duration has room for at first; see `make_room`.
      kinds: Whether counters, angles, states, computed columns and rounded values are treated as
        such. If not, all signals are analog.
      tail: The limits widen until the residual that this share of rows exceeds lies where a
        Gaussian's would. 0 keeps Gaussian limits.
      patience: The time in alarm that is a new regime, even if a quarter of the window has not
        passed. It applies while `adaptation` is None and `window` is a number of rows.
      flatline: A reading is frozen once it repeats for more rows than this, and for far longer
        than its sensor usually does. 0 turns the test off.
      history: Whether all that `fit` learned is kept beside the window. None keeps it if `window`
        is the default.
      robust: Whether `fit` learns every row but gross errors, and constant signals, slow signals
        and wide tables get limits of a usable width.

    Raises:
      InputError: A setting is out of range.

    Example:
      >>> import jax, zoo
      >>> rows = zoo.Signals(jax.random.normal(jax.random.key(0), (500, 3)))
      >>> detector = zoo.AID()
      >>> state, verdict = detector.update(detector.init(jax.random.key(1), rows), rows)
      >>> spike = zoo.Signals(jax.numpy.array([[0.0, 12.0, 0.0]]))
      >>> int(detector.judge(state, spike)[1].root_cause[0])
      1

    References:
      Marek Wadinger and Michal Kvasnica, "Adaptable and Interpretable Framework for Anomaly
      Detection in SCADA-based Industrial Systems".
    """

    batch_type: ClassVar[type] = Signals

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Returns the published method, with the settings that its Table 3 tuned on SKAB.

        For the paper's general advice instead, pass `threshold=0.99735, adaptation=None`.

        This implementation departs from the paper in these ways:

        - The limits hold `threshold` of the probability, as in equation 17. Equations 18 and 19
          take the quantiles 1 - T and T, which hold 2 T - 1. With Table 3's threshold that is
          2.10 sigma here, against 1.80.
        - The score is in sigmas. The paper uses the cumulative probability (equation 20).
        - Long anomalous gaps between rows are clipped before they are learned, and gaps fade after
          1,000 rows. The paper weights anomalous gaps by 1 - F, and forgets none.
        - The sigma of the gaps is at least 5% of their mean, the first 10 gaps are not judged, and
          30 anomalous gaps in a row are a new sampling rate.
        - A window that is a duration expires before every row. Algorithm 1 expires rows only after
          it has learned one. If an outage empties the window, the grace period starts again.
        - A change point needs a whole adaptation period of rows, in which an outage counts as one
          usual gap.
        - A missing value is marginalised, and a draw from its conditional distribution is learned
          in its place. Its signal's limits widen with the share of values that are missing.
        - The covariance starts from the first rows, not from ones, and has small floors that keep
          it invertible.

        Args:
          **settings: Settings to use in place of the paper's.
        """
        table_3 = {"threshold": 0.96442, "window": 1136, "adaptation": 396, "grace": 546}
        plain = {"smoothing": 1, "drift": 0.0, "extrapolation": 0.0, "release": 1.0, "guard": 0}
        former = list_former_settings(cls)
        return cls(**{**table_3, **plain, "marginal": False, **former, **settings})

    def init(self, key: PRNGKeyArray, example: Signals) -> AIDState:
        """Returns a state that has learned nothing.

        Args:
          key: Seeds the draws that are learned in place of missing values.
          example: A batch, of which only the number of signals is used.
        """
        return init_state(self, example.values.shape[-1], key)

    def update(self, state: AIDState, batch: Signals) -> tuple[AIDState, SignalVerdict]:
        """Judges each row, then learns from it.

        Args:
          state: The state before the batch.
          batch: Consecutive rows, oldest first.

        Returns:
          The state after the batch, and the verdict on each row.

        Raises:
          InputError: A setting is a duration, and the batch has no `gaps`.
        """
        return jax.lax.scan(functools.partial(watch_row, self), state, self._prepare(batch))

    def judge(self, state: AIDState, batch: Signals) -> tuple[AIDState, SignalVerdict]:
        """Judges each row without learning, even if the grace period is not over.

        Args:
          state: The state before the batch.
          batch: Consecutive rows, oldest first.

        Returns:
          The state for the next batch, with its smoothing moved on, and the verdict on each row.

        Raises:
          InputError: A setting is a duration, and the batch has no `gaps`.
        """
        flushed = flush(self, state)
        rows, signals = flushed.gaussian.moments.rows, batch.values.shape[-1]
        ready = ~is_in_grace(self, flushed) | (rows >= signals + 2)

        def step(context: dict[str, Any], row: Row) -> tuple[dict[str, Any], SignalVerdict]:
            updated, verdict, _ = judge_row(self, flushed._replace(**context), row, ready)
            return {name: getattr(updated, name) for name in _CONTEXT}, verdict

        context = {name: getattr(state, name) for name in _CONTEXT}
        context, verdict = jax.lax.scan(step, context, self._prepare(batch))
        return state._replace(**context), verdict

    def score(self, state: AIDState, batch: Signals) -> Float[Array, " rows"]:
        """Returns the sigmas of the worst signal in each row, or 0 where there is no verdict."""
        return self.judge(state, batch)[1].score

    def advance(self, state: AIDState, batch: Signals) -> AIDState:
        """Returns the state with its smoothing moved past `batch`, and nothing learned."""
        return self.judge(state, batch)[0]

    def mark_healthy(self, state: AIDState, healthy: bool) -> AIDState:
        """Returns a state that takes the next rows for a healthy period, or no longer does."""
        fitting = None if state.fitting is None else jnp.full_like(state.fitting, healthy)
        return state._replace(fitting=fitting)

    def fits_one_kernel(self, state: AIDState) -> bool:
        """Returns whether there are few enough signals for one fused CPU kernel to be faster."""
        return state.gaussian.presence.shape[-1] <= MAX_FUSED_SIGNALS

    def own_threshold(self, state: AIDState) -> float:
        """Returns the alarm threshold in sigmas. A lasting alarm ends at `release` of it."""
        return self.sigmas

    def score_unit(self) -> str:
        """Returns the unit of a score."""
        return "sigmas"

    def signal_intake(self) -> SignalIntake:
        """Returns which optional fields of `Signals` this detector uses."""
        return SignalIntake(kinds=self.kinds)

    def make_room(self, state: AIDState, samples: int) -> AIDState:
        """Returns a state whose durations have room for `samples` more rows.

        Call it outside `jax.jit`. Without it, a duration keeps only its newest `capacity` rows.
        """
        return self._resize(state, lambda span, queue: span.make_room(queue, samples))

    def rounded(self, state: AIDState) -> AIDState:
        """Returns a state whose durations have a power of two slots, so a fleet has few shapes."""
        return self._resize(state, Span.round_capacity)

    def why_times_are_needed(self) -> str | None:
        """Returns the setting that is a duration and its remedy, or None if there is none."""
        for name in ("window", "adaptation", "grace"):
            if isinstance(value := getattr(self, name), str):
                return f"{name}={value} is a duration: give it as a number of rows"
        return None

    def frozen(self, state: AIDState) -> AIDState:
        """Returns a small state without the window's rows. It judges alike, but must not learn."""
        model, minimal = flush(self, state).gaussian, Settings(window=2)
        signals, moments = model.presence.size, model.moments._replace(history=None)
        queue = window.init(minimal, signals).window
        model = model._replace(window=queue, moments=moments, from_fit=None)
        delay, period = gating.init_delay(self, signals), gating.init_change_point(minimal)
        return state._replace(gaussian=model, delay=delay, change_point=period)

    def moments(self, state: AIDState) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """Returns the mean and covariance of the window, with the history if there is one."""
        moments = flush(self, state).gaussian.moments
        return moments.anchor + moments.offset, welford.compute_covariance(moments)

    def _prepare(self, batch: Signals) -> Row:
        if batch.gaps is None and (reason := self.why_times_are_needed()):
            raise InputError(f"the batch has no gaps, and {reason}")
        return prepare_rows(batch, self.kinds)

    def _resize(self, state: AIDState, resize: Callable[[Span, ring.Ring], ring.Ring]) -> AIDState:
        model, period = state.gaussian, state.change_point
        model = model._replace(window=resize(self.window_span, model.window))
        period = period._replace(recent=resize(self.adaptation_span, period.recent))
        return state._replace(gaussian=model, change_point=period)
