"""ForecastAD, and the autoencoder that it becomes without a context."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from flax.typing import VariableDict
from jaxtyping import Array, Float, PRNGKeyArray

from kernels.blurring import gaussian_blur
from zoo.abilities import Plan
from zoo.detector import Frames, FrameVerdict
from zoo.detectors.convlstm import whitening
from zoo.detectors.convlstm.whitening import Errors
from zoo.nets.batches import CompleteFrames
from zoo.nets.descent import Scalar, StepInfo
from zoo.nets.forecasting.base import ContextState, ForecastingDetector
from zoo.nets.forecasting.network import Forecaster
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

    With frames x and their encoded times t, the forecast and the paper's score are

        c(i) = LSTM(encode(x(i-K)), t(i-K), ..., encode(x(i-1)), t(i-1))
        forecast(i) = decode(c(i), t(i))
        score(i) = |x(i) - forecast(i)|^2

    The network trains on normal frames, first as an autoencoder and then to minimise that error.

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
      pretraining: The share of the schedule for which the network is an autoencoder.
      error: "plain" is the score above. "whitened" splits the error into parts, scales each by its
        size on normal frames, and squares the worst, so that about 1 is the edge of normal.

    Example:
      >>> import jax, zoo
      >>> detector = zoo.ConvLSTM(context=2)
      >>> day = zoo.Frames(jax.random.normal(jax.random.key(0), (5, 8, 8, 1)))
      >>> state, info = jax.jit(detector.update)(detector.init(jax.random.key(1), day), day)
      >>> jax.jit(detector.score)(state, day).shape
      (5,)

    Reference:
      Patra, Sournac and Ben Taieb, Detecting Abnormal Operations in Concentrated Solar Power Plants
      from Irregular Sequences of Thermal Images, KDD 2024.
    """

    pretraining: float = 0.1
    error: Literal["whitened", "plain"] = "whitened"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "pretraining", 0 <= self.pretraining < 1, "a share below 1")
        require(self, "error", self.error in ("whitened", "plain"), "whitened or plain")

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Returns the published method, with `settings` in place of the published ones.

        It has the paper's encoder and decoder at 256 by 256, a 4-layer LSTM of 128, and the plain
        squared error. It departs from the paper in these ways:

        - The LSTM's state starts at zero, not at random, so that scores can be repeated.
        - Frames have one channel, not three.
        - The leaky ReLUs, the decoder's upsampling and the dense layer before it are not in the
          paper's tables of layers.
        - Batch norm's running variance is the biased estimate, where PyTorch's is unbiased.
        - The batch size, the schedule's length and the share of pretraining are our choices.
        - The heat map is divided by its maximum on normal validation frames. The paper also
          subtracts their minimum.

        The defaults depart further: a small network with a convolutional LSTM, synthetic faults in
        the context, a decaying learning rate, and the whitened error.
        """
        return cls(**{**_PAPER, **settings})

    def plan(self) -> Plan:
        """Asks for runs of consecutive frames, and for no validation until pretraining is over."""
        plan = super().plan()
        return plan._replace(warm_up=max(plan.warm_up, self.pretraining))

    @functools.partial(jax.jit, static_argnums=0)
    def init(self, key: PRNGKeyArray, example: Frames) -> ContextState:
        """Returns a state with random weights and no context, for frames like `example`."""
        frames, is_plain = self._complete(example), self.error == "plain"
        scales = jnp.float32(1) if is_plain else whitening.make_identity(*frames.images.shape[1:3])
        return self._init_state(key, self._make_network(), frames, scales)

    def update(self, state: ContextState, batch: Frames) -> tuple[ContextState, StepInfo]:
        """Takes one gradient step on the frames that are not labelled as faults.

        Args:
          state: The detector's state. Its context is neither used nor changed.
          batch: Runs of consecutive frames, each of which is context for those after it.

        Returns:
          The new state, and the mean squared error as the loss.
        """
        reconstruct = (state.train_state.progress < self.pretraining) | (self.context == 0)

        def compute_loss(
            variables: VariableDict, context: CompleteFrames, targets: CompleteFrames, _: Array
        ) -> tuple[Scalar, VariableDict]:
            forecast, changed = self._make_network().apply(
                variables, context, train=True, reconstruct=reconstruct, mutable="batch_stats"
            )
            return forecast.compute_loss(targets), changed

        return self._train_step(state, batch, compute_loss)

    def explain(self, state: ContextState, batch: Frames) -> tuple[ContextState, FrameVerdict]:
        """Scores consecutive frames without learning from them.

        Returns:
          The state for the next batch, and a verdict. Its `expected` is the forecast, and its
          `heat` is the blurred error relative to that of normal frames.
        """
        frames = self._complete(batch)
        state, errors = self._compute_errors(state, frames, frames)
        if self.error == "whitened":
            heat = whitening.compute_heat(state.scales, errors)
            score = jnp.square(heat.max((1, 2)))
        else:
            heat = _blur_squares(errors) / state.scales
            score = jnp.square(errors.pixels).sum((1, 2))
        expected = frames.images[..., 0] - errors.pixels
        return state, FrameVerdict(score, expected=expected, heat=heat)

    def finish(
        self, state: ContextState, learned: Iterable[Frames], held_out: Iterable[Frames]
    ) -> ContextState:
        """Measures the errors on normal frames, which scale the score and the heat map.

        Args:
          state: The state after the last gradient step.
          learned: The training frames, in batches and in time order.
          held_out: The validation frames. There may be none.
        """
        train, validation = self._collect_normal_errors(state, learned, held_out)
        if self.error == "whitened":
            return state._replace(scales=whitening.fit_whitening(train, validation))
        return state._replace(scales=jnp.maximum(_blur_squares(validation).max(), 1e-12))

    def _make_network(self) -> Forecaster:
        return Forecaster(self, sum_times=self.network == "paper", can_reconstruct=True)

    def _compute_errors(
        self, state: ContextState, context: CompleteFrames, targets: CompleteFrames
    ) -> tuple[ContextState, Errors]:
        network = self._make_network().bind(state.variables)
        forecast = network(context, state.buffer, reconstruct=not self.context)
        pixels = (targets.images - forecast.mean)[..., 0]
        errors = Errors(pixels, forecast.compute_level_error(targets), forecast.level_std)
        return state._replace(buffer=forecast.buffer), errors


def _blur_squares(errors: Errors) -> Float[Array, "n h w"]:
    return gaussian_blur(jnp.square(errors.pixels), min(errors.pixels.shape[1:]) / 32)


@dataclasses.dataclass(frozen=True)
class Autoencoder(ConvLSTM):
    """The baseline that sees one frame and no time, and scores its squared reconstruction error.

    It has the settings of `zoo.ConvLSTM`, with other defaults for `context` and `error`.
    """

    context: int = 0
    error: Literal["whitened", "plain"] = "plain"
