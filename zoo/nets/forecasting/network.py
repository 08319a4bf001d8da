"""The forecaster: an encoder, an LSTM over each frame's window, and a decoder."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from kernels.convolution import convolve
from zoo.nets.forecasting import context, encoders
from zoo.nets.forecasting.context import ContextBuffer
from zoo.nets.layers import Conv

Maps = Float[Array, "n h w c"]

_FEATURES = 32


class Forecast(NamedTuple):
    """What is known of each frame before it is seen.

    Attributes:
      features: The context and the times, as one vector.
      mean: The expected frame; zeros without a decoder.
      spread: How far the frame's mean value may be from that of `mean`: a standard deviation.
      memory: For the next batch.
    """

    features: Float[Array, "n d"]
    mean: Float[Array, "n h w 1"]
    spread: Float[Array, " n"]
    memory: ContextBuffer


class Core(nn.Module):
    """A stack of convolutional LSTMs. With `size` 1 on a map of one cell, a plain LSTM."""

    hidden: int
    layers: int
    size: int

    @nn.compact
    def __call__(self, tokens: Maps, places: Int[Array, "n context"]) -> Maps:
        """`tokens` are the first layer's input gates, which need computing only once a frame."""

        def weights(layer: int) -> tuple[Array, Array]:
            shape = (self.size, self.size, self.hidden * min(layer + 1, 2), 4 * self.hidden)
            kernel = self.param(
                f"kernel{layer}", nn.initializers.lecun_normal(), shape, jnp.float32
            )
            return kernel, self.param(f"bias{layer}", nn.initializers.zeros, shape[3:], jnp.float32)

        layers = [weights(layer) for layer in range(self.layers)]

        def step(states: list, token: Maps) -> tuple[list, None]:
            following: list = []
            for (hidden, cell), (kernel, bias) in zip(states, layers, strict=True):
                seen = jnp.concatenate([following[-1][0], hidden], -1) if following else hidden
                gates = convolve(seen, kernel, as_product=True) + bias + (0 if following else token)
                admit, forget, emit, news = jnp.split(gates, 4, -1)
                cell = nn.sigmoid(forget + 1) * cell + nn.sigmoid(admit) * jnp.tanh(news)
                following.append((nn.sigmoid(emit) * jnp.tanh(cell), cell))
            return following, None

        zeros = jnp.zeros((len(places), *tokens.shape[1:3], self.hidden), tokens.dtype)
        return jax.lax.scan(step, [(zeros, zeros)] * self.layers, tokens[places.T])[0][-1][0]


class Forecaster(nn.Module):
    """`settings` is a `Contextual` detector."""

    settings: Any
    decodes: bool = True
    sums_times: bool = False

    @nn.compact
    def __call__(
        self,
        frames: Any,
        memory: ContextBuffer | None,
        train: bool,
        reconstruct: Bool[Array, ""] | bool,
    ) -> Forecast:
        """To `reconstruct` is to be an autoencoder. Without a `memory`, context begins anew."""
        settings, count = self.settings, len(frames.images)
        published, size = settings.network == "paper", frames.images.shape[1:3]
        times, inputs = self._times(frames), [jnp.ones((count, 1))]
        if settings.context or reconstruct is not False:
            codes = self._encode(frames, train)
        if settings.context:
            summary, memory = self._summarise(codes, times, frames, memory)
            inputs = [summary, times]
        features = jnp.concatenate(inputs, 1)
        if not published:
            features = nn.Dense(_FEATURES)(nn.gelu(nn.Dense(2 * _FEATURES)(features)))
        if reconstruct is not False:
            width = features.shape[1] if settings.context or not published else 128
            own = nn.Dense(width, name="autoencoder")
            features = jnp.where(reconstruct, own(codes.reshape(count, -1)), features)
        mean = jnp.zeros_like(frames.images)
        if self.decodes:
            small = encoders.SmallDecoder(settings.width, size)
            mean = (encoders.PaperDecoder(size, name="PublishedDecoder_0") if published else small)(
                features, frames.valid, train
            )
        hidden = nn.gelu(nn.Dense(_FEATURES)(jnp.c_[jax.lax.stop_gradient(features), times]))
        log_spread = nn.Dense(1, kernel_init=nn.initializers.zeros)(hidden)[:, 0]
        spread = 1e-3 + jnp.exp(4 * jnp.tanh(log_spread / 4) - 2)
        return Forecast(
            features, mean, spread, memory or ContextBuffer(jnp.zeros(0), jnp.bool_(False))
        )

    def _times(self, frames: Any) -> Float[Array, "n d"]:
        settings = self.settings
        # With minutes as the unit, a few days of data would let the network tell each frame apart.
        unit = 60 if settings.network == "paper" else 300
        gap, elapsed = (
            context.sinusoids(seconds / unit) * (used and settings.context > 0)
            for seconds, used in [
                (frames.gaps, settings.use_gap),
                (frames.elapsed, settings.use_elapsed),
            ]
        )
        return gap + elapsed if self.sums_times else jnp.c_[gap, elapsed]

    def _encode(self, frames: Any, train: bool) -> Maps:
        if self.settings.network == "paper":
            return encoders.PaperEncoder(name="PublishedEncoder_0")(
                frames.images, frames.valid, train
            )
        codes = encoders.SmallEncoder(self.settings.width)(frames.images, frames.valid, train)
        if self.settings.core == "convlstm":
            return codes
        return nn.Dense(_FEATURES)(codes.reshape(len(codes), 1, 1, -1))

    def _summarise(
        self, codes: Maps, times: Float[Array, "n d"], frames: Any, memory: ContextBuffer | None
    ) -> tuple[Float[Array, "n summary"], ContextBuffer]:
        settings, size = self.settings, 3 if self.settings.core == "convlstm" else 1
        gates = 4 * settings.hidden
        tokens = Conv(gates, size, kernel_init=nn.initializers.lecun_normal())(codes)
        tokens += nn.Dense(gates, use_bias=False)(times)[:, None, None]
        if memory is None:
            memory = ContextBuffer(
                jnp.zeros((settings.context, *tokens.shape[1:])), jnp.bool_(False)
            )
        tokens = jnp.concatenate([memory.tokens, tokens])
        windows = context.windows(frames, settings.context, memory.filled)
        summary = Core(settings.hidden, settings.layers, size)(tokens, windows.places)
        # A day's first frame must not be foreseen from itself.
        summary = jnp.where(windows.begins[:, None], 0, summary.reshape(len(codes), -1))
        return summary, ContextBuffer(tokens[windows.following], memory.filled | frames.valid.any())
