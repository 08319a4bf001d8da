"""A convolution and its two gradients, in the forms that XLA runs fastest on CPUs."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kernels import winograd

Images = Float[Array, "n h w c"]
Kernel = Float[Array, "kh kw c o"]
Outputs = Float[Array, "n new_h new_w o"]
Shape = tuple[int, ...]


class Layer(NamedTuple):
    """All that is static about a convolution."""

    images: Shape
    kernel: Shape
    outputs: Shape
    stride: int
    pads: Shape
    as_product: bool
    factors: Any


def plain(images: Images, kernel: Kernel, stride: int, pads: Shape) -> Outputs:
    return lax.conv_general_dilated(
        images,
        kernel,
        (stride, stride),
        [(pad, pad) for pad in pads],
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )


def _product(left: Array, right: Array, factors: Any) -> Array:
    sums = jnp.promote_types(left.dtype, jnp.float32)
    return jnp.dot(left.astype(factors), right.astype(factors), preferred_element_type=sums)


def _patches(images: Images, window: Shape, stride: int, before: Shape, grid: Shape) -> Array:
    """One row for each place of the window on a grid, the first `before` the images' corner."""
    spans = [(places - 1) * stride + 1 for places in grid]
    edges = [
        (before[axis], spans[axis] + window[axis] - 1 - before[axis] - images.shape[1 + axis], 0)
        for axis in range(2)
    ]
    padded = lax.pad(images, jnp.zeros((), images.dtype), [(0, 0, 0), *edges, (0, 0, 0)])
    taps = [
        padded[:, i : i + spans[0] : stride, j : j + spans[1] : stride]
        for i in range(window[0])
        for j in range(window[1])
    ]
    return jnp.concatenate(taps, -1).reshape(-1, len(taps) * images.shape[3])


def _correlate(
    images: Images, kernel: Kernel, stride: int, before: Shape, grid: Shape, layer: Layer
) -> Outputs:
    patches = _patches(images, kernel.shape[:2], stride, before, grid)
    product = _product(patches, kernel.reshape(-1, kernel.shape[3]), layer.factors)
    return product.reshape(len(images), *grid, kernel.shape[3])


def _suits_xla(layer: Layer) -> bool:
    roomy = all(layer.images[1 + axis] >= layer.kernel[axis] > 1 for axis in range(2))
    return roomy and not layer.as_product


def _suits_winograd(layer: Layer) -> bool:
    """Its transforms pay only with many channels, many tiles, and few that overhang."""
    count, height, width, _ = layer.images
    tiles = math.ceil(height / 2) * math.ceil(width / 2)
    shaped = (layer.kernel[:2], layer.stride, layer.pads) == ((3, 3), 1, (1, 1))
    large = min(layer.kernel[2:]) >= 64 and count * tiles >= 64
    return shaped and large and 4 * tiles <= 1.3 * height * width


def forward(images: Images, kernel: Kernel, layer: Layer) -> Outputs:
    if _suits_winograd(layer):
        return winograd.forward(images, kernel, functools.partial(_product, factors=layer.factors))
    if _suits_xla(layer):
        return plain(images, kernel, layer.stride, layer.pads)
    return _correlate(images, kernel, layer.stride, layer.pads, layer.outputs[1:3], layer)


def kernel_gradient(images: Images, outputs: Outputs, layer: Layer) -> Kernel:
    # A product with a transposed factor gains nothing from bfloat16.
    product = functools.partial(_product, factors=images.dtype)
    if _suits_winograd(layer):
        return winograd.kernel_gradient(images, outputs, product)
    height, width, channels, features = layer.kernel
    if layer.stride > 1 or width * channels + height * features >= height * width * channels:
        patches = _patches(images, (height, width), layer.stride, layer.pads, layer.outputs[1:3])
        return product(patches.T, outputs.reshape(-1, features)).reshape(layer.kernel)
    # Images shifted sideways and outputs shifted upwards copy less than whole patches do.
    grid = (layer.images[1], layer.outputs[2])
    across = _patches(images, (1, width), 1, (0, layer.pads[1]), grid)
    down = _patches(outputs, (height, 1), 1, (height - 1 - layer.pads[0], 0), grid)
    sums = product(across.T, down).reshape(width, channels, height, features)
    return sums.transpose(2, 0, 1, 3)[::-1]


def images_gradient(kernel: Kernel, outputs: Outputs, layer: Layer) -> Images:
    """Pixels alike modulo the stride meet the same taps, so each such phase is a convolution."""
    if _suits_winograd(layer):  # Transposing the kernel first would take longer than all else.
        return winograd.forward(outputs, kernel[::-1, ::-1], lambda a, b: _product(a, b.T, a.dtype))
    pads = tuple(layer.kernel[axis] - 1 - layer.pads[axis] for axis in range(2))
    if layer.stride == 1 and min(pads) >= 0:
        turned = kernel[::-1, ::-1].swapaxes(2, 3)
        back = layer._replace(images=layer.outputs, kernel=turned.shape, outputs=layer.images)
        return forward(outputs, turned, back._replace(pads=pads))
    stride, (count, height, width, channels) = layer.stride, layer.images
    grid = (-(-height // stride), -(-width // stride))

    def phase(*offsets: int) -> Array:
        reaches = [divmod(offsets[axis] + layer.pads[axis], stride) for axis in range(2)]
        shifts, firsts = zip(*reaches, strict=True)
        taps = kernel[firsts[0] :: stride, firsts[1] :: stride]
        if taps.size == 0:
            return jnp.zeros((count, *grid, channels), outputs.dtype)
        before = tuple(taps.shape[axis] - 1 - shifts[axis] for axis in range(2))
        return _correlate(outputs, taps[::-1, ::-1].swapaxes(2, 3), 1, before, grid, layer)

    lines = [jnp.stack([phase(i, j) for j in range(stride)], 3) for i in range(stride)]
    whole = jnp.stack(lines, 2).reshape(count, grid[0] * stride, grid[1] * stride, channels)
    return whole[:, :height, :width]
