"""DensityAD: a GLOW that is conditioned on a forecaster's context."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.typing import VariableDict
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from kernels.blurring import gaussian_blur
from zoo.abilities import Intake
from zoo.detector import Frames, FrameVerdict
from zoo.detectors.glow import flow
from zoo.nets.batches import CompleteFrames
from zoo.nets.descent import Scalar, StepInfo, masked_mean
from zoo.nets.forecasting import scales
from zoo.nets.forecasting.base import ContextState, ForecastingDetector
from zoo.nets.forecasting.network import Forecast, Forecaster
from zoo.nets.layers import Maps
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
_ACTNORM_START = 0.15  # The share of the schedule in which a centred model trains only to forecast.


class _Measures(NamedTuple):
    """The unscaled anomaly measures of each frame. `ContextState.scales` has a `Scale` of each.

    Attributes:
      likelihood: -log p of the frame.
      latent: The norm of its latents.
      level: The error of its mean, in the standard deviations that the forecaster predicted.
      peaks: The greatest local magnitude of the latents, at each scale of the flow.
    """

    likelihood: Float[Array, " n"]
    latent: Float[Array, " n"]
    level: Float[Array, " n"]
    peaks: Float[Array, "n blocks"]


class _Network(nn.Module):
    """A forecaster, and a flow of each frame's difference from the forecast."""

    settings: "Glow"

    def setup(self) -> None:
        glow = self.settings
        self.forecaster = Forecaster(glow, has_decoder=glow.centred)
        self.flow = flow.Flow(glow.blocks, glow.flows, glow.coupling_width, glow.centred)
        self.calibrated = self.variable("batch_stats", "calibrated", lambda: jnp.bool_(False))

    def __call__(self, frames: CompleteFrames) -> flow.Latents:
        """Runs every layer once, which is how `init` creates them."""
        return self.encode(self.forecaster(frames), frames.images)

    def run_training(
        self, context: CompleteFrames, images: Maps, actnorm_ready: Bool[Array, ""]
    ) -> tuple[Forecast, flow.Latents]:
        """Returns the forecast and the latents. The first suitable batch also sets ActNorm."""
        forecast = self.forecaster(context, train=True)
        # A flat batch would give ActNorm scales that blow real frames up.
        std = images.std(where=context.valid[:, None, None, None])
        is_due = actnorm_ready & ~self.calibrated.value & (std > 2 * self.settings.quantum)
        self.calibrated.value |= is_due
        return forecast, self.encode(forecast, images, (is_due, context.valid))

    def encode(
        self, forecast: Forecast, images: Maps, calibration: flow.Calibration = None
    ) -> flow.Latents:
        """Maps frames to their latents."""
        centred = images - jax.lax.stop_gradient(forecast.mean)
        return self.flow(centred, self._make_condition(forecast), calibration)

    def sample(self, forecast: Forecast, key: PRNGKeyArray, temperature: float) -> Maps:
        """Maps random latents, of standard deviation `temperature`, back to frames."""
        count, height, width, _ = forecast.mean.shape
        shapes = flow.list_latent_shapes(height, width, self.settings.blocks)
        latents = [
            temperature * jax.random.normal(key, (count, *shape))
            for key, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
        ]
        return forecast.mean + self.flow.inverse(latents, self._make_condition(forecast))

    def _make_condition(self, forecast: Forecast) -> Float[Array, "n d"]:
        if not self.settings.centred:
            return forecast.features
        # The flow's gradient is far larger than the forecast's, and would spoil the forecast.
        return jax.lax.stop_gradient(jnp.c_[forecast.features, jnp.log(forecast.level_std) + 2])


@dataclasses.dataclass(frozen=True)
class Glow(ForecastingDetector):
    """Scores each frame of a thermal camera by its density, given the time and K earlier frames.

    An LSTM summarises the earlier frames and the times as a context c. An invertible network g maps
    the frame y to standard normal latents z, which gives its exact density:

        z = g(y; c)
        log p(y | c) = log N(z; 0, I) + log |det dz/dy|

    Training maximises this on normal frames. Run backwards, g draws new frames.

    Attributes:
      context: K, the number of earlier frames that the network sees. 0 gives a plain image model,
        which needs no times.
      use_gap: Whether the network sees the time since the previous frame.
      use_elapsed: Whether it sees the time since the day began.
      network: "small" is an encoder and a decoder that train fast. "paper" is ForecastAD's.
      core: "convlstm" keeps a map of hidden states, and "lstm" a vector.
      hidden: The LSTM's channels.
      layers: The LSTM's layers.
      width: The channels of the small encoder and decoder.
      size: The height and width to resize frames to. None keeps their aspect ratio.
      most_pixels: Without a `size`, larger frames are shrunk to about this many pixels.
      fixed_camera: False admits images of any size, and reports them as a gallery.
      lasting_faults: Train with synthetic faults in the context, so that a lasting fault does not
        become expected.
      learning_rate: Adam's greatest learning rate.
      decay_rate: Warm the learning rate up, lower it along a cosine, and clip the gradient.
      weight_decay: This times the weights is added to the gradient.
      batch_size: Frames in a step. They come in runs of `context` + 18 consecutive frames.
      steps: The greatest number of gradient steps.
      epochs: The greatest number of passes over the data. None sets no limit.
      blocks: The flow's scales. Both sides of a frame must be divisible by 2 ** blocks.
      flows: The steps of ActNorm, 1x1 convolution and affine coupling in each block.
      coupling_width: The hidden channels of a coupling.
      centred: The flow models the frame's difference from a forecast, and starts as a wavelet
        transform.
      quantum: The width of the dequantising noise, in standard deviations of the pixels.
      measure: "likelihood" is the paper's DR score, -log p, and "latent" is its L score, |z|.
        "combined" is the worst of these, the local peaks of z and the error of the frame's mean,
        each scaled by its size on normal frames. It also counts a |z| that is too small.

    Example:
      >>> import jax, zoo
      >>> detector = zoo.Glow(context=0, blocks=1, flows=1)
      >>> batch = zoo.Frames(jax.random.normal(jax.random.key(0), (5, 8, 8, 1)))
      >>> state = detector.init(jax.random.key(1), batch)
      >>> jax.jit(detector.sample)(state, jax.random.key(2), batch).shape
      (5, 8, 8, 1)

    Reference:
      Estievenart, Patra and Ben Taieb, Risk-Based Thresholding for Reliable Anomaly Detection in
      Concentrated Solar Power Plants.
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
        is_divisible = not any(side % 2**self.blocks for side in self.size or ())
        require(self, "size", is_divisible, f"multiples of {2**self.blocks}, or fewer blocks")
        measures = ("combined", "likelihood", "latent")
        require(self, "measure", self.measure in measures, " or ".join(measures))

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Returns the published method, with `settings` in place of the published ones.

        It has 5 blocks of 3 flows at 64 by 64, the gap as its only time, and -log p as the score.
        It departs from the paper in these ways:

        - `fit` validates by AUROC if the validation frames have both classes, and else by the loss.
          The paper stops early by AUPR, at a fixed balance of the classes.
        - The encoder and the 4-layer LSTM of 128 are ForecastAD's, on which the paper builds. They
          have the departures that `zoo.ConvLSTM.paper` lists, and are not pretrained.
        - The couplings' layers and width, the dequantising noise, the batch size and the schedule's
          length are our choices.

        The defaults depart further: a small flow that is centred on a forecast, both times,
        synthetic faults in the context, a decaying learning rate, and the combined measure.
        """
        return cls(**{**_PAPER, **settings})

    def intake(self) -> Intake:
        """Asks for one scaling of all frames, and for sides that each block can halve."""
        return super().intake()._replace(multiple=2**self.blocks)

    @functools.partial(jax.jit, static_argnums=0)
    def init(self, key: PRNGKeyArray, example: Frames) -> ContextState:
        """Returns a state with random weights and no context, for frames like `example`.

        Raises:
          ValueError: A side of the frames is not divisible by 2 ** blocks.
        """
        frames = self._complete(example)
        if any(side % 2**self.blocks for side in frames.images.shape[1:3]):
            raise ValueError(f"both sides of {frames.images.shape} must divide by {2**self.blocks}")
        identities = (scales.make_identity_scale(*shape) for shape in [(), (), (), (self.blocks,)])
        return self._init_state(key, _Network(self), frames, _Measures._make(identities))

    def update(self, state: ContextState, batch: Frames) -> tuple[ContextState, StepInfo]:
        """Takes one gradient step on the frames that are not labelled as faults.

        Args:
          state: The detector's state. Its context is neither used nor changed.
          batch: Runs of consecutive frames, each of which is context for those after it.

        Returns:
          The new state, and the negative log-likelihood in nats a pixel as the loss.
        """
        # ActNorm takes its scales from one batch of forecast errors. Wait until the forecaster has
        # trained, or those scales start far too large.
        actnorm_ready = (state.train_state.progress >= _ACTNORM_START) | (not self.centred)

        def compute_loss(
            variables: VariableDict, context: CompleteFrames, targets: CompleteFrames, key: Array
        ) -> tuple[Scalar, VariableDict]:
            noise = jax.random.uniform(key, targets.images.shape, minval=-0.5, maxval=0.5)
            inputs = context, targets.images + self.quantum * noise, actnorm_ready
            (forecast, latents), changed = _Network(self).apply(
                variables, *inputs, method="run_training", mutable="batch_stats"
            )
            loss = -masked_mean(latents.compute_log_density(), targets.valid) / noise[0].size
            is_calibrated = changed["batch_stats"]["calibrated"]
            loss = jnp.where(is_calibrated, loss, jax.lax.stop_gradient(loss))
            # The forecast's error adds its gradient but not its value, which stays a likelihood.
            error = 10 * forecast.compute_loss(targets)
            return loss - math.log(self.quantum) + error - jax.lax.stop_gradient(error), changed

        return self._train_step(state, batch, compute_loss)

    def explain(self, state: ContextState, batch: Frames) -> tuple[ContextState, FrameVerdict]:
        """Scores consecutive frames without learning from them.

        Returns:
          The state for the next batch, and a verdict. Its `expected` is the forecast, or without
          `centred` the frame at z = 0. Its `heat` is the local magnitude of z, scaled.
        """
        frames, normal = self._complete(batch), state.scales
        forecast, measures, maps = self._measure(state, frames, frames)
        heat = jax.vmap(scales.apply_scale, (1, 0))(maps, normal.peaks).max(0)
        if self.centred:
            expected, level = forecast.mean, scales.apply_scale(measures.level, normal.level)
            heat = jnp.maximum(heat, scales.to_heat_map(level, (frames.images - expected)[..., 0]))
        else:
            expected = _Network(self).bind(state.variables).sample(forecast, jax.random.key(0), 0.0)
        if self.measure == "combined":
            unlikely = (measures.likelihood - normal.likelihood.median) / normal.likelihood.margin
            atypical = jnp.abs(measures.latent - normal.latent.median) / normal.latent.margin
            # Both drift with the time of day, so they count by half.
            score = jnp.stack([heat.max((1, 2)), unlikely / 2, atypical / 2]).max(0)
        else:
            score = getattr(measures, self.measure)
        verdict = FrameVerdict(score, expected=expected[..., 0], heat=heat)
        return state._replace(buffer=forecast.buffer), verdict

    def finish(
        self, state: ContextState, learned: Iterable[Frames], held_out: Iterable[Frames]
    ) -> ContextState:
        """Takes each measure on normal frames, which scales the combined score and the heat map.

        Args:
          state: The state after the last gradient step.
          learned: The training frames, in batches and in time order.
          held_out: The validation frames. There may be none.
        """
        train, validation = self._collect_normal_errors(state, learned, held_out)
        return state._replace(scales=jax.tree.map(scales.fit_scale, train, validation))

    def sample(
        self, state: ContextState, key: PRNGKeyArray, batch: Frames, temperature: float = 1.0
    ) -> Float[Array, "frames height width 1"]:
        """Draws a frame in place of each frame of `batch`, given its time and those before it.

        Args:
          state: The detector's state, with the context of the first frame.
          key: The random key.
          batch: Consecutive frames.
          temperature: The standard deviation of the latents. Lower values give smoother frames.
        """
        network = _Network(self).bind(state.variables)
        forecast = network.forecaster(self._complete(batch), state.buffer)
        return network.sample(forecast, key, temperature)

    def _measure(
        self, state: ContextState, context: CompleteFrames, targets: CompleteFrames
    ) -> tuple[Forecast, _Measures, Float[Array, "n blocks h w"]]:
        """Returns the forecast, the measures, and a map of the latents' magnitude at each scale."""
        network = _Network(self).bind(state.variables)
        forecast = network.forecaster(context, state.buffer)
        latents, shape = network.encode(forecast, targets.images), targets.images.shape[:3]
        squares = [jnp.square(z) for z in latents.z]
        magnitudes = [jnp.sqrt(gaussian_blur(square.mean(3), 1.0)) for square in squares]
        maps = jnp.stack([jax.image.resize(m, shape, "linear") for m in magnitudes], 1)
        measures = _Measures(
            likelihood=-latents.compute_log_density(),
            latent=jnp.sqrt(sum(square.sum((1, 2, 3)) for square in squares)),
            level=forecast.compute_level_error(targets),
            peaks=maps.max((2, 3)),
        )
        return forecast, measures, maps

    def _compute_errors(
        self, state: ContextState, context: CompleteFrames, targets: CompleteFrames
    ) -> tuple[ContextState, _Measures]:
        forecast, measures, _ = self._measure(state, context, targets)
        return state._replace(buffer=forecast.buffer), measures
