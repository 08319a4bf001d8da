"""The settings, the training step and the measuring of errors that ConvLSTM and Glow share."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, Literal, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.typing import VariableDict
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from zoo.abilities import Intake, Plan
from zoo.detector import Frames, FrameVerdict
from zoo.nets import descent
from zoo.nets.batches import CompleteFrames, complete_batch, subsample_evenly
from zoo.nets.descent import Scalar, StepInfo, TrainState
from zoo.nets.forecasting import augment
from zoo.nets.forecasting.context import ContextBuffer, make_unsized_buffer
from zoo.nets.forecasting.encoders import SMALL_STRIDE
from zoo.settings import require

_RUN_BEYOND_CONTEXT = 18  # A training run has this many frames with a full context.
_MAX_ERROR_VALUES = 2**23  # `finish` holds about this many numbers of each data set in memory.

LossFunction = Callable[
    [VariableDict, CompleteFrames, CompleteFrames, PRNGKeyArray], tuple[Scalar, VariableDict]
]
"""From variables, context frames, target frames and a key to the loss and changed variables."""


class Statistics(NamedTuple):
    """What training measures without a gradient.

    Attributes:
      network: The network's `batch_stats` collection.
      extremes: The coldest and the hottest training frame, for `augment.inject_faults`.
    """

    network: PyTree
    extremes: augment.Extremes


class ContextState(NamedTuple):
    """The state of a forecasting detector.

    Attributes:
      train_state: The network's weights, with `Statistics` as its statistics.
      buffer: The context of the next frame.
      scales: The size of the errors on normal frames, which `finish` measures.
    """

    train_state: TrainState
    buffer: ContextBuffer
    scales: PyTree

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each field that is saved under another name."""
        return {"train_state": "learning", "buffer": "memory"}

    @property
    def variables(self) -> VariableDict:
        """The network's Flax variables."""
        train_state = self.train_state
        return {"params": train_state.params, "batch_stats": train_state.statistics.network}


@dataclasses.dataclass(frozen=True)
class ForecastingDetector(abc.ABC):
    """A network that scores a fixed camera's frame given the time and the frames before it.

    `zoo.ConvLSTM` and `zoo.Glow` describe the settings. A subclass adds the network, the loss and
    the score.
    """

    context: int = 30
    use_gap: bool = True
    use_elapsed: bool = True
    network: Literal["small", "paper"] = "small"
    core: Literal["convlstm", "lstm"] = "convlstm"
    hidden: int = 8
    layers: int = 1
    width: int = 16
    size: tuple[int, ...] | None = None
    most_pixels: int = 2560
    fixed_camera: bool = True
    lasting_faults: bool = True
    learning_rate: float = 3e-3
    decay_rate: bool = True
    weight_decay: float = 0.0
    batch_size: int = 96
    steps: int = 1500
    epochs: float | None = 100.0

    batch_type: ClassVar[type] = Frames

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", size := tuple(self.size))
            is_size = len(size) == 2 and min(size) >= 4
            require(self, "size", is_size, "a height and a width of 4 or more")
        require(self, "network", self.network in ("small", "paper"), "small or paper")
        require(self, "core", self.core in ("convlstm", "lstm"), "convlstm or lstm")
        require(self, "epochs", self.epochs is None or self.epochs > 0, "a positive number")
        require(self, "batch_size", self.batch_size > self.context, "more than context")
        for name in ("hidden", "layers", "width", "most_pixels", "learning_rate", "steps"):
            require(self, name, getattr(self, name) > 0, "a positive number")
        for name in ("context", "weight_decay"):
            require(self, name, getattr(self, name) >= 0, "0 or more")

    @abc.abstractmethod
    def explain(self, state: ContextState, batch: Frames) -> tuple[ContextState, FrameVerdict]:
        """Returns the state for the next batch, and each frame's score, forecast and heat map."""

    @abc.abstractmethod
    def _compute_errors(
        self, state: ContextState, context: CompleteFrames, targets: CompleteFrames
    ) -> tuple[ContextState, PyTree]:
        """Returns the state for the next batch, and the unscaled errors of each target frame.

        `context` is the same frames as `targets`, perhaps with injected faults.
        """

    def intake(self) -> Intake:
        """Asks for one scaling of all frames, which keeps their absolute temperature."""
        size = None if self.size is None else (self.size[0], self.size[1])
        return Intake(size, self.most_pixels, SMALL_STRIDE, "global", self.fixed_camera)

    def why_times_are_needed(self) -> str | None:
        """Returns the remedy for frames without times, which order a context and mark its day."""
        remedy = "add a time column, put times in the file names, or set context=0"
        return f"context={self.context} needs them: {remedy}" if self.context else None

    def plan(self) -> Plan:
        """Asks for batches of runs of consecutive frames. Each is both a target and context."""
        run = min(self.batch_size, self.context + _RUN_BEYOND_CONTEXT) if self.context else 1
        size = self.batch_size // run * run
        return Plan(self.steps, size, self.epochs, run=run, warm_up=0.3, finishing=1.0)

    def paced(self, state: ContextState, progress: Float[Array, ""]) -> ContextState:
        """Returns the state with its training schedule moved to `progress`, from 0 to 1."""
        return state._replace(train_state=state.train_state._replace(progress=progress))

    def advance(self, state: ContextState, batch: Frames) -> ContextState:
        """Returns the state with `batch` in its context, as `explain` does. It learns nothing."""
        return self.explain(state, batch)[0]

    def score(self, state: ContextState, batch: Frames) -> Float[Array, " frames"]:
        """Scores each frame, given those before it in `batch` and those that `advance` took in."""
        return self.explain(state, batch)[1].score

    def _complete(self, batch: Frames) -> CompleteFrames:
        """Completes a batch. If it has no gaps at all, its frames count as consecutive."""
        gaps = jnp.zeros(len(batch.images)) if batch.gaps is None else batch.gaps
        return complete_batch(batch._replace(gaps=gaps))

    def _make_optimiser(self) -> optax.GradientTransformation:
        return optax.chain(
            optax.clip_by_global_norm(1.0 if self.decay_rate else jnp.inf),
            optax.add_decayed_weights(self.weight_decay),
            optax.adam(self.learning_rate, b2=0.99 if self.decay_rate else 0.999),
        )

    def _init_state(
        self, key: PRNGKeyArray, network: nn.Module, frames: CompleteFrames, scales: PyTree
    ) -> ContextState:
        """Returns a state with random weights and no context."""
        weights_key, step_key = jax.random.split(key)
        variables = descent.init_variables(network, weights_key, frames)
        extremes = augment.Extremes(jnp.zeros((2, *frames.images.shape[1:])), jnp.bool_(False))
        statistics = Statistics(variables.get("batch_stats", {}), extremes)
        params, optimiser = variables["params"], self._make_optimiser()
        train_state = descent.create_train_state(step_key, params, statistics, optimiser)
        state = ContextState(train_state, make_unsized_buffer(), scales)
        like = jax.eval_shape(self._compute_errors, state, frames, frames)[0].buffer
        return state._replace(buffer=jax.tree.map(jnp.zeros_like, like))

    def _train_step(
        self, state: ContextState, batch: Frames, loss_function: LossFunction
    ) -> tuple[ContextState, StepInfo]:
        """Takes a gradient step on the frames that are not labelled as faults."""
        frames, train_state = self._complete(batch), state.train_state
        frames = frames._replace(valid=frames.valid & (frames.labels != 1))
        extremes = train_state.statistics.extremes
        extremes = augment.update_extremes(extremes, frames.images, frames.valid)

        def objective(params: PyTree, key: PRNGKeyArray) -> tuple[Scalar, Statistics]:
            fault_key, key = jax.random.split(key)
            images = frames.images
            if self.lasting_faults and self.context:
                images = augment.inject_faults(fault_key, images, extremes, self.context)
            variables = {**state.variables, "params": params}
            loss, changed = loss_function(variables, frames._replace(images=images), frames, key)
            return loss, Statistics(changed.get("batch_stats", {}), extremes)

        scale = descent.learning_rate_scale(train_state.progress, 0.03) if self.decay_rate else 1.0
        train_state, info = descent.train_step(
            train_state, objective, self._make_optimiser(), scale, self.steps, frames.valid.any()
        )
        return state._replace(train_state=train_state), info

    def _collect_normal_errors(
        self, state: ContextState, train: Iterable[Frames], validation: Iterable[Frames]
    ) -> tuple[PyTree, PyTree]:
        """Returns `_compute_errors` for the training frames and for the validation frames.

        The training frames get faults in their context, as in training: the forecast is poorer
        after a fault, and that must count as normal. They stand in for missing validation frames.
        """
        inject = self.lasting_faults and self.context > 0
        train_errors = _stack(self._iterate_errors(state, train, inject))
        return train_errors, _stack(self._iterate_errors(state, validation, False)) or train_errors

    def _iterate_errors(
        self, state: ContextState, batches: Iterable[Frames], inject: bool
    ) -> Iterator[PyTree]:
        state, count = state._replace(buffer=jax.tree.map(jnp.zeros_like, state.buffer)), 0
        for batch in batches:
            state, errors = self._compute_batch_errors(state, batch, count, inject)
            errors = jax.device_get(errors)
            for row in np.flatnonzero(complete_batch(batch).valid):
                count += 1
                # `take` copies the row. A view would keep the whole batch in memory.
                yield jax.tree.map(functools.partial(np.take, indices=row, axis=0), errors)

    @functools.partial(jax.jit, static_argnums=0)
    def _compute_batch_errors(
        self, state: ContextState, batch: Frames, seed: int, inject: bool
    ) -> tuple[ContextState, PyTree]:
        frames, extremes = self._complete(batch), state.train_state.statistics.extremes
        faulty = augment.inject_faults(jax.random.key(seed), frames.images, extremes, self.context)
        context = frames._replace(images=jnp.where(inject, faulty, frames.images))
        return self._compute_errors(state, context, frames)


def _stack(rows: Iterable[PyTree]) -> PyTree:
    """Stacks evenly spaced rows, in bounded memory. Returns None if there are none."""
    kept = subsample_evenly(rows, _MAX_ERROR_VALUES, lambda row: sum(map(np.size, row)))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *kept) if kept else None
