"""DensityAD: a GLOW conditioned on a forecaster's context."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from kernels.blurring import blurred
from zoo.abilities import Intake
from zoo.detector import Frames, FrameVerdict
from zoo.detectors.glow import flow
from zoo.nets.descent import StepInfo, masked_mean
from zoo.nets.forecasting import base, scales
from zoo.nets.forecasting.base import ContextState, ForecastingDetector
from zoo.nets.forecasting.network import Forecast, Forecaster
from zoo.nets.forecasting.survey import collect_normal_errors
from zoo.settings import require

_PAPER = {
    "network": "paper",
    "hidden": 128,
    "layers": 4,
    "size": (64, 64),
    "use_elapsed": False,
    "blocks": 5,
    "flows": 3,
    "coupling_width": 128,
    "centred": False,
    "measure": "likelihood",
    "lasting_faults": False,
    "learning_rate": 1e-4,
    "decay_rate": False,
    "weight_decay": 1e-5,
    "batch_size": 48,
    "steps": 20_000,
}
_FORECAST_FIRST = 0.15  # of the schedule


class _Signs(NamedTuple):
    """Of each frame. The state's `scales` has a `Scale` in each field."""

    likelihood: Float[Array, " n"]  # the negative logarithm
    latent: Float[Array, " n"]  # the norm
    level: Float[Array, " n"]
    peaks: Float[Array, "n blocks"]  # of each block's map


class _Network(nn.Module):
    settings: Any

    def setup(self) -> None:
        given = self.settings
        self.forecaster = Forecaster(given, decodes=given.centred)
        self.flow = flow.Flow(given.blocks, given.flows, given.coupling_width, given.centred)
        self.calibrated = self.variable("batch_stats", "calibrated", lambda: jnp.bool_(False))

    def __call__(
        self, seen: Any, images: Array, memory: Any, train: bool, ripe: Any = True
    ) -> tuple[Forecast, Any]:
        """The forecast from `seen`, and the flow of `images`. ActNorm waits until `ripe`."""
        forecast, calibrating = self.forecast(seen, memory, train), None
        if train:  # A flat batch would give ActNorm scales that blow real frames up.
            deviation = images.std(where=seen.valid[:, None, None, None])
            now = ripe & ~self.calibrated.value & (deviation > 2 * self.settings.quantum)
            calibrating, self.calibrated.value = (now, seen.valid), self.calibrated.value | now
        centred = images - jax.lax.stop_gradient(forecast.mean)
        return forecast, self.flow(centred, self._condition(forecast), calibrating)

    def forecast(self, seen: Any, memory: Any, train: bool = False) -> Forecast:
        return self.forecaster(seen, memory, train, False)

    def generate(self, forecast: Forecast, latents: list[Array]) -> Array:
        return forecast.mean + self.flow.inverse(latents, self._condition(forecast))

    def _condition(self, forecast: Forecast) -> Array:
        if not self.settings.centred:
            return forecast.features
        # The flow's far larger gradient would spoil the forecast.
        return jax.lax.stop_gradient(jnp.c_[forecast.features, jnp.log(forecast.spread) + 2])


@dataclasses.dataclass(frozen=True)
class Glow(ForecastingDetector):
    """Scores each frame of a thermal camera by its density, given the time and K earlier frames.

    An invertible g maps a frame y in context c to normal latents z, so that
    log p(y | c) = log N(g(y; c)) + log |det dg/dy|. Langlois Estievenart, Patra and Ben Taieb,
    "Risk-based thresholding for reliable anomaly detection in concentrated solar power plants".
    docs/receiver.md lists all settings.

    Attributes:
      blocks: Scales of the flow. Both sides of a frame must be divisible by 2 ** blocks.
      flows: Steps of ActNorm, 1x1 convolution and coupling in each block.
      coupling_width: The hidden channels of a coupling.
      centred: The flow models a frame's difference from a forecast, starting from wavelets.
      quantum: The width of the dequantising noise, in standard deviations of the pixels.
      measure: "likelihood" is the paper's DR score, -log p, and "latent" its L score, |z|.
        "combined" is the worst of these, the local peaks of z and the level's error, each
        against its own size on normal frames; a frame with too small a |z| counts as well.

    Example:
      >>> import jax, zoo
      >>> detector = zoo.Glow(context=0, blocks=1, flows=1)
      >>> batch = zoo.Frames(jax.random.normal(jax.random.key(0), (5, 8, 8, 1)))
      >>> state = detector.init(jax.random.key(1), batch)
      >>> jax.jit(detector.sample)(state, jax.random.key(2), batch).shape
      (5, 8, 8, 1)
    """

    core: Literal["convlstm", "lstm"] = "lstm"
    hidden: int = 32
    blocks: int = 3
    flows: int = 2
    coupling_width: int = 16
    centred: bool = True
    quantum: float = 1 / 64
    measure: Literal["combined", "likelihood", "latent"] = "combined"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("blocks", "flows", "coupling_width", "quantum"):
            require(self, name, getattr(self, name) > 0, "a positive number")
        divisible = not any(side % 2**self.blocks for side in self.size or ())
        require(self, "size", divisible, f"multiples of {2**self.blocks}, or fewer blocks")
        measures = ("combined", "likelihood", "latent")
        require(self, "measure", self.measure in measures, " or ".join(measures))

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """5 blocks of 3 flows at 64 by 64, with the gap as the only time, scored by likelihood."""
        return cls(**{**_PAPER, **settings})

    def intake(self) -> Intake:
        """Each block halves both sides."""
        return super().intake()._replace(multiple=2**self.blocks)

    @functools.partial(jax.jit, static_argnums=0)
    def init(self, key: PRNGKeyArray, example: Frames) -> ContextState:
        """Random weights, and no context. ActNorm is set once, by a batch that is not flat."""
        frames = self._completed(example)
        if any(side % 2**self.blocks for side in frames.images.shape[1:3]):
            raise ValueError(f"both sides of {frames.images.shape} must divide by {2**self.blocks}")
        train_state = self._begin(key, _Network(self), frames, frames.images, None, False)
        unit = scales.unit_scale()
        signs = _Signs(unit, unit, unit, scales.unit_scale(self.blocks))  # type: ignore[arg-type]
        state = ContextState(train_state, None, signs)  # type: ignore[arg-type]
        memory = jax.eval_shape(lambda: self._evidence(state, frames, frames)[0].memory)
        return state._replace(memory=base.emptied(memory))

    def update(self, state: ContextState, batch: Frames) -> tuple[ContextState, StepInfo]:
        """One gradient step on the frames not labelled as faults. The loss is in nats a pixel."""
        # Set by the errors of an untrained forecast, ActNorm would take long to unlearn them.
        ripe = (state.train_state.progress >= _FORECAST_FIRST) | (not self.centred)

        def loss_of(
            variables: dict, seen: Any, frames: Any, key: PRNGKeyArray
        ) -> tuple[Array, Any]:
            noise = self.quantum * jax.random.uniform(
                key, frames.images.shape, minval=-0.5, maxval=0.5
            )
            (forecast, flowed), changed = _Network(self).apply(
                variables, seen, frames.images + noise, None, True, ripe, mutable="batch_stats"
            )
            loss = -masked_mean(flow.log_density(*flowed), frames.valid) / noise[0].size
            loss = jnp.where(
                changed["batch_stats"]["calibrated"], loss, jax.lax.stop_gradient(loss)
            )
            error = 10 * base.forecast_loss(forecast, frames)
            # Only its gradient counts.
            return loss - math.log(self.quantum) + error - jax.lax.stop_gradient(error), changed

        return self._step(state, batch, loss_of)

    def explain(self, state: ContextState, batch: Frames) -> tuple[ContextState, FrameVerdict]:
        """The forecast, or else the frame at z = 0; and the smoothed squares of z as the map."""
        frames = self._completed(batch)
        state, signs, maps, forecast = self._flow(state, frames, frames)
        usual, expected = state.scales, forecast.mean
        heat = jax.vmap(scales.scaled, (1, 0))(maps, usual.peaks).max(0)
        if self.centred:
            errors = (frames.images - expected)[..., 0]
            level = scales.spread_over(scales.scaled(signs.level, usual.level), errors)
            heat = jnp.maximum(heat, level)
        else:
            expected = self._generate(state, forecast, jax.random.key(0), 0.0)
        if self.measure == "combined":
            unlikely = (signs.likelihood - usual.likelihood.median) / usual.likelihood.reach
            untypical = jnp.abs(signs.latent - usual.latent.median) / usual.latent.reach
            # These two drift with the time of day, so they count by half.
            score = jnp.stack([heat.max((1, 2)), unlikely / 2, untypical / 2]).max(0)
        else:
            score = getattr(signs, self.measure)
        return state, FrameVerdict(score, expected=expected[..., 0], heat=heat)

    def finish(
        self, state: ContextState, learned: Iterable[Frames], held_out: Iterable[Frames]
    ) -> ContextState:
        """Measures each sign on normal frames."""
        known, new = collect_normal_errors(self, state, learned, held_out)
        return state._replace(scales=jax.tree.map(scales.measured, known, new))

    def sample(
        self, state: ContextState, key: PRNGKeyArray, batch: Frames, temperature: float = 1.0
    ) -> Float[Array, "frames height width 1"]:
        """A draw in the place of each frame of `batch`, from its time and the frames before it."""
        variables, frames = base.variables_of(state), self._completed(batch)
        forecast = _Network(self).apply(variables, frames, state.memory, method="forecast")
        return self._generate(state, forecast, key, temperature)

    def _generate(
        self, state: ContextState, forecast: Any, key: PRNGKeyArray, temperature: float
    ) -> Any:
        count, height, width, _ = forecast.mean.shape
        shapes, keys = (
            flow.latent_shapes(height, width, self.blocks),
            jax.random.split(key, self.blocks),
        )
        latents = [
            temperature * jax.random.normal(key, (count, *shape))
            for key, shape in zip(keys, shapes, strict=True)
        ]
        return _Network(self).apply(base.variables_of(state), forecast, latents, method="generate")

    def _flow(
        self, state: ContextState, seen: Any, frames: Any
    ) -> tuple[ContextState, _Signs, Float[Array, "n blocks h w"], Forecast]:
        variables = base.variables_of(state)
        found: Any = _Network(self).apply(variables, seen, frames.images, state.memory, False)
        forecast, (latents, log_det) = found
        squares = [jnp.square(latent) for latent in latents]
        smooth = [jnp.sqrt(blurred(square.mean(3), 1.0)) for square in squares]
        maps = jnp.stack(
            [jax.image.resize(m, frames.images.shape[:3], "linear") for m in smooth], 1
        )
        signs = _Signs(
            likelihood=-flow.log_density(latents, log_det),
            latent=jnp.sqrt(sum(square.sum((1, 2, 3)) for square in squares)),
            level=base.level_error(forecast, frames),
            peaks=maps.max((2, 3)),
        )
        return state._replace(memory=forecast.memory), signs, maps, forecast

    def _evidence(self, state: ContextState, seen: Any, frames: Any) -> tuple[ContextState, _Signs]:
        return self._flow(state, seen, frames)[:2]
