"""Convolution and batch normalisation, for the networks of several detectors."""

import functools
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kernels.convolution import convolve
from kernels.normalising import batch_normalise

he_normal = nn.initializers.variance_scaling(2.0, "fan_out", "normal")


@functools.cache
def cpu_has_bfloat16() -> bool:
    """Whether this CPU multiplies bfloat16 itself. Emulated, it is slower than float32."""
    try:
        flags = Path("/proc/cpuinfo").read_text().split()
    except OSError:
        return False
    return "avx512_bf16" in flags


def maximum(values: Float[Array, "*shape"], axis: int) -> Float[Array, "*rest"]:
    """The gradient of `max` is NaN where XLA computes the values twice and rounds them apart."""
    return jnp.take_along_axis(values, values.argmax(axis, keepdims=True), axis).squeeze(axis)


class Conv(nn.Module):
    """A square convolution, padded by half its size. `dtype` is that of the products' factors."""

    features: int
    size: int = 3
    stride: int = 1
    use_bias: bool = False
    kernel_init: nn.initializers.Initializer = he_normal
    as_product: bool = False
    dtype: Any = jnp.float32
    channels: int | None = None
    """The kernel's input channels. If given, one channel stands for so many identical ones."""

    @nn.compact
    def __call__(
        self, images: Float[Array, "n h w c"], gain: Float[Array, " features"] | None = None
    ) -> Float[Array, "n new_h new_w features"]:
        """`gain` multiplies the result, at the cost of multiplying the kernel."""
        shape = (self.size, self.size, self.channels or images.shape[-1], self.features)
        kernel = self.param("kernel", self.kernel_init, shape, jnp.float32)
        if images.shape[-1] == 1:
            kernel = kernel.sum(2, keepdims=True)
        if gain is not None:
            kernel = kernel * gain
        maps = convolve(images, kernel, self.stride, as_product=self.as_product, dtype=self.dtype)
        if not self.use_bias:
            return maps
        bias = self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)
        return maps + (bias if gain is None else bias * gain)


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
