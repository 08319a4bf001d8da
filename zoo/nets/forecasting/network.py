"""The forecaster: an encoder, an LSTM over each frame's context, and a decoder.

Flax names a layer by its class and the order of construction, and those names are checkpoint keys.
So keep the order in which layers are made, and the explicit `name=` of each that has one.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from kernels.convolution import convolve
from zoo.nets.batches import CompleteFrames
from zoo.nets.descent import Scalar, masked_mean
from zoo.nets.forecasting import context
from zoo.nets.forecasting.base import ForecastingDetector
from zoo.nets.forecasting.context import ContextBuffer, encode_sinusoidal
from zoo.nets.forecasting.encoders import PaperDecoder, PaperEncoder, SmallDecoder, SmallEncoder
from zoo.nets.layers import Conv, Maps

_FEATURES = 32
_LECUN_NORMAL = nn.initializers.lecun_normal()


class Forecast(NamedTuple):
    """What the network predicts of each frame before it sees it.

    Attributes:
      features: The context and the times, as one vector.
      mean: The expected frame. It is zero if the network has no decoder.
      level_std: The predicted standard deviation of the error in the frame's level, which is its
        mean pixel value.
      buffer: The context for the next batch.
    """

    features: Float[Array, "n d"]
    mean: Float[Array, "n h w 1"]
    level_std: Float[Array, " n"]
    buffer: ContextBuffer

    def compute_loss(self, frames: CompleteFrames) -> Scalar:
        """Returns the mean squared error over the valid frames.

        Its gradient also trains `level_std`, by a Gaussian likelihood that is not in its value.
        """
        errors = frames.images - self.mean
        z = jax.lax.stop_gradient(errors.mean((1, 2, 3))) / self.level_std
        level_loss = 0.01 * masked_mean(z**2 / 2 + jnp.log(self.level_std), frames.valid)
        squared_error = masked_mean(jnp.square(errors).mean((1, 2, 3)), frames.valid)
        return squared_error + (level_loss - jax.lax.stop_gradient(level_loss))

    def compute_level_error(self, frames: CompleteFrames) -> Float[Array, " n"]:
        """Returns the absolute error of each frame's level, in units of `level_std`."""
        return jnp.abs((frames.images - self.mean).mean((1, 2, 3))) / self.level_std


class ConvLSTMStack(nn.Module):
    """A stack of convolutional LSTMs. With `size` 1 on a map of one cell, it is a plain LSTM.

        i, f, o, g = split(W * x + U * h + b)
        c = sigmoid(f + 1) c + sigmoid(i) tanh(g)
        h = sigmoid(o) tanh(c)

    This is `nn.ConvLSTMCell` with two differences. The first layer's W * x is an input, so that it
    is computed once a frame and not once for each window that holds the frame. And the gates are
    in another order, which saved weights and context buffers depend on.

    Attributes:
      hidden: The channels of h and c.
      layers: The number of LSTMs. Each after the first takes the h of the one below as its x.
      size: The kernels' height and width.

    Reference:
      Shi and others, Convolutional LSTM Network, 2015.
    """

    hidden: int
    layers: int
    size: int

    @nn.compact
    def __call__(self, tokens: Maps, indices: Int[Array, "n context"]) -> Maps:
        """Returns the top layer's h after each window, starting from a state of zeros.

        Args:
          tokens: W * x of each frame, with 4 * `hidden` channels.
          indices: The tokens of each window, oldest first.
        """
        weights = []
        for layer in range(self.layers):
            shape = (self.size, self.size, self.hidden * min(layer + 1, 2), 4 * self.hidden)
            kernel = self.param(f"kernel{layer}", _LECUN_NORMAL, shape, jnp.float32)
            bias = self.param(f"bias{layer}", nn.initializers.zeros, shape[3:], jnp.float32)
            weights.append((kernel, bias))

        def step(states: list[tuple[Maps, Maps]], token: Maps) -> tuple[list, None]:
            updated: list[tuple[Maps, Maps]] = []
            for (hidden, cell), (kernel, bias) in zip(states, weights, strict=True):
                inputs = jnp.concatenate([updated[-1][0], hidden], -1) if updated else hidden
                gates = convolve(inputs, kernel, matmul_only=True) + bias
                gates += 0 if updated else token
                input_gate, forget_gate, output_gate, candidate = jnp.split(gates, 4, -1)
                retained = nn.sigmoid(forget_gate + 1) * cell
                cell = retained + nn.sigmoid(input_gate) * jnp.tanh(candidate)
                updated.append((nn.sigmoid(output_gate) * jnp.tanh(cell), cell))
            return updated, None

        zeros = jnp.zeros((len(indices), *tokens.shape[1:3], self.hidden), tokens.dtype)
        states, _ = jax.lax.scan(step, [(zeros, zeros)] * self.layers, tokens[indices.T])
        return states[-1][0]


class Forecaster(nn.Module):
    """Predicts each frame of a batch from its time and the frames before it.

    Attributes:
      settings: The detector, whose settings choose the layers.
      has_decoder: False leaves out the decoder, for a caller that needs only the features.
      sum_times: Add the two time encodings, as ForecastAD does, in place of concatenating them.
      can_reconstruct: Include the layer that `reconstruct` needs.
    """

    settings: ForecastingDetector
    has_decoder: bool = True
    sum_times: bool = False
    can_reconstruct: bool = False

    @nn.compact
    def __call__(
        self,
        frames: CompleteFrames,
        buffer: ContextBuffer | None = None,
        train: bool = False,
        reconstruct: Bool[Array, ""] | bool = False,
    ) -> Forecast:
        """Returns the forecast of each frame.

        Args:
          frames: Consecutive frames, each of which is context for those after it.
          buffer: The context of the first frame. None means that there is none.
          train: Whether batch norm measures this batch.
          reconstruct: Decode each frame from its encoding, as an autoencoder.
        """
        settings, (count, height, width, _) = self.settings, frames.images.shape
        is_paper, buffer = settings.network == "paper", buffer or context.make_unsized_buffer()
        times, features = self._encode_times(frames), jnp.ones((count, 1))
        if settings.context or self.can_reconstruct:
            codes = self._encode_images(frames, train)
        if settings.context:
            summary, buffer = self._run_lstm(codes, times, frames, buffer)
            features = jnp.concatenate([summary, times], 1)
        if not is_paper:
            features = nn.Dense(_FEATURES)(nn.gelu(nn.Dense(2 * _FEATURES)(features)))
        if self.can_reconstruct:
            size = 128 if is_paper and not settings.context else features.shape[1]
            encoding = nn.Dense(size, name="autoencoder")(codes.reshape(count, -1))
            features = jnp.where(reconstruct, encoding, features)
        if not self.has_decoder:
            mean = jnp.zeros_like(frames.images)
        elif is_paper:
            decoder = PaperDecoder((height, width), name="PublishedDecoder_0")
            mean = decoder(features, frames.valid, train)
        else:
            mean = SmallDecoder(settings.width, (height, width))(features, frames.valid, train)
        hidden = nn.gelu(nn.Dense(_FEATURES)(jnp.c_[jax.lax.stop_gradient(features), times]))
        log_std = nn.Dense(1, kernel_init=nn.initializers.zeros)(hidden)[:, 0]
        level_std = 1e-3 + jnp.exp(4 * jnp.tanh(log_std / 4) - 2)
        return Forecast(features, mean, level_std, buffer)

    def _encode_times(self, frames: CompleteFrames) -> Float[Array, "n d"]:
        settings = self.settings
        # With minutes as the unit, a few days of data would let the network tell each frame apart.
        unit, has_context = 60 if settings.network == "paper" else 300, settings.context > 0
        gap = encode_sinusoidal(frames.gaps / unit) * (settings.use_gap and has_context)
        elapsed = encode_sinusoidal(frames.elapsed / unit) * (settings.use_elapsed and has_context)
        return gap + elapsed if self.sum_times else jnp.c_[gap, elapsed]

    def _encode_images(self, frames: CompleteFrames, train: bool) -> Maps:
        if self.settings.network == "paper":
            return PaperEncoder(name="PublishedEncoder_0")(frames.images, frames.valid, train)
        codes = SmallEncoder(self.settings.width)(frames.images, frames.valid, train)
        if self.settings.core == "convlstm":
            return codes
        return nn.Dense(_FEATURES)(codes.reshape(len(codes), 1, 1, -1))

    def _run_lstm(
        self, codes: Maps, times: Array, frames: CompleteFrames, buffer: ContextBuffer
    ) -> tuple[Float[Array, "n summary"], ContextBuffer]:
        settings, size = self.settings, 3 if self.settings.core == "convlstm" else 1
        tokens = Conv(4 * settings.hidden, size, kernel_init=_LECUN_NORMAL)(codes)
        tokens += nn.Dense(4 * settings.hidden, use_bias=False)(times)[:, None, None]
        zeros = jnp.zeros((settings.context, *tokens.shape[1:]))
        tokens = jnp.concatenate([buffer.tokens if buffer.tokens.size else zeros, tokens])
        windows = context.find_windows(frames, settings.context, buffer.filled)
        lstm = ConvLSTMStack(settings.hidden, settings.layers, size, name="Core_0")
        summary = lstm(tokens, windows.indices).reshape(len(codes), -1)
        # The window of a day's first frame is the frame itself, which its forecast must not see.
        summary = jnp.where(windows.is_first[:, None], 0, summary)
        filled = buffer.filled | frames.valid.any()
        return summary, ContextBuffer(tokens[windows.next_indices], filled)
