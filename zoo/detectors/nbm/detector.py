"""The normal-behaviour model behind the protocol."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from zoo.detector import Signals, SignalVerdict
from zoo.detectors.nbm import history, judging, learning, rows
from zoo.detectors.nbm.learning import Learned
from zoo.detectors.nbm.rows import Rows
from zoo.detectors.nbm.settings import Settings
from zoo.errors import warn
from zoo.hooks import SignalIntake


class NBMState(NamedTuple):
    """The model as of the last whole block, and the rows that have come since."""

    learned: Learned
    pending: Rows

    @property
    def columns(self) -> int:
        return self.pending.values.shape[-1]


@dataclasses.dataclass(frozen=True)
class NBM(Settings):
    """A normal-behaviour model: it predicts each signal from the others, and judges the residual.

    The features x of a row are each signal's value, hinges and moving averages, and the time of
    day. With P the inverse of their covariance plus a ridge, and S the features of one signal, the
    residuals of S regressed on all other features are inv(P_SS) (P x)_S. Each residual is divided
    by its usual size at that load, on rows that were held out, and tested alone and as a mean over
    6 and 24 rows. A score above 1 is an alarm.

    Attributes:
      false_alarms_a_month: The episodes that are accepted on a healthy asset. More finds smaller
        faults. Rows without times count as 10 minutes each.
      adaptation: The rows in alarm after which `watch` reports a change point, and learns what
        the signal now does as normal.
      memory: The rows over which `watch` forgets, exponentially.

    Example:
      >>> import numpy as np, zoo
      >>> rng = np.random.default_rng(0)
      >>> rows = rng.normal(size=(2000, 1)) + 0.1 * rng.normal(size=(2000, 3))
      >>> model = zoo.fit(zoo.NBM(), rows)
      >>> table = zoo.score(model, np.array([[1.0, 1.0, 1.0], [1.0, 5.0, 1.0]]))
      >>> table.root_cause.tolist(), round(table["1.expected"][1])
      (['', '1'], 1)
    """

    batch_type: ClassVar[type] = Signals

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Returns the default, since this method follows no single paper."""
        return cls(**settings)

    def init(self, key: PRNGKeyArray, example: Signals) -> NBMState:
        """Returns a state that has learned nothing. Nothing is random, so `key` is not used."""
        signals = example.values.shape[-1]
        return _start(signals, signals if example.peers is None else 2 * signals)

    def update(self, state: NBMState, batch: Signals) -> tuple[NBMState, SignalVerdict]:
        """Judges each row, and learns each block of 64 rows once it is whole."""
        blocks, places, pending = rows.align(state.pending, rows.complete(batch, state.columns))

        def watch(learned: Learned, block: Rows) -> tuple[Learned, SignalVerdict]:
            context, verdict, evidence = judging.judge_block(
                learned.parameters, learned.context, block
            )
            following = learned._replace(context=context)
            learned, changed = jax.lax.cond(
                block.valid[-1],
                lambda: learning.learn_block(self, following, block, evidence),
                lambda: (learned, jnp.array(False)),
            )
            is_last = jnp.arange(rows.BLOCK) == rows.BLOCK - 1
            return learned, verdict._replace(change_point=is_last & changed)

        learned, verdicts = jax.lax.scan(watch, state.learned, blocks)
        return state._replace(learned=learned, pending=pending), _take(verdicts, places)

    def judge(self, state: NBMState, batch: Signals) -> tuple[NBMState, SignalVerdict]:
        """Returns the state for the next batch and the verdict on each row, and learns nothing."""
        new = rows.complete(batch, state.columns)
        new = new._replace(learnable=jnp.zeros_like(new.valid))
        blocks, places, pending = rows.align(state.pending, new)

        def step(context: judging.Context, block: Rows) -> tuple[judging.Context, SignalVerdict]:
            following, verdict, _ = judging.judge_block(state.learned.parameters, context, block)
            keep = functools.partial(jnp.where, block.valid[-1])
            return jax.tree.map(keep, following, context), verdict

        context, verdicts = jax.lax.scan(step, state.learned.context, blocks)
        learned = state.learned._replace(context=context)
        return state._replace(learned=learned, pending=pending), _take(verdicts, places)

    def score(self, state: NBMState, batch: Signals) -> Float[Array, " rows"]:
        """Returns each row's score in times its limit, and 0 while the model is learning."""
        return self.judge(state, batch)[1].score

    def advance(self, state: NBMState, batch: Signals) -> NBMState:
        """Returns the state with its moving averages carried past `batch`."""
        return self.judge(state, batch)[0]

    def finish(
        self, state: NBMState, learned: Iterable[Signals], held_out: Iterable[Signals]
    ) -> NBMState:
        """Returns the model of a healthy history, in place of what `state` had learned.

        Call it outside `jax.jit`. It holds out each stretch in turn, so it learns `held_out` too.
        """
        return self._learn_history(state, [*learned, *held_out], healthy=True)[0]

    def scan(self, state: NBMState, batch: Signals) -> tuple[NBMState, SignalVerdict]:
        """Learns a history that may hold faults, and judges each stretch of it by the others.

        Call it outside `jax.jit`. Padding gets no verdict, so the verdicts are of the valid rows.
        """
        return self._learn_history(state, [batch], healthy=False)

    def _learn_history(
        self, state: NBMState, batches: list[Signals], healthy: bool
    ) -> tuple[NBMState, SignalVerdict]:
        parts = [rows.complete(batch, state.columns, np) for batch in batches]
        whole = jax.tree.map(lambda *fields: np.concatenate(fields), *parts)
        whole = jax.tree.map(lambda field: field[whole.valid], whole)
        fresh = _start(whole.kinds.shape[1], state.columns)
        if (count := whole.learnable.sum()) >= history.FEWEST_ROWS:
            learned, verdict = history.learn_history(self, fresh.learned, whole, healthy)
            return fresh._replace(learned=learned), verdict
        warn(
            f"{count:,} rows are too few for NBM, which needs {history.FEWEST_ROWS} to judge some "
            "by the others: it is still learning. Add more, or go on with `watch`"
        )
        return jax.jit(self.update)(
            fresh, jax.tree.map(lambda *fields: np.concatenate(fields), *batches)
        )

    def frozen(self, state: NBMState) -> NBMState:
        """Returns a state that judges alike, without what only learning needs."""
        summary = jax.tree.map(lambda _: jnp.zeros((), jnp.float32), state.learned.summary)
        return state._replace(learned=state.learned._replace(summary=summary))

    def moments(self, state: NBMState) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """Returns each signal's mean, and a diagonal covariance as wide as its range suggests."""
        parameters, signals = state.learned.parameters, state.pending.kinds.shape[-1]
        centre, scale = parameters.scaling
        mean = centre + scale * parameters.regression.mean_values
        return mean[:signals], jnp.diag(scale[:signals] ** 2)

    def own_threshold(self, state: NBMState) -> float:
        """Returns 1, since scores are in times the limit."""
        return 1.0

    def score_unit(self) -> str:
        """Returns the unit of a score."""
        return "times the limit"

    def signal_intake(self) -> SignalIntake:
        """Asks for the signals' kinds, the time of day, and a fleet's peers."""
        return SignalIntake(kinds=True, time_of_day=True, peers=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _start(signals: int, columns: int) -> NBMState:
    return NBMState(
        learning.start(signals, columns),
        rows.make_empty_block(signals, columns),
    )


def _take(verdicts: SignalVerdict, places: Int[Array, " rows"]) -> SignalVerdict:
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[places], verdicts)
