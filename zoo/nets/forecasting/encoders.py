"""Encoders and decoders of frames: small ones, and those of ForecastAD."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kernels.convolution import convolve
from zoo.nets.layers import BatchNorm, Conv, maximum

Maps = Float[Array, "n h w c"]
Valid = Bool[Array, " n"]

SHRINKAGE = 8  # of the small encoder

_lecun = nn.initializers.lecun_normal()
_Conv = functools.partial(Conv, use_bias=True, kernel_init=_lecun)
_Norm = functools.partial(BatchNorm, epsilon=1e-4)


class SmallEncoder(nn.Module):
    """It normalises nothing, as that would lose the absolute temperature."""

    width: int

    @nn.compact
    def __call__(self, maps: Maps, valid: Valid, train: bool) -> Maps:
        for features in (self.width, 2 * self.width):
            maps = nn.leaky_relu(_Conv(features, 3, 2)(maps), 0.2)
        return _Conv(self.width, 3, 2)(maps)


class SmallDecoder(nn.Module):
    """Smooth maps, which each pixel mixes in its own way: the camera's fine detail never moves."""

    width: int
    size: tuple[int, ...]

    @nn.compact
    def __call__(self, features: Float[Array, "n d"], valid: Valid, train: bool) -> Maps:
        count, channels = len(features), max(self.width // 2, 1)
        grid = [-(-side // SHRINKAGE) for side in self.size]
        maps = nn.Dense(grid[0] * grid[1] * self.width)(features).reshape(count, *grid, -1)
        maps = _Conv(channels)(nn.leaky_relu(maps, 0.2))
        # Channels first: on CPUs a sum over a short last axis is slow.
        maps = jax.image.resize(maps.transpose(3, 0, 1, 2), (channels, count, *self.size), "linear")
        mix = self.param("mix", nn.initializers.zeros, (channels, *self.size), jnp.float32)
        still = self.param("still", nn.initializers.zeros, self.size, jnp.float32)
        return sum(map(jnp.multiply, maps, 1 / channels + mix), still)[..., None]


class PaperEncoder(nn.Module):
    @nn.compact
    def __call__(self, maps: Maps, valid: Valid, train: bool) -> Maps:
        for features in (32, 64, 128, 128):
            maps = _Norm(features)(Conv(features, 5, 2)(maps), valid, train)
            count, height, width, _ = maps.shape
            if height % 2 == width % 2 == 0:
                tiles = maps.reshape(count, height // 2, 2, width // 2, 2, features)
                maps = maximum(maximum(tiles, 4), 2)
            maps = nn.leaky_relu(maps)
        codes = nn.Dense(128)(maps.reshape(count, 1, 1, -1))
        return _Norm(128)(codes, valid, train)


class PaperDecoder(nn.Module):
    """Four times over, it doubles the map and then applies a transposed convolution."""

    size: tuple[int, ...]

    @nn.compact
    def __call__(self, features: Float[Array, "n d"], valid: Valid, train: bool) -> Maps:
        maps = nn.Dense(128)(features)[:, None, None]
        for layer, width in enumerate((64, 64, 32, 1)):
            maps = maps.repeat(2, 1).repeat(2, 2)
            shape = (5, 5, width, maps.shape[3])
            kernel = self.param(f"kernel{layer}", nn.initializers.normal(0.02), shape, jnp.float32)
            larger = jax.ShapeDtypeStruct((len(maps), *[2 * maps.shape[1]] * 2, width), maps.dtype)
            shrink = functools.partial(convolve, kernel=kernel, stride=2)
            (maps,) = jax.linear_transpose(shrink, larger)(maps)
            if width > 1:
                maps = nn.leaky_relu(_Norm(width)(maps, valid, train))
        return jax.image.resize(maps, (len(maps), *self.size, 1), "linear")
