"""Convolution and batch normalisation, for the networks of several detectors."""

import functools
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from kernels.convolution import convolve
from kernels.normalising import batch_normalise

Maps = Float[Array, "n h w c"]
"""A batch of images or feature maps, with channels last."""

Valid = Bool[Array, " n"]
"""False for the samples that only pad a batch."""

_HE_NORMAL = nn.initializers.variance_scaling(2.0, "fan_out", "normal")


@functools.cache
def cpu_has_bfloat16() -> bool:
    """Returns whether this CPU multiplies bfloat16 natively. Emulation is slower than float32."""
    try:
        return "avx512_bf16" in Path("/proc/cpuinfo").read_text().split()
    except OSError:
        return False


def safe_max(values: Float[Array, "*shape"], axis: int) -> Float[Array, "*rest"]:
    """Returns the maximum along `axis`, with a gradient that is always finite.

    The gradient of `jnp.max` is NaN where XLA computes the values twice and rounds them otherwise.
    """
    return jnp.take_along_axis(values, values.argmax(axis, keepdims=True), axis).squeeze(axis)


class Conv(nn.Module):
    """A square convolution, padded by half its size. On CPUs it is faster than `nn.Conv`.

    Attributes:
      features: The output channels.
      size: The kernel's height and width.
      stride: The step along both axes.
      use_bias: Whether to add a learned bias.
      kernel_init: The kernel's initialiser.
      dtype: The type that the factors of products may be rounded to.
      channels: The kernel's input channels, if they are not the input's. An input of one channel
        then stands for this many identical ones.
    """

    features: int
    size: int = 3
    stride: int = 1
    use_bias: bool = False
    kernel_init: nn.initializers.Initializer = _HE_NORMAL
    dtype: DTypeLike = jnp.float32
    channels: int | None = None

    @nn.compact
    def __call__(self, maps: Maps, gain: Float[Array, " features"] | None = None) -> Maps:
        """Convolves `maps`. `gain` scales the kernel, which costs less than scaling the result."""
        shape = (self.size, self.size, self.channels or maps.shape[-1], self.features)
        kernel = self.param("kernel", self.kernel_init, shape, jnp.float32)
        if maps.shape[-1] == 1:
            kernel = kernel.sum(2, keepdims=True)
        if gain is not None:
            kernel = kernel * gain
        maps = convolve(maps, kernel, self.stride, dtype=self.dtype)
        if self.use_bias:
            maps += self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)
        return maps


class BatchNorm(nn.Module):
    """Batch normalisation as in PyTorch, except that padded samples enter no statistic."""

    features: int
    momentum: float = 0.9
    epsilon: float = 1e-5
    scale_init: nn.initializers.Initializer = nn.initializers.ones

    def setup(self) -> None:
        shape = (self.features,)
        self.scale = self.param("scale", self.scale_init, shape, jnp.float32)
        self.bias = self.param("bias", nn.initializers.zeros, shape, jnp.float32)
        self.mean = self.variable("batch_stats", "mean", jnp.zeros, shape, jnp.float32)
        self.var = self.variable("batch_stats", "var", jnp.ones, shape, jnp.float32)

    def gain_and_offset(self) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """The affine map that this layer is at inference."""
        gain = self.scale * jax.lax.rsqrt(self.var.value + self.epsilon)
        return gain, self.bias - self.mean.value * gain

    def __call__(
        self, maps: Float[Array, "n h w c"], valid: Bool[Array, " n"], train: bool
    ) -> Float[Array, "n h w c"]:
        if not train:
            gain, offset = self.gain_and_offset()
            return maps * gain + offset
        result, mean, variance = batch_normalise(maps, valid, self.scale, self.bias, self.epsilon)
        if not self.is_initializing():
            count = jnp.sum(valid, dtype=jnp.float32) * (maps.shape[1] * maps.shape[2])
            unbiased = variance * count / jnp.maximum(count - 1, 1)
            rate = (count > 0) * jnp.float32(1 - self.momentum)
            self.mean.value += rate * (mean - self.mean.value)
            self.var.value += rate * (unbiased - self.var.value)
        return result
