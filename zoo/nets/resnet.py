"""Residual networks (He and others, 2016), laid out as in torchvision and timm."""

import functools
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from zoo.nets.layers import BatchNorm, Conv

Maps = Float[Array, "n h w c"]
Valid = Bool[Array, " n"]

_WIDTHS = (64, 128, 256, 512)
ARCHITECTURES: dict[str, dict[str, Any]] = {
    "resnet18": {"blocks": (2, 2, 2, 2), "widths": _WIDTHS, "bottleneck": False},
    "resnet34": {"blocks": (3, 4, 6, 3), "widths": _WIDTHS, "bottleneck": False},
    "resnet50": {"blocks": (3, 4, 6, 3), "widths": _WIDTHS, "bottleneck": True},
}


class _NormalisedConv(nn.Module):
    features: int
    size: int
    stride: int
    dtype: Any
    channels: int | None = None

    @nn.compact
    def __call__(self, maps: Maps, valid: Valid, train: bool) -> Maps:
        conv = Conv(
            self.features,
            self.size,
            self.stride,
            dtype=self.dtype,
            channels=self.channels,
            name="conv",
        )
        norm = BatchNorm(self.features, name="norm")
        if train:
            return norm(conv(maps), valid, train)
        gain, offset = norm.gain_and_offset()
        return conv(maps, gain) + offset


def _pooled(maps: Maps) -> Maps:
    """The maximum over 3x3, at stride 2. On CPUs the gradient of `nn.max_pool` is far slower."""
    maps = jnp.pad(maps, ((0, 0), (1, 1), (1, 1), (0, 0)), constant_values=-jnp.inf)
    for axis in (1, 2):
        places = maps.shape[axis] - 2
        taps = [lax.slice_in_dim(maps, tap, tap + places, 2, axis) for tap in range(3)]
        maps = functools.reduce(lambda a, b: jnp.where(a >= b, a, b), taps)
    return maps


class _Block(nn.Module):
    width: int
    stride: int
    bottleneck: bool
    dtype: Any

    @nn.compact
    def __call__(self, maps: Maps, valid: Valid, train: bool) -> Maps:
        unit = functools.partial(_NormalisedConv, dtype=self.dtype)
        plan = [(self.width, 3, self.stride), (self.width, 3, 1)]
        if self.bottleneck:
            plan = [(self.width, 1, 1), (self.width, 3, self.stride), (4 * self.width, 1, 1)]
        branch = maps
        for number, settings in enumerate(plan, 1):
            branch = unit(*settings, name=f"unit{number}")(branch, valid, train)
            if number < len(plan):
                branch = nn.relu(branch)
        if self.stride > 1 or branch.shape != maps.shape:
            maps = unit(branch.shape[-1], 1, self.stride, name="shortcut")(maps, valid, train)
        return nn.relu(maps + branch)


class ResNet(nn.Module):
    """Images to their last feature map, unpooled.

    Attributes:
        blocks: residual blocks in each stage. Stages after the first halve the map, and need one.
        widths: channels of each stage; a bottleneck block puts out four times as many.
        bottleneck: three convolutions a block, as in ResNet-50, in place of two.
        stem: "imagenet" shrinks the image fourfold, and takes one channel as three identical ones.
            "small" is one 3x3 convolution, and keeps the size.
        dtype: what convolutions may round their factors to. Parameters, sums and maps are float32.
    """

    blocks: tuple[int, ...]
    widths: tuple[int, ...]
    bottleneck: bool = False
    stem: str = "imagenet"
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, images: Maps, valid: Valid, train: bool) -> Maps:
        if self.stem not in ("imagenet", "small"):
            raise ValueError(f"the stem is 'imagenet' or 'small', not {self.stem!r}")
        if len(self.blocks) != len(self.widths) or 0 in self.blocks[1:]:
            raise ValueError("each stage needs a width, and each after the first needs a block")
        stem = functools.partial(_NormalisedConv, self.widths[0], dtype=self.dtype, name="stem")
        if self.stem == "small":
            maps = nn.relu(stem(3, 1)(images, valid, train))
        else:
            maps = stem(7, 2, channels=3 if images.shape[-1] == 1 else None)(images, valid, train)
            maps = nn.relu(_pooled(maps))
        for stage, (blocks, width) in enumerate(zip(self.blocks, self.widths, strict=True)):
            for block in range(blocks):
                stride = 2 if stage > 0 and block == 0 else 1
                name = f"stage{stage + 1}_block{block}"
                maps = _Block(width, stride, self.bottleneck, self.dtype, name=name)(
                    maps, valid, train
                )
        return maps
