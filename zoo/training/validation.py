"""How well a state does on data that it has not learned."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Float64

from zoo.abilities import Plan
from zoo.detector import State
from zoo.inference.spread import ShardedStepper, make_stepper
from zoo.training.dataset import Dataset
from zoo.training.progress import TrainProgress
from zoo.utils import devices

_VALIDATIONS = 12
_MOST_SAMPLES = 2048
_PIECE = 64
_MARGIN = 0.25


def scores_of(
    detector: Any, state: State, examples: Dataset, over: Mesh | None = None
) -> Float64[np.ndarray, " n"]:
    pieces = examples.pieces(_PIECE, over)
    if over is None:
        stepper = make_stepper(detector, state, learn=False)
        scores = [stepper.step(piece).score for piece in pieces]
    else:
        spread = ShardedStepper(detector, state, over)
        scores = [np.asarray(spread.step_sharded(piece, _PIECE).score) for piece in pieces]
    return np.concatenate([np.zeros(0), *scores])[: len(examples)]


def is_due(pace: TrainProgress, plan: Plan, held_out: Dataset) -> bool:
    """At even steps of progress, but never so often that it takes a tenth of the time."""
    step, progress = pace.validated
    return (
        len(held_out) > 0
        and plan.warm_up < pace.progress < 1
        and pace.progress - progress >= 1 / _VALIDATIONS
        and (pace.step - step) * plan.batch_size >= 4 * min(len(held_out), _MOST_SAMPLES)
    )


def validation_error(detector: Any, state: State, held_out: Dataset, over: Mesh | None) -> float:
    """1 - AUROC where there are both classes, else the loss. Never NaN. `state` is on the mesh."""
    stride = 1 if detector.plan().run > 1 else -(-len(held_out) // _MOST_SAMPLES)
    held_out = held_out[::stride][:_MOST_SAMPLES]
    if (held_out.labels == 1).any() and (held_out.labels != 1).any():
        from sklearn.metrics import roc_auc_score  # takes a second

        scores = scores_of(detector, state, held_out, over)
        finite = np.isfinite(scores).all()
        return 1 - float(roc_auc_score(held_out.labels == 1, scores)) if finite else math.inf
    size = detector.plan().batch_size
    losses = []
    for piece in held_out.pieces(size, over):
        if over is None:
            losses.append(_loss(detector, state, piece))
        else:
            loss_of = devices.jit_sharded(_state_and_loss, state, size, over, donate=False)
            losses.append(np.asarray(loss_of(detector, state, piece)[1]))
    weights = np.minimum(size, len(held_out) - size * np.arange(len(losses)))
    return float(np.nan_to_num(np.average(losses, weights=weights), nan=math.inf, posinf=math.inf))


def clearly_worse(error: float, pace: TrainProgress) -> bool:
    """The best of many noisy validations flatters, so the final weights get the doubt."""
    return error > pace.best + _MARGIN * abs(pace.best) + 1e-3


@functools.partial(jax.jit, static_argnums=0)
def _loss(detector: Any, state: State, batch: Any) -> Float[Array, ""]:
    return detector.update(state, batch)[1].loss  # the compiler drops the gradient


def _state_and_loss(detector: Any, state: State, batch: Any) -> tuple[State, Float[Array, ""]]:
    return state, _loss(detector, state, batch)
