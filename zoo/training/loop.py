"""The training loop for `Trainable` detectors."""

import functools
import math
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from zoo.detector import Batch, State
from zoo.errors import InputError, warn
from zoo.training.checkpointing import TrainCheckpointer
from zoo.training.dataset import Dataset
from zoo.training.memory import retain_freed_memory
from zoo.training.progress import FitOptions, TimeBudget, TrainProgress
from zoo.training.sampling import Sampler
from zoo.training.validation import (
    TrainableDetector,
    compute_validation_error,
    is_clearly_worse,
    is_validation_due,
)
from zoo.utils import devices, hosts

_MAX_NONFINITE_STEPS = 50
_SECONDS_BETWEEN_CHECKPOINTS = 5.0


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _step(
    detector: TrainableDetector, state: State, batch: Batch, fraction: Float[Array, ""]
) -> tuple[State, Float[Array, ""]]:
    """Returns the next state and the loss. A step whose loss is not finite changes nothing."""
    updated, info = detector.update(detector.paced(state, fraction), batch)
    is_finite = jnp.isfinite(info.loss)
    return jax.tree.map(lambda new, old: jnp.where(is_finite, new, old), updated, state), info.loss


def run_training(
    detector: TrainableDetector,
    state: State,
    train: Dataset,
    validation: Dataset,
    options: FitOptions,
    checkpointer: TrainCheckpointer | None = None,
) -> State:
    """Runs the detector's training schedule.

    With several devices, each holds the whole state and a part of every batch. With several
    processes, all follow the clock, the loss and the validation error of process 0.

    Args:
      detector: Its `plan` gives the schedule.
      state: The initial state, which is not changed.
      train: The samples to learn from.
      validation: The samples for early stopping. It may be empty.
      options: The seed, and the limits on time and on steps.
      checkpointer: If given, the run starts from its checkpoint and writes new ones.

    Returns:
      The final state, or the one with the best validation error if the final one is clearly worse.

    Raises:
      InputError: No step had a finite loss.
    """
    plan = detector.plan()
    plan = plan._replace(steps=min(plan.steps, options.max_steps or plan.steps))
    sampler = Sampler(plan, train.labels, options.seed)
    progress, best_state = TrainProgress.start(plan, len(train)), state
    if checkpointer:
        progress, (state, best_state) = checkpointer.restore(progress, (state, best_state))
    mesh = devices.get_global_mesh()
    state, best_state = devices.replicate((state, best_state), mesh)
    state = jax.tree.map(jnp.array, state)  # Each step donates the state, so it needs a copy.
    size = len(sampler.draw(0))
    step = _step if mesh is None else devices.jit_sharded(_step, state, size, mesh)

    def validate() -> float:
        error = compute_validation_error(detector, state, validation, mesh)
        return devices.broadcast_numbers(mesh, error)[0]

    resumed_seconds = progress.seconds
    finishing = plan.finishing * (len(train) + len(validation)) + len(validation)
    seconds_left = options.max_seconds and options.max_seconds - resumed_seconds
    budget = TimeBudget(seconds_left, finishing / plan.batch_size)
    next_save, mean_loss = 0.0, math.nan
    with retain_freed_memory(), _make_progress_bar(progress.fraction) as bar:
        while progress.fraction < 1 and progress.nonfinite_steps < _MAX_NONFINITE_STEPS:
            batch = train.load_batch(train.positions[sampler.draw(progress.step)], None, size, mesh)
            state, loss = step(detector, state, batch, np.float32(progress.fraction))
            numbers = float(loss), options.elapsed(), next_save
            loss, now, next_save = devices.broadcast_numbers(mesh, *numbers)
            affordable_steps, is_finite = budget.count_affordable_steps(now), math.isfinite(loss)
            progress = progress.record_step(affordable_steps, is_finite, resumed_seconds + now)
            if is_validation_due(progress, plan, len(validation)):
                error = validate()
                if error < progress.best_error:
                    best_state = jax.tree.map(jnp.array, state)
                progress = progress.record_validation(error)
            if checkpointer and now >= next_save:
                start = time.monotonic()
                checkpointer.write(progress, (state, best_state))
                # Saving may take a 40th of the time. The first save also imports Orbax, so its
                # duration says nothing about later ones.
                duration = time.monotonic() - start if next_save else 0.0
                next_save = options.elapsed() + max(_SECONDS_BETWEEN_CHECKPOINTS, 40 * duration)
            if is_finite:
                mean_loss = loss if math.isnan(mean_loss) else 0.95 * mean_loss + 0.05 * loss
            bar.set_postfix_str(f"step {progress.step:,}, loss {mean_loss:.4g}", refresh=False)
            bar.update(min(progress.fraction, 1.0) - bar.n)
    _report_nonfinite_loss(progress)
    if progress.best_error < math.inf and is_clearly_worse(validate(), progress.best_error):
        state = best_state
    return state if mesh is None else devices.to_default_device(devices.replicate(state, mesh))


def _make_progress_bar(fraction: float) -> tqdm:
    is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        total=1.0,
        initial=fraction,
        bar_format="training: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
        mininterval=0.2 if is_interactive else 30.0,  # In a log file, each update stays.
        disable=not hosts.is_primary(),
    )


def _report_nonfinite_loss(progress: TrainProgress) -> None:
    remedy = "lower learning_rate, or look for extreme values in the data"
    if progress.nonfinite_steps and progress.nonfinite_steps == progress.step:
        raise InputError(f"the loss was never finite: {remedy}")
    if progress.nonfinite_steps >= _MAX_NONFINITE_STEPS:
        warn(f"training stopped at step {progress.step:,}, as the loss was not finite: {remedy}")
