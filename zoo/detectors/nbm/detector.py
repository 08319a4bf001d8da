"""The NBM detector."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from zoo.detector import Signals, SignalVerdict
from zoo.detectors.nbm import blocks, history
from zoo.detectors.nbm.blocks import BLOCK, Rows, prepare_rows
from zoo.detectors.nbm.learning import ModelState, init_model, learn_block
from zoo.detectors.nbm.settings import Settings
from zoo.detectors.nbm.verdict import Context, judge_block
from zoo.errors import warn
from zoo.hooks import SignalIntake


class NBMState(NamedTuple):
    """All that NBM carries from one batch to the next.

    Attributes:
      model: The model as of the last whole block.
      pending: The rows that have come since, padded to a block.
    """

    model: ModelState
    pending: Rows

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each renamed field."""
        return {"model": "learned"}

    @property
    def columns(self) -> int:
        """The number of signals, or twice that with peers."""
        return self.pending.values.shape[-1]


@dataclasses.dataclass(frozen=True)
class NBM(Settings):
    """A normal-behaviour model: it predicts each signal from the others, and judges the residual.

    The centred features x of a row are each signal's value, hinges and moving averages, and the
    time of day. With P the inverse of their covariance plus a ridge, and S the features of one
    signal, one product P x regresses every signal on the features of all the others:

        r     = first element of inv(P_SS) (P x)_S           the residual
        u     = r / (scale(load) sqrt(1 + leverage))         scale is the 90% quantile of |r|
        t     = (T(u) - median T) / (q98 T - median T)       for each statistic T
        w     = max t / threshold                            over signals and statistics
        score = max(min of w over the last 4 rows, w / 3)

    The statistics T are |u|, the absolute means of u over 6 and over 24 rows, and the mean of |u|
    over 24, each with a fixed weight near 1. They are taken for three predictions of each signal
    (four in a fleet), and for all signals jointly. Every quantile comes from rows that the
    regression had not learned. A score above 1 is an alarm, and so is a frozen reading.

    Attributes:
      false_alarms_a_month: The number of episodes that are accepted on a healthy asset. It sets
        the threshold, so more finds smaller faults. Rows without times count as 10 minutes each.
      adaptation: The rows in alarm after which `watch` reports a change point, and learns what
        the signal now does as normal.
      memory: The rows over which `watch` forgets, exponentially. It is at least 512.

    Raises:
      InputError: A setting is out of range.

    Example:
      >>> import numpy as np, zoo
      >>> rng = np.random.default_rng(0)
      >>> rows = rng.normal(size=(2000, 1)) + 0.1 * rng.normal(size=(2000, 3))
      >>> model = zoo.fit(zoo.NBM(), rows)
      >>> table = zoo.score(model, np.array([[1.0, 1.0, 1.0], [1.0, 5.0, 1.0]]))
      >>> table.root_cause.tolist(), round(table["1.expected"][1])
      (['', '1'], 1)

    References:
      The method follows no single paper. Its conditional residuals extend equations 15 and 16 of
      Wadinger and Kvasnica, "Adaptable and Interpretable Framework for Anomaly Detection in
      SCADA-based Industrial Systems", from single signals to groups of features. `fit` certifies
      the threshold by Learn then Test, as `zoo.calibrate` does.
    """

    batch_type: ClassVar[type] = Signals

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Returns the default with `settings`, since this method follows no single paper."""
        return cls(**settings)

    def init(self, key: PRNGKeyArray, example: Signals) -> NBMState:
        """Returns a state that has learned nothing.

        Args:
          key: Unused, since nothing is random.
          example: A batch that gives the number of signals, and whether there are `peers`.
        """
        signals = example.values.shape[-1]
        return _init_state(signals, signals if example.peers is None else 2 * signals)

    def update(self, state: NBMState, batch: Signals) -> tuple[NBMState, SignalVerdict]:
        """Judges each row, and learns each block of 64 rows once it is whole.

        Args:
          state: The state before the batch.
          batch: Consecutive rows, oldest first.

        Returns:
          The state after the batch, and the verdict on each row.
        """
        aligned, places, pending = blocks.align(state.pending, prepare_rows(batch, state.columns))

        def step(model: ModelState, rows: Rows) -> tuple[ModelState, SignalVerdict]:
            context, verdict, diagnostics = judge_block(model.parameters, model.context, rows)
            updated, changed = jax.lax.cond(
                rows.valid[-1],
                lambda: learn_block(self, model._replace(context=context), rows, diagnostics),
                lambda: (model, jnp.array(False)),
            )
            is_last = jnp.arange(BLOCK) == BLOCK - 1
            return updated, verdict._replace(change_point=is_last & changed)

        model, verdicts = jax.lax.scan(step, state.model, aligned)
        return NBMState(model, pending), blocks.gather(verdicts, places)

    def judge(self, state: NBMState, batch: Signals) -> tuple[NBMState, SignalVerdict]:
        """Judges each row without learning.

        Args:
          state: The state before the batch.
          batch: Consecutive rows, oldest first.

        Returns:
          The state for the next batch, with its averages moved on, and the verdict on each row.
        """
        rows = prepare_rows(batch, state.columns)
        rows = rows._replace(learnable=jnp.zeros_like(rows.valid))
        aligned, places, pending = blocks.align(state.pending, rows)

        def step(context: Context, rows: Rows) -> tuple[Context, SignalVerdict]:
            updated, verdict, _ = judge_block(state.model.parameters, context, rows)
            # An unfinished block is judged again with the next batch, from the same context.
            select = functools.partial(jnp.where, rows.valid[-1])
            return jax.tree.map(select, updated, context), verdict

        context, verdicts = jax.lax.scan(step, state.model.context, aligned)
        model = state.model._replace(context=context)
        return NBMState(model, pending), blocks.gather(verdicts, places)

    def score(self, state: NBMState, batch: Signals) -> Float[Array, " rows"]:
        """Returns each row's score as a multiple of its limit, or 0 while the model is learning."""
        return self.judge(state, batch)[1].score

    def advance(self, state: NBMState, batch: Signals) -> NBMState:
        """Returns the state with its moving averages carried past `batch`, and nothing learned."""
        return self.judge(state, batch)[0]

    def finish(
        self, state: NBMState, learned: Iterable[Signals], held_out: Iterable[Signals]
    ) -> NBMState:
        """Fits a healthy history. Call it outside `jax.jit`.

        Args:
          state: A state of the right shape. What it has learned is discarded.
          learned: The training batches, in time order.
          held_out: The batches that follow. They are learned too, since NBM holds out each fold
            of the history in turn.

        Returns:
          The fitted state. With fewer than 128 rows it warns, and the state is still learning.
        """
        return self._learn_history(state, [*learned, *held_out], healthy=True)[0]

    def scan(self, state: NBMState, batch: Signals) -> tuple[NBMState, SignalVerdict]:
        """Learns a history that may hold faults, and judges each fold of it by the others.

        Args:
          state: A state of the right shape. What it has learned is discarded.
          batch: The whole history. Call this method outside `jax.jit`.

        Returns:
          The fitted state, and the verdicts on the valid rows. Padding gets none.
        """
        return self._learn_history(state, [batch], healthy=False)

    def _learn_history(
        self, state: NBMState, batches: list[Signals], healthy: bool
    ) -> tuple[NBMState, SignalVerdict]:
        parts = [prepare_rows(batch, state.columns, np) for batch in batches]
        rows = jax.tree.map(lambda *fields: np.concatenate(fields), *parts)
        rows = blocks.take(rows, rows.valid)
        initial = _init_state(rows.kinds.shape[1], state.columns)
        if (count := rows.learnable.sum()) >= history.MIN_ROWS:
            model, verdict = history.learn_history(self, initial.model, rows, healthy)
            return initial._replace(model=model), verdict
        warn(
            f"{count:,} rows are too few for NBM, which needs {history.MIN_ROWS} to judge some "
            "by the others: it is still learning. Add more, or go on with `watch`"
        )
        batch = jax.tree.map(lambda *fields: np.concatenate(fields), *batches)
        return jax.jit(self.update)(initial, batch)

    def frozen(self, state: NBMState) -> NBMState:
        """Returns a small state without the rows' summary. It judges alike, but must not learn."""
        summary = jax.tree.map(lambda _: jnp.zeros((), jnp.float32), state.model.summary)
        return state._replace(model=state.model._replace(summary=summary))

    def moments(self, state: NBMState) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """Returns each signal's mean, and a diagonal covariance as wide as its range suggests."""
        parameters, signals = state.model.parameters, state.pending.kinds.shape[-1]
        centre, scale = parameters.scaling
        mean = centre + scale * parameters.regression.mean_values
        return mean[:signals], jnp.diag(scale[:signals] ** 2)

    def own_threshold(self, state: NBMState) -> float:
        """Returns 1, since a score is a multiple of the limit."""
        return 1.0

    def score_unit(self) -> str:
        """Returns the unit of a score."""
        return "times the limit"

    def signal_intake(self) -> SignalIntake:
        """Asks for the signals' kinds, the time of day, and a fleet's peers."""
        return SignalIntake(kinds=True, time_of_day=True, peers=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _init_state(signals: int, columns: int) -> NBMState:
    padding = Signals(jnp.zeros((BLOCK, signals)), valid=jnp.zeros(BLOCK, bool))
    return NBMState(init_model(signals, columns), prepare_rows(padding, columns))
