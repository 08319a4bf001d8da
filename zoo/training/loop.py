"""The training loop."""

import functools
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from zoo.detector import State
from zoo.errors import InputError, warn
from zoo.training.checkpointing import TrainCheckpointer
from zoo.training.dataset import Dataset
from zoo.training.memory import retain_freed_memory
from zoo.training.progress import Budget, TrainProgress
from zoo.training.sampling import Sampler
from zoo.training.validation import clearly_worse, is_due, validation_error
from zoo.utils import devices, hosts

_MOST_FAILURES = 50
_SECONDS_BETWEEN_CHECKPOINTS = 5.0
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _step(detector: Any, state: State, batch: Any, progress: Float[Array, ""]) -> tuple[State, Any]:
    learned, info = detector.update(detector.paced(state, progress), batch)
    finite = jnp.isfinite(info.loss)
    return jax.tree.map(lambda new, old: jnp.where(finite, new, old), learned, state), info.loss


def train(
    detector: Any,
    state: State,
    learned: Dataset,
    held_out: Dataset,
    *,
    seed: int,
    seconds: float | None,
    clock: Callable[[], float],
    journal: TrainCheckpointer | None = None,
    resume: bool = False,
    max_steps: int | None = None,
) -> State:
    """Runs a `Trainable` detector's schedule. `clock` gives the seconds used of the budget.

    With several devices, each holds the whole state and a part of every batch. With several
    processes, each decides by the clock, the loss and the validation error of process 0.
    """
    plan = detector.plan()
    plan = plan._replace(steps=min(plan.steps, max_steps or plan.steps))
    sampler, pace, best = (
        Sampler(plan, learned.labels, seed),
        TrainProgress.start(plan, len(learned)),
        state,
    )
    if journal:
        pace, (state, best) = journal.start(pace, (state, best), resume)
    over = devices.get_global_mesh()
    state, best = devices.replicate((state, best), over)
    state, earlier = _copy(state), pace.seconds
    size = len(sampler.draw(0))
    step = _step if over is None else devices.jit_sharded(_step, state, size, over)

    def validate() -> float:
        return devices.broadcast_numbers(over, validation_error(detector, state, held_out, over))[0]

    finishing = plan.finishing * (len(learned) + len(held_out)) + len(held_out)
    budget = Budget(seconds and seconds - earlier, finishing / plan.batch_size)
    next_checkpoint, mean_loss = 0.0, math.nan
    with (
        retain_freed_memory(),
        tqdm(
            desc="training",
            total=1.0,
            initial=pace.progress,
            bar_format=_BAR,
            mininterval=_interval(),
            disable=not hosts.is_primary(),
        ) as bar,
    ):
        while not pace.done and pace.failures < _MOST_FAILURES:
            drawn = learned.positions[sampler.draw(pace.step)]
            batch = learned.placed(drawn, None, size, over)
            state, loss = step(detector, state, batch, np.float32(pace.progress))
            loss, now, next_checkpoint = devices.broadcast_numbers(
                over, float(loss), clock(), next_checkpoint
            )
            finite = math.isfinite(loss)
            pace = pace.stepped(budget.affordable_steps(now), finite, earlier + now)
            if is_due(pace, plan, held_out):
                error = validate()
                best = _copy(state) if error < pace.best else best
                pace = pace.after_validation(error)
            if journal and now >= next_checkpoint:
                began = time.monotonic()
                journal.write(pace, (state, best))
                # The first one also imports Orbax.
                cost = (time.monotonic() - began) * (next_checkpoint > 0)
                next_checkpoint = clock() + max(_SECONDS_BETWEEN_CHECKPOINTS, 40 * cost)
            if finite:
                mean_loss = loss if math.isnan(mean_loss) else 0.95 * mean_loss + 0.05 * loss
            bar.set_postfix_str(f"step {pace.step:,}, loss {mean_loss:.4g}", refresh=False)
            bar.update(min(pace.progress, 1.0) - bar.n)
    _report_failures(pace)
    if pace.best < math.inf and clearly_worse(validate(), pace):
        state = best
    return state if over is None else devices.to_default_device(devices.replicate(state, over))


def _copy(state: State) -> State:
    return jax.tree.map(jnp.array, state)


def _interval() -> float:
    """A log file gets a line now and then, not ten a second."""
    return 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 30.0


def _report_failures(pace: TrainProgress) -> None:
    remedy = "lower learning_rate, or look for extreme values in the data"
    if pace.failures and pace.failures == pace.step:
        raise InputError(f"the loss was never finite: {remedy}")
    if pace.failures >= _MOST_FAILURES:
        warn(f"training stopped at step {pace.step:,}, as the loss was not finite: {remedy}")
