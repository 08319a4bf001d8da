"""Measures a state on held-out data, and decides when the training loop should do so."""

import functools
import math
from typing import Protocol

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Float64

from zoo.abilities import Plan, Trainable
from zoo.detector import Batch, Detector, State
from zoo.inference.steps import ShardedStepper, make_stepper
from zoo.training.dataset import Dataset
from zoo.training.progress import TrainProgress
from zoo.utils import devices

EVAL_BATCH_SIZE = 64
"""The batch size for every pass over the data other than the steps of the training loop."""

_MAX_VALIDATIONS = 12
_MAX_SAMPLES = 2048
_RELATIVE_MARGIN = 0.25


class TrainableDetector(Detector, Trainable, Protocol):
    """A detector that is also `Trainable`."""


def compute_scores(
    detector: Detector, state: State, dataset: Dataset, mesh: Mesh | None = None
) -> Float64[np.ndarray, " samples"]:
    """Scores the samples of `dataset` in order.

    With a `mesh`, the work is shared by its processes, which must all call this. Without one, each
    process scores all samples on its own devices.
    """
    batches = dataset.batches(EVAL_BATCH_SIZE, mesh)
    if mesh is None:
        stepper = make_stepper(detector, state, learn=False)
        scores = [stepper.step(batch).score for batch in batches]
    else:
        stepper = ShardedStepper(detector, state, mesh)
        scores = [jax.device_get(stepper.step_sharded(b, EVAL_BATCH_SIZE).score) for b in batches]
    return np.concatenate([np.zeros(0), *scores])[: len(dataset)]


def is_validation_due(progress: TrainProgress, plan: Plan, samples: int) -> bool:
    """Returns whether to validate now, on a validation set of so many samples.

    Validations are evenly spaced over the schedule, but take at most about a tenth of the time.
    """
    last_step, last_fraction = progress.last_validation
    return (
        samples > 0
        and plan.warm_up < progress.fraction < 1
        and progress.fraction - last_fraction >= 1 / _MAX_VALIDATIONS
        and (progress.step - last_step) * plan.batch_size >= 4 * min(samples, _MAX_SAMPLES)
    )


def compute_validation_error(
    detector: TrainableDetector, state: State, dataset: Dataset, mesh: Mesh | None
) -> float:
    """Returns 1 - AUROC if `dataset` has both classes, and otherwise the mean loss.

    Args:
      detector: The detector in training.
      state: Its state, replicated on `mesh`.
      dataset: The validation set. At most 2,048 of its samples are used.
      mesh: The devices of all processes, or None for one device.

    Returns:
      The error. Scores or losses that are not finite give infinity, never NaN.
    """
    # A detector that trains on runs of consecutive samples cannot be given every n-th one.
    stride = 1 if detector.plan().run > 1 else math.ceil(len(dataset) / _MAX_SAMPLES)
    dataset = dataset[::stride][:_MAX_SAMPLES]
    is_fault = dataset.labels == 1
    if is_fault.any() and not is_fault.all():
        from sklearn.metrics import roc_auc_score  # The import takes a second.

        scores = compute_scores(detector, state, dataset, mesh)
        return 1 - float(roc_auc_score(is_fault, scores)) if np.isfinite(scores).all() else math.inf
    size = detector.plan().batch_size
    step = devices.jit_sharded(_loss_step, state, size, mesh, donate=False) if mesh else _loss_step
    losses = [np.asarray(step(detector, state, batch)[1]) for batch in dataset.batches(size, mesh)]
    weights = np.minimum(size, len(dataset) - size * np.arange(len(losses)))
    return float(np.nan_to_num(np.average(losses, weights=weights), nan=math.inf, posinf=math.inf))


def is_clearly_worse(error: float, best_error: float) -> bool:
    """Returns whether `error` exceeds `best_error` by more than noise would explain.

    The best of many noisy validations is optimistic, so the final weights get a margin.
    """
    return error > best_error + _RELATIVE_MARGIN * abs(best_error) + 1e-3


@functools.partial(jax.jit, static_argnums=0)
def _loss_step(detector: Detector, state: State, batch: Batch) -> tuple[State, Float[Array, ""]]:
    # The updated state is not returned, so the compiler removes the gradient.
    return state, detector.update(state, batch)[1].loss
