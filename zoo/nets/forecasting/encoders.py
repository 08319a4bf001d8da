"""Encoders and decoders of frames: small ones that train fast, and those of ForecastAD's paper.

All are called with `(inputs, valid, train)`. Only the paper's use the last two, for batch norm.
"""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kernels.convolution import convolve
from zoo.nets.layers import Conv, Maps, Valid, batch_norm, safe_max

SMALL_STRIDE = 8
"""The factor by which `SmallEncoder` shrinks each side of a frame."""

_Conv = functools.partial(Conv, use_bias=True, kernel_init=nn.initializers.lecun_normal())
_batch_norm = functools.partial(batch_norm, epsilon=1e-4)


class SmallEncoder(nn.Module):
    """Three convolutions of stride 2. It has no normalisation, which would lose the temperature.

    Attributes:
      width: The output channels.
    """

    width: int

    @nn.compact
    def __call__(self, maps: Maps, valid: Valid, train: bool) -> Maps:
        for features in (self.width, 2 * self.width):
            maps = nn.leaky_relu(_Conv(features, 3, 2)(maps), 0.2)
        return _Conv(self.width, 3, 2)(maps)


class SmallDecoder(nn.Module):
    """Decodes a few smooth maps, and mixes them with weights that are learned for each pixel.

    A fixed camera's fine detail never moves, so those weights and a background image can hold it.

    Attributes:
      width: The channels of the coarse map.
      size: The frame's height and width.
    """

    width: int
    size: tuple[int, ...]

    @nn.compact
    def __call__(self, features: Float[Array, "n d"], valid: Valid, train: bool) -> Maps:
        count, channels = len(features), max(self.width // 2, 1)
        grid = [-(-side // SMALL_STRIDE) for side in self.size]
        maps = nn.Dense(grid[0] * grid[1] * self.width)(features).reshape(count, *grid, -1)
        maps = _Conv(channels)(nn.leaky_relu(maps, 0.2))
        # Channels go first, because on CPUs a sum over a short last axis is slow.
        maps = jax.image.resize(maps.transpose(3, 0, 1, 2), (channels, count, *self.size), "linear")
        mix = self.param("mix", nn.initializers.zeros, (channels, *self.size), jnp.float32)
        background = self.param("still", nn.initializers.zeros, self.size, jnp.float32)
        return sum(map(jnp.multiply, maps, 1 / channels + mix), background)[..., None]


class PaperEncoder(nn.Module):
    """ForecastAD's encoder (its table 6): four 5x5 convolutions, each pooled, to 128 numbers."""

    @nn.compact
    def __call__(self, maps: Maps, valid: Valid, train: bool) -> Maps:
        for features in (32, 64, 128, 128):
            maps = _batch_norm(Conv(features, 5, 2)(maps), valid, train)
            count, height, width, _ = maps.shape
            if height % 2 == width % 2 == 0:
                tiles = maps.reshape(count, height // 2, 2, width // 2, 2, features)
                maps = safe_max(safe_max(tiles, 4), 2)
            maps = nn.leaky_relu(maps)
        return _batch_norm(nn.Dense(128)(maps.reshape(count, 1, 1, -1)), valid, train)


class PaperDecoder(nn.Module):
    """ForecastAD's decoder (its table 7): four times, upsampling and a transposed convolution.

    Attributes:
      size: The height and width to which the 256 by 256 result is resized.
    """

    size: tuple[int, ...]

    @nn.compact
    def __call__(self, features: Float[Array, "n d"], valid: Valid, train: bool) -> Maps:
        maps = nn.Dense(128)(features)[:, None, None]
        for layer, width in enumerate((64, 64, 32, 1)):
            maps = maps.repeat(2, 1).repeat(2, 2)
            shape = (5, 5, width, maps.shape[3])
            kernel = self.param(f"kernel{layer}", nn.initializers.normal(0.02), shape, jnp.float32)
            larger = jax.ShapeDtypeStruct((len(maps), *[2 * maps.shape[1]] * 2, width), maps.dtype)
            strided_conv = functools.partial(convolve, kernel=kernel, stride=2)
            (maps,) = jax.linear_transpose(strided_conv, larger)(maps)
            if width > 1:
                maps = nn.leaky_relu(_batch_norm(maps, valid, train))
        return jax.image.resize(maps, (len(maps), *self.size, 1), "linear")
