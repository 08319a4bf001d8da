"""A 3x3 convolution by Winograd's F(2x2, 3x3): 16 products for each 2x2 tile, in place of 36.

With tiles d of the images and the kernel g, the outputs are A'[(G g G') * (B' d B)]A (Lavin and
Gray, 2016). Summed over channels, each of the 16 places is one matrix product.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

Grid = Sequence[Sequence[Array]]
Matrix = Sequence[Sequence[float]]
Product = Callable[[Array, Array], Array]

_BT = ((1, 0, -1, 0), (0, 1, 1, 0), (0, -1, 1, 0), (0, 1, 0, -1))
_G = ((1, 0, 0), (0.5, 0.5, 0.5), (0.5, -0.5, 0.5), (0, 0, 1))
_AT = ((1, 1, 1, 0), (0, 1, -1, -1))


def _transform(matrix: Matrix, grid: Grid) -> Grid:
    """matrix . grid . matrix', spelled out so that the compiler fuses it and skips the zeros."""

    def times(parts: Sequence[Array]) -> list[Array]:
        terms = ([a * part for a, part in zip(row, parts, strict=True) if a] for row in matrix)
        return [functools.reduce(operator.add, row) for row in terms]

    columns = zip(*map(times, grid), strict=True)
    return list(zip(*map(times, columns), strict=True))


def _transposed(matrix: Matrix) -> Matrix:
    return list(zip(*matrix, strict=True))


def _tiles(maps: Float[Array, "n h w c"], margin: int) -> Grid:
    """For each place in a tile, one row a tile."""
    height, width = (side + side % 2 for side in maps.shape[1:3])
    pads = [(margin, margin + side % 2) for side in maps.shape[1:3]]
    padded, places = jnp.pad(maps, [(0, 0), *pads, (0, 0)]), range(2 + 2 * margin)
    return [
        [
            padded[:, i : i + height - 1 : 2, j : j + width - 1 : 2].reshape(-1, maps.shape[3])
            for j in places
        ]
        for i in places
    ]


def _products(left: Grid, right: Grid, product: Product) -> Grid:
    return [list(map(product, *rows)) for rows in zip(left, right, strict=True)]


def forward(
    images: Float[Array, "n h w c"], kernel: Float[Array, "3 3 c o"], product: Product
) -> Float[Array, "n h w o"]:
    count, height, width, _ = images.shape
    rows, columns = -(-height // 2), -(-width // 2)
    taps = [[kernel[i, j] for j in range(3)] for i in range(3)]
    products = _products(_transform(_BT, _tiles(images, 1)), _transform(_G, taps), product)
    lines = [
        jnp.concatenate(line, -1).reshape(count, rows, 1, -1) for line in _transform(_AT, products)
    ]
    return jnp.concatenate(lines, 2).reshape(count, 2 * rows, 2 * columns, -1)[:, :height, :width]


def kernel_gradient(
    images: Float[Array, "n h w c"], outputs: Float[Array, "n h w o"], product: Product
) -> Float[Array, "3 3 c o"]:
    left, right = (
        _transform(_BT, _tiles(images, 1)),
        _transform(_transposed(_AT), _tiles(outputs, 0)),
    )
    products = _products(left, right, lambda a, b: product(a.T, b))
    return jnp.stack([jnp.stack(line) for line in _transform(_transposed(_G), products)])
