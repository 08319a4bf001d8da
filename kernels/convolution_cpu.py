"""A convolution and its two gradients, in the forms that XLA runs fastest on CPUs.

Each function chooses by shape between Winograd's algorithm, XLA's convolution, and im2col: one
matrix product with the image patches as rows.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from kernels import winograd

Images = Float[Array, "n h w c"]
Kernel = Float[Array, "kh kw c o"]
Outputs = Float[Array, "n new_h new_w o"]
Shape = tuple[int, ...]


class ConvSpec(NamedTuple):
    """The static description of a convolution.

    Attributes:
      images: The shape of the input.
      kernel: The shape of the weights.
      outputs: The shape of the result.
      stride: The step along both axes.
      pads: The zeros on each side, for the vertical and the horizontal axis.
      matmul_only: Whether XLA's convolution is to be avoided.
      factor_dtype: The type that the factors of products may be rounded to.
    """

    images: Shape
    kernel: Shape
    outputs: Shape
    stride: int
    pads: Shape
    matmul_only: bool
    factor_dtype: DTypeLike


def lax_conv(images: Images, kernel: Kernel, stride: int, pads: Shape) -> Outputs:
    """Calls XLA's convolution, with channels last and `pads` zeros on both ends of each axis."""
    edges, layout = [(pad, pad) for pad in pads], ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(images, kernel, (stride,) * 2, edges, dimension_numbers=layout)


def _matmul(left: Array, right: Array, dtype: DTypeLike) -> Array:
    sum_dtype = jnp.promote_types(left.dtype, jnp.float32)
    return jnp.dot(left.astype(dtype), right.astype(dtype), preferred_element_type=sum_dtype)


def _im2col(images: Images, window: Shape, stride: int, before: Shape, grid: Shape) -> Array:
    """Returns one row for each window position on `grid`, starting `before` the top left corner."""
    spans = [(positions - 1) * stride + 1 for positions in grid]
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
    images: Images, kernel: Kernel, stride: int, before: Shape, grid: Shape, spec: ConvSpec
) -> Outputs:
    patches = _im2col(images, kernel.shape[:2], stride, before, grid)
    product = _matmul(patches, kernel.reshape(-1, kernel.shape[3]), spec.factor_dtype)
    return product.reshape(len(images), *grid, kernel.shape[3])


def _is_winograd_faster(spec: ConvSpec) -> bool:
    """Winograd's transforms pay only with many channels and many tiles, of which few overhang."""
    count, height, width, _ = spec.images
    tiles = math.ceil(height / 2) * math.ceil(width / 2)
    is_3x3 = (spec.kernel[:2], spec.stride, spec.pads) == ((3, 3), 1, (1, 1))
    is_large = min(spec.kernel[2:]) >= 64 and count * tiles >= 64
    return is_3x3 and is_large and 4 * tiles <= 1.3 * height * width


def forward(images: Images, kernel: Kernel, spec: ConvSpec) -> Outputs:
    """Returns the convolution's outputs."""
    if _is_winograd_faster(spec):
        return winograd.forward(images, kernel, functools.partial(_matmul, dtype=spec.factor_dtype))
    if not spec.matmul_only and all(spec.images[1 + i] >= spec.kernel[i] > 1 for i in range(2)):
        return lax_conv(images, kernel, spec.stride, spec.pads)
    return _correlate(images, kernel, spec.stride, spec.pads, spec.outputs[1:3], spec)


def kernel_gradient(images: Images, outputs: Outputs, spec: ConvSpec) -> Kernel:
    """Returns the gradient by the kernel, given the gradient by the `outputs`."""
    # A product with a transposed factor gains nothing from bfloat16.
    matmul = functools.partial(_matmul, dtype=images.dtype)
    if _is_winograd_faster(spec):
        return winograd.kernel_gradient(images, outputs, matmul)
    height, width, channels, features = spec.kernel
    if spec.stride > 1 or width * channels + height * features >= height * width * channels:
        patches = _im2col(images, (height, width), spec.stride, spec.pads, spec.outputs[1:3])
        return matmul(patches.T, outputs.reshape(-1, features)).reshape(spec.kernel)
    # Shifting the images sideways and the outputs upwards copies less than whole patches do.
    grid = (spec.images[1], spec.outputs[2])
    across = _im2col(images, (1, width), 1, (0, spec.pads[1]), grid)
    down = _im2col(outputs, (height, 1), 1, (height - 1 - spec.pads[0], 0), grid)
    sums = matmul(across.T, down).reshape(width, channels, height, features)
    return sums.transpose(2, 0, 1, 3)[::-1]


def images_gradient(kernel: Kernel, outputs: Outputs, spec: ConvSpec) -> Images:
    """Returns the gradient by the images, given the gradient by the `outputs`.

    Pixels whose positions are equal modulo the stride meet the same kernel taps. Each such phase
    is one convolution of stride 1.
    """
    if _is_winograd_faster(spec):
        # The product transposes the kernel. Doing so beforehand would take longer than all else.
        return winograd.forward(outputs, kernel[::-1, ::-1], lambda a, b: _matmul(a, b.T, a.dtype))
    pads = tuple(spec.kernel[axis] - 1 - spec.pads[axis] for axis in range(2))
    if spec.stride == 1 and min(pads) >= 0:
        flipped = kernel[::-1, ::-1].swapaxes(2, 3)
        reverse = spec._replace(images=spec.outputs, kernel=flipped.shape, outputs=spec.images)
        return forward(outputs, flipped, reverse._replace(pads=pads))
    stride, (count, height, width, channels) = spec.stride, spec.images
    grid = (-(-height // stride), -(-width // stride))

    def compute_phase(*offsets: int) -> Array:
        divisions = [divmod(offsets[axis] + spec.pads[axis], stride) for axis in range(2)]
        shifts, starts = zip(*divisions, strict=True)
        taps = kernel[starts[0] :: stride, starts[1] :: stride]
        if taps.size == 0:
            return jnp.zeros((count, *grid, channels), outputs.dtype)
        before = tuple(taps.shape[axis] - 1 - shifts[axis] for axis in range(2))
        return _correlate(outputs, taps[::-1, ::-1].swapaxes(2, 3), 1, before, grid, spec)

    lines = [jnp.stack([compute_phase(i, j) for j in range(stride)], 3) for i in range(stride)]
    padded = jnp.stack(lines, 2).reshape(count, grid[0] * stride, grid[1] * stride, channels)
    return padded[:, :height, :width]
