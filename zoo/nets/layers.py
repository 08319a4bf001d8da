"""Convolution and batch normalisation, for the networks of several detectors."""

import functools
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from kernels.convolution import convolve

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


def batch_norm(
    maps: Maps, valid: Valid, train: bool, epsilon: float = 1e-5, name: str | None = None
) -> Maps:
    """Applies a new `nn.BatchNorm` whose statistics leave out padding. Call it inside a module.

    Args:
      maps: The batch.
      valid: The samples that count. If there are none, all count, since the statistics would else
        be NaN. `descent.train_step` discards the statistics of such a batch.
      train: Normalise by the batch's statistics, and move the running ones a tenth of the way to
        them. The running variance is the biased estimate, where PyTorch's is unbiased.
      epsilon: Added to the variance.
      name: The layer's name among the variables.
    """
    # The fast variance, E[x^2] - E[x]^2, loses its digits in float32 where the mean is large.
    norm = nn.BatchNorm(momentum=0.9, epsilon=epsilon, use_fast_variance=False, name=name)
    return norm(maps, not train, mask=(valid | ~valid.any())[:, None, None, None])


def gain_and_offset(channels: int, name: str) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
    """Returns the affine map that `batch_norm` is at inference, with its default epsilon.

    Call it inside a module, in place of `batch_norm`.
    """
    norm = nn.BatchNorm(use_running_average=True, name=name)
    offset = norm(jnp.zeros(channels))
    scale, variance = norm.variables["params"]["scale"], norm.variables["batch_stats"]["var"]
    return scale * jax.lax.rsqrt(variance + norm.epsilon), offset
