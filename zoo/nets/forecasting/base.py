"""The settings and steps that both detectors with a context have."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from zoo.abilities import Intake, Plan
from zoo.detector import Frames
from zoo.nets import descent
from zoo.nets.batches import completed
from zoo.nets.descent import StepInfo, TrainState
from zoo.nets.forecasting import augment
from zoo.nets.forecasting.context import ContextBuffer
from zoo.nets.forecasting.encoders import SHRINKAGE
from zoo.nets.forecasting.network import Forecast
from zoo.settings import require

_BEYOND_CONTEXT = 18


class ContextState(NamedTuple):
    train_state: TrainState
    memory: ContextBuffer
    scales: Any  # what `finish` measured on normal frames

    @staticmethod
    def saved_names() -> dict[str, str]:
        return {"train_state": "learning"}


class Statistics(NamedTuple):
    network: Any
    extremes: augment.Extremes


@dataclasses.dataclass(frozen=True)
class ForecastingDetector:
    """A network that judges a fixed camera's frame by the time and the frames before it.

    Attributes:
      context: K, the earlier frames that count. 0 gives a plain image model, with no times.
      use_gap: The network sees the time since the frame before.
      use_elapsed: It sees the time since the day began.
      network: "small", or the encoder and decoder of the "paper".
      core: "convlstm" keeps a map of states, and "lstm" a vector.
      hidden: The core's channels.
      layers: The core's layers.
      width: The channels of the small encoder and decoder.
      size: Height and width. None keeps the frames' shape, in about `most_pixels`.
      most_pixels: See `size`.
      fixed_camera: False admits images of any size, and reports them as a gallery.
      lasting_faults: Train with made-up lasting faults in the context.
      learning_rate: Adam's.
      decay_rate: Warm the learning rate up, and then lower it along a cosine.
      weight_decay: Added to the gradient, times the weights.
      batch_size: Frames in a step, in runs of 18 more than the context.
      steps: The longest schedule.
      epochs: The most passes over the data; None for no limit.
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
            object.__setattr__(self, "size", tuple(self.size))
        sized = self.size is None or (len(self.size) == 2 and min(self.size) >= 4)
        require(self, "size", sized, "a height and a width of 4 or more")
        require(self, "network", self.network in ("small", "paper"), "small or paper")
        require(self, "core", self.core in ("convlstm", "lstm"), "convlstm or lstm")
        require(self, "epochs", self.epochs is None or self.epochs > 0, "a positive number")
        require(self, "batch_size", self.batch_size > self.context, "more than context")
        for name in ("hidden", "layers", "width", "most_pixels", "learning_rate", "steps"):
            require(self, name, getattr(self, name) > 0, "a positive number")
        for name in ("context", "weight_decay"):
            require(self, name, getattr(self, name) >= 0, "0 or more")

    def intake(self) -> Intake:
        """One scale for all frames, which keeps the absolute temperature."""
        size: Any = self.size
        return Intake(size, self.most_pixels, SHRINKAGE, "global", self.fixed_camera)

    def why_times_are_needed(self) -> str | None:
        """To put frames in order, and to find the days."""
        remedy = "add a time column, put times in the file names, or set context=0"
        return f"context={self.context} needs them: {remedy}" if self.context else None

    def plan(self) -> Plan:
        """Runs of consecutive frames, each of which is both a target and context."""
        run = min(self.batch_size, self.context + _BEYOND_CONTEXT) if self.context else 1
        size = self.batch_size // run * run
        return Plan(self.steps, size, self.epochs, run=run, warm_up=0.3, finishing=1.0)

    def paced(self, state: ContextState, progress: Float[Array, ""]) -> ContextState:
        """Moves the schedule."""
        return state._replace(train_state=state.train_state._replace(progress=progress))

    def advance(self: Any, state: ContextState, batch: Frames) -> ContextState:
        """Takes the frames into the context. `explain` does so while it scores them."""
        return self.explain(state, batch)[0]

    def score(self: Any, state: ContextState, batch: Frames) -> Float[Array, " frames"]:
        """Each frame's context is what precedes it, in `batch` and in what `advance` was given."""
        return self.explain(state, batch)[1].score

    def _completed(self, batch: Frames) -> Any:
        """Frames with no gaps at all follow one another."""
        return completed(
            batch if batch.gaps is not None else batch._replace(gaps=jnp.zeros(len(batch.images)))
        )

    def _optimiser(self) -> optax.GradientTransformation:
        return optax.chain(
            optax.clip_by_global_norm(1.0 if self.decay_rate else jnp.inf),
            optax.add_decayed_weights(self.weight_decay),
            optax.adam(self.learning_rate, b2=0.99 if self.decay_rate else 0.999),
        )

    def _begin(self, key: PRNGKeyArray, network: Any, frames: Any, *inputs: Any) -> TrainState:
        weights_key, step_key = jax.random.split(key)
        variables = descent.initialised(network, weights_key, frames, *inputs)
        extremes = augment.Extremes(jnp.zeros((2, *frames.images.shape[1:])), jnp.bool_(False))
        statistics = Statistics(variables.get("batch_stats", {}), extremes)
        return descent.create_train_state(
            step_key, variables["params"], statistics, self._optimiser()
        )

    def _step(
        self,
        state: ContextState,
        batch: Frames,
        loss_of: Callable[[dict, Any, Any, PRNGKeyArray], tuple[Array, Any]],
    ) -> tuple[ContextState, StepInfo]:
        """`loss_of` takes variables, the frames as context, the clean frames and a key."""
        frames, train_state = self._completed(batch), state.train_state
        frames = frames._replace(valid=frames.valid & (frames.labels != 1))
        extremes = augment.with_batch(train_state.statistics.extremes, frames.images, frames.valid)

        def objective(params: Any, key: PRNGKeyArray) -> tuple[Array, Statistics]:
            fault_key, key = jax.random.split(key)
            seen = frames.images
            if self.lasting_faults and self.context:
                seen = augment.inject_faults(fault_key, seen, extremes, self.context)
            variables = {"params": params, "batch_stats": train_state.statistics.network}
            loss, changed = loss_of(variables, frames._replace(images=seen), frames, key)
            return loss, Statistics(changed.get("batch_stats", {}), extremes)

        rate = (
            descent.learning_rate_scale(train_state.progress, 0.03)
            if self.decay_rate
            else jnp.float32(1)
        )
        usable = frames.valid.any()
        train_state, info = descent.train_step(
            train_state, objective, self._optimiser(), rate, self.steps, usable
        )
        return state._replace(train_state=train_state), info


def variables_of(state: ContextState) -> dict[str, Any]:
    return {"params": state.train_state.params, "batch_stats": state.train_state.statistics.network}


def emptied(memory: Any) -> ContextBuffer:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), memory)


def forecast_loss(forecast: Forecast, frames: Any) -> Float[Array, ""]:
    """The mean squared error. Its gradient also teaches the spread, by Gaussian likelihood."""
    errors = frames.images - forecast.mean
    level = jax.lax.stop_gradient(errors.mean((1, 2, 3))) / forecast.spread
    unsure = 0.01 * descent.masked_mean(level**2 / 2 + jnp.log(forecast.spread), frames.valid)
    squared = descent.masked_mean(jnp.square(errors).mean((1, 2, 3)), frames.valid)
    return squared + (unsure - jax.lax.stop_gradient(unsure))


def level_error(forecast: Forecast, frames: Any) -> Float[Array, " n"]:
    """How many spreads each frame's mean value is from the forecast's."""
    return jnp.abs((frames.images - forecast.mean).mean((1, 2, 3))) / forecast.spread
