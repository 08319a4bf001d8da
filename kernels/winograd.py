"""A 3x3 convolution by Winograd's F(2x2, 3x3): 16 products for each 2x2 tile, in place of 36.

With a 4x4 tile d of the images and the kernel g, a 2x2 tile of the outputs is

    A' [(G g G') * (B' d B)] A

where * is elementwise. Summed over channels, each of the 16 elements is one matrix product.

Reference:
  Lavin and Gray, Fast Algorithms for Convolutional Neural Networks, 2016.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

Grid = Sequence[Sequence[Array]]
Matrix = Sequence[Sequence[float]]
Matmul = Callable[[Array, Array], Array]

_BT = ((1, 0, -1, 0), (0, 1, 1, 0), (0, -1, 1, 0), (0, 1, 0, -1))
_G = ((1, 0, 0), (0.5, 0.5, 0.5), (0.5, -0.5, 0.5), (0, 0, 1))
_AT = ((1, 1, 1, 0), (0, 1, -1, -1))
_GT, _A = (tuple(zip(*matrix, strict=True)) for matrix in (_G, _AT))


def _transform(matrix: Matrix, grid: Grid) -> Grid:
    """Returns matrix @ grid @ matrix', term by term so that XLA fuses it and skips the zeros."""

    def multiply(vector: Sequence[Array]) -> list[Array]:
        terms = ([a * x for a, x in zip(row, vector, strict=True) if a] for row in matrix)
        return [functools.reduce(operator.add, row) for row in terms]

    columns = zip(*map(multiply, grid), strict=True)
    return list(zip(*map(multiply, columns), strict=True))


def _to_tiles(maps: Float[Array, "n h w c"], margin: int) -> Grid:
    """Returns a (tiles, channels) matrix for each position in a 2x2 tile with this margin."""
    height, width = (side + side % 2 for side in maps.shape[1:3])
    pads = [(margin, margin + side % 2) for side in maps.shape[1:3]]
    padded, offsets = jnp.pad(maps, [(0, 0), *pads, (0, 0)]), range(2 + 2 * margin)

    def take(i: int, j: int) -> Array:
        return padded[:, i : i + height - 1 : 2, j : j + width - 1 : 2].reshape(-1, maps.shape[3])

    return [[take(i, j) for j in offsets] for i in offsets]


def _multiply_grids(left: Grid, right: Grid, matmul: Matmul) -> Grid:
    return [list(map(matmul, *rows)) for rows in zip(left, right, strict=True)]


def forward(
    images: Float[Array, "n h w c"], kernel: Float[Array, "3 3 c o"], matmul: Matmul
) -> Float[Array, "n h w o"]:
    """Returns the convolution at stride 1 and padding 1. `matmul` does the 16 matrix products."""
    count, height, width, _ = images.shape
    rows, columns = -(-height // 2), -(-width // 2)
    taps = [[kernel[i, j] for j in range(3)] for i in range(3)]
    products = _multiply_grids(_transform(_BT, _to_tiles(images, 1)), _transform(_G, taps), matmul)
    tiles = _transform(_AT, products)
    lines = [jnp.concatenate(line, -1).reshape(count, rows, 1, -1) for line in tiles]
    return jnp.concatenate(lines, 2).reshape(count, 2 * rows, 2 * columns, -1)[:, :height, :width]


def kernel_gradient(
    images: Float[Array, "n h w c"], outputs: Float[Array, "n h w o"], matmul: Matmul
) -> Float[Array, "3 3 c o"]:
    """Returns the gradient of `forward` by its kernel, given the gradient by the `outputs`."""
    left, right = _transform(_BT, _to_tiles(images, 1)), _transform(_A, _to_tiles(outputs, 0))
    products = _multiply_grids(left, right, lambda a, b: matmul(a.T, b))
    return jnp.stack([jnp.stack(line) for line in _transform(_GT, products)])
