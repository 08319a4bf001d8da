"""ForecastAD, and the autoencoder that it is without a context."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from kernels.blurring import blurred
from zoo.detector import Frames, FrameVerdict
from zoo.detectors.convlstm import whitening
from zoo.detectors.convlstm.whitening import Errors
from zoo.nets.descent import StepInfo
from zoo.nets.forecasting import base
from zoo.nets.forecasting.base import ContextState, ForecastingDetector
from zoo.nets.forecasting.network import Forecaster
from zoo.nets.forecasting.survey import collect_normal_errors
from zoo.settings import require

_PAPER = {
    "network": "paper",
    "core": "lstm",
    "hidden": 128,
    "layers": 4,
    "size": (256, 256),
    "error": "plain",
    "lasting_faults": False,
    "learning_rate": 1e-3,
    "decay_rate": False,
    "weight_decay": 1e-5,
    "batch_size": 48,
    "steps": 20_000,
}


@dataclasses.dataclass(frozen=True)
class ConvLSTM(ForecastingDetector):
    """Forecasts each frame of a thermal camera from the time and the K frames before it.

    The network is first an autoencoder, and then learns to predict the next frame. The score is
    the squared error. Patra and others, "Detecting abnormal operations in concentrated solar power
    plants from irregular sequences of thermal images". docs/receiver.md lists all settings.

    Attributes:
      pretraining: The share of the schedule in which it is an autoencoder.
      error: "plain" sums the squared error over pixels. "whitened" takes its worst part, each
        against its own size on normal frames, so that 1 is about the edge of normal.

    Example:
      >>> import jax, zoo
      >>> detector = zoo.ConvLSTM(context=2)
      >>> day = zoo.Frames(jax.random.normal(jax.random.key(0), (5, 8, 8, 1)))
      >>> state, info = jax.jit(detector.update)(detector.init(jax.random.key(1), day), day)
      >>> jax.jit(detector.score)(state, day).shape
      (5,)
    """

    pretraining: float = 0.1
    error: Literal["whitened", "plain"] = "whitened"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "pretraining", 0 <= self.pretraining < 1, "a share below 1")
        require(self, "error", self.error in ("whitened", "plain"), "whitened or plain")

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The published encoder, 4-layer LSTM of 128 and decoder, at 256 by 256."""
        return cls(**{**_PAPER, **settings})

    def plan(self) -> Any:
        """Validation begins once it forecasts."""
        plan = super().plan()
        return plan._replace(warm_up=max(plan.warm_up, self.pretraining))

    @functools.partial(jax.jit, static_argnums=0)
    def init(self, key: PRNGKeyArray, example: Frames) -> ContextState:
        """Random weights, and no context."""
        frames = self._completed(example)
        train_state = self._begin(key, self._network(), frames, None, False, True)
        state = ContextState(train_state, None, jnp.ones((), jnp.float32))  # type: ignore[arg-type]
        memory = jax.eval_shape(lambda: self._evidence(state, frames, frames)[0].memory)
        if self.error == "whitened":
            state = state._replace(scales=whitening.blank(*frames.images.shape[1:3]))
        return state._replace(memory=base.emptied(memory))

    def update(self, state: ContextState, batch: Frames) -> tuple[ContextState, StepInfo]:
        """One gradient step on the frames not labelled as faults. They are each other's context."""
        reconstruct = (state.train_state.progress < self.pretraining) | (self.context == 0)

        def loss_of(variables: dict, seen: Any, frames: Any, _: PRNGKeyArray) -> tuple[Array, Any]:
            forecast, changed = self._network().apply(
                variables, seen, None, True, reconstruct, mutable="batch_stats"
            )
            return base.forecast_loss(forecast, frames), changed

        return self._step(state, batch, loss_of)

    def explain(self, state: ContextState, batch: Frames) -> tuple[ContextState, FrameVerdict]:
        """The forecast, and the smoothed error scaled by that of normal frames."""
        frames = self._completed(batch)
        state, errors = self._evidence(state, frames, frames)
        if self.error == "whitened":
            heat = whitening.heat(state.scales, errors)
            score = jnp.square(heat.max((1, 2)))
        else:
            heat = _smoothed(errors) / state.scales
            score = jnp.square(errors.pixels).sum((1, 2))
        expected = frames.images[..., 0] - errors.pixels
        return state, FrameVerdict(score, expected=expected, heat=heat)

    def finish(
        self, state: ContextState, learned: Iterable[Frames], held_out: Iterable[Frames]
    ) -> ContextState:
        """Measures the errors on normal frames."""
        known, new = collect_normal_errors(self, state, learned, held_out)
        if self.error == "whitened":
            return state._replace(scales=whitening.fitted(known, new))
        return state._replace(scales=jnp.maximum(_smoothed(new).max(), 1e-12))

    def _network(self) -> Forecaster:
        return Forecaster(self, sums_times=self.network == "paper")

    def _evidence(self, state: ContextState, seen: Any, frames: Any) -> tuple[ContextState, Errors]:
        variables = base.variables_of(state)
        forecast: Any = self._network().apply(
            variables, seen, state.memory, False, not self.context
        )
        pixels, level = (frames.images - forecast.mean)[..., 0], base.level_error(forecast, frames)
        return state._replace(memory=forecast.memory), Errors(pixels, level, forecast.spread)


def _smoothed(errors: Errors) -> Float[Array, "n h w"]:
    return blurred(jnp.square(errors.pixels), min(errors.pixels.shape[1:]) / 32)


@dataclasses.dataclass(frozen=True)
class Autoencoder(ConvLSTM):
    """The baseline that sees one frame and no time. Its score is the plain squared error."""

    context: int = 0
    error: Literal["whitened", "plain"] = "plain"
