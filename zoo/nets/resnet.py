"""Residual networks, laid out as in torchvision and timm so that their weights load."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from zoo.nets.layers import Conv, Maps, Valid, batch_norm, gain_and_offset


class _ConvNorm(nn.Module):
    """A convolution and a batch norm. At inference the norm is folded into the kernel."""

    conv: Conv

    @nn.compact
    def __call__(self, maps: Maps, valid: Valid, train: bool) -> Maps:
        if train:
            return batch_norm(self.conv(maps), valid, train, name="norm")
        gain, offset = gain_and_offset(self.conv.features, name="norm")
        return self.conv(maps, gain) + offset


def _max_pool(maps: Maps) -> Maps:
    """Pools 3x3 at stride 2. On CPUs the gradient of `nn.max_pool` is far slower than this."""
    maps = jnp.pad(maps, ((0, 0), (1, 1), (1, 1), (0, 0)), constant_values=-jnp.inf)
    for axis in (1, 2):
        length = maps.shape[axis] - 2
        taps = [lax.slice_in_dim(maps, tap, tap + length, 2, axis) for tap in range(3)]
        maps = functools.reduce(lambda a, b: jnp.where(a >= b, a, b), taps)
    return maps


class _Block(nn.Module):
    width: int
    stride: int
    bottleneck: bool
    dtype: DTypeLike

    @nn.compact
    def __call__(self, maps: Maps, valid: Valid, train: bool) -> Maps:
        def apply_unit(name: str, maps: Maps, features: int, size: int, stride: int) -> Maps:
            conv = Conv(features, size, stride, dtype=self.dtype, parent=None)
            return _ConvNorm(conv, name=name)(maps, valid, train)

        units = [(self.width, 3, self.stride), (self.width, 3, 1)]
        if self.bottleneck:
            units = [(self.width, 1, 1), (self.width, 3, self.stride), (4 * self.width, 1, 1)]
        branch = maps
        for number, unit in enumerate(units, 1):
            branch = apply_unit(f"unit{number}", nn.relu(branch) if number > 1 else branch, *unit)
        if self.stride > 1 or branch.shape != maps.shape:
            maps = apply_unit("shortcut", maps, branch.shape[-1], 1, self.stride)
        return nn.relu(maps + branch)


class ResNet(nn.Module):
    """A residual network without its pooling and classifier. Each block computes relu(x + F(x)).

    Attributes:
      blocks: The residual blocks in each stage. Each stage after the first halves the feature map,
        and needs at least one block.
      widths: The channels of each stage. A bottleneck block puts out four times as many.
      bottleneck: Whether a block has three convolutions, as in ResNet-50, in place of two.
      stem: "imagenet" shrinks the image fourfold, and takes one channel as three identical ones.
        "small" is one 3x3 convolution, and keeps the size.
      dtype: The type that convolutions may round their factors to. Parameters, sums and feature
        maps are float32.

    Reference:
      He, Zhang, Ren and Sun, Deep Residual Learning for Image Recognition, 2016.
    """

    blocks: tuple[int, ...]
    widths: tuple[int, ...] = (64, 128, 256, 512)
    bottleneck: bool = False
    stem: str = "imagenet"
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, images: Maps, valid: Valid, train: bool) -> Maps:
        """Returns the last feature map. With `train`, batch norm measures the `valid` images."""
        if self.stem not in ("imagenet", "small"):
            raise ValueError(f"the stem is 'imagenet' or 'small', not {self.stem!r}")
        if len(self.blocks) != len(self.widths) or 0 in self.blocks[1:]:
            raise ValueError("each stage needs a width, and each after the first needs a block")
        conv = Conv(self.widths[0], dtype=self.dtype, parent=None)
        if self.stem == "imagenet":
            conv = conv.clone(size=7, stride=2, channels=3 if images.shape[-1] == 1 else None)
        maps = _ConvNorm(conv, name="stem")(images, valid, train)
        maps = nn.relu(_max_pool(maps) if self.stem == "imagenet" else maps)
        for stage, (count, width) in enumerate(zip(self.blocks, self.widths, strict=True), 1):
            for index in range(count):
                stride, name = 2 if stage > 1 and index == 0 else 1, f"stage{stage}_block{index}"
                block = _Block(width, stride, self.bottleneck, self.dtype, name=name)
                maps = block(maps, valid, train)
        return maps


ARCHITECTURES = {
    "resnet18": ResNet((2, 2, 2, 2), parent=None),
    "resnet34": ResNet((3, 4, 6, 3), parent=None),
    "resnet50": ResNet((3, 4, 6, 3), bottleneck=True, parent=None),
}
"""The standard ImageNet networks, by name."""
