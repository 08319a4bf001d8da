"""Exact nearest neighbours and k-means, in memory that does not grow with queries times bank."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int, PRNGKeyArray

Neighbours = tuple[Float[Array, "q k"], Int[Array, "q k"]]
"""For each query, a value for each of k neighbours and their indices."""

_MAX_PAIRS = 2**23  # The distances held in memory at one time.
_GROUP_SIZE = 32
_PADDING_NORM = 1e37  # Rows that pad the bank get this norm, so they are never the nearest.


def _map_chunks(search: Callable[[Array], Neighbours], rows: Array, max_rows: int) -> Neighbours:
    """Returns `search(rows)`, computed on equal chunks of at most `max_rows`."""
    chunks = max(math.ceil(len(rows) / max(max_rows, 1)), 1)
    size = math.ceil(len(rows) / chunks)
    padded = jnp.pad(rows, ((0, chunks * size - len(rows)), (0, 0)))
    results = lax.map(search, padded.reshape(chunks, size, rows.shape[1]))
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[: len(rows)], results)


def _top_k(values: Float[Array, "q b"], k: int) -> Neighbours:
    """A faster `lax.top_k`: the k greatest values lie in the k groups with the greatest maxima."""
    count, groups = len(values), values.shape[1] // _GROUP_SIZE
    if groups < 4 * k:
        return lax.top_k(values, k)
    grouped = values.reshape(count, groups, _GROUP_SIZE)
    best_groups = lax.top_k(grouped.max(2), k)[1]
    candidates = jax.vmap(lambda row, indices: row[indices])(grouped, best_groups)
    best, indices = lax.top_k(candidates.reshape(count, -1), k)
    starts = jnp.take_along_axis(best_groups, indices // _GROUP_SIZE, 1) * _GROUP_SIZE
    return best, starts + indices % _GROUP_SIZE


@functools.partial(jax.jit, static_argnames="k")
def find_nearest(queries: Float[Array, "q d"], bank: Float[Array, "b d"], k: int) -> Neighbours:
    """Finds the k rows of `bank` that are nearest to each query.

    Returns:
      The squared Euclidean distances in ascending order, and the rows' indices.

    Raises:
      ValueError: `k` is below 1 or above the number of rows.

    Example:
      >>> distances, rows = find_nearest(jnp.array([[4.0]]), jnp.array([[0.0], [3.0], [6.0]]), 2)
      >>> distances.tolist(), rows.tolist()
      ([[1.0, 4.0]], [[1, 2]])
    """
    if not 1 <= k <= len(bank):
        raise ValueError(f"k must be from 1 to the bank's {len(bank)} rows, not {k}")
    padding = (0, -len(bank) % _GROUP_SIZE)
    # With the norms as one more row, q.b - |b|^2 / 2 takes one product and no further pass.
    half_norms = jnp.pad(jnp.square(bank).sum(1) / 2, padding, constant_values=_PADDING_NORM)
    columns = jnp.vstack([jnp.pad(bank, (padding, (0, 0))).T, -half_norms])

    def search(chunk: Array) -> Neighbours:
        extended = jnp.pad(chunk, ((0, 0), (0, 1)), constant_values=1)
        best, rows = _top_k(jnp.dot(extended, columns, precision="highest"), k)
        return jnp.maximum(jnp.square(chunk).sum(1, keepdims=True) - 2 * best, 0), rows

    return _map_chunks(search, queries, _MAX_PAIRS // len(bank))


def find_nearest_sharded(
    queries: Float[Array, "q d"], bank: Float[Array, "b d"], k: int, axis: str
) -> Neighbours:
    """Does `find_nearest` for a bank that is split evenly along `axis` of the current mesh.

    Each device searches its shard, so only queries and candidates move between devices.
    """

    def search(queries: Array, shard: Array) -> Neighbours:
        distances, rows = find_nearest(queries, shard, min(k, len(shard)))
        return distances, rows + len(shard) * lax.axis_index(axis)

    in_specs, out_specs = (PartitionSpec(), PartitionSpec(axis)), PartitionSpec(None, axis)
    distances, rows = jax.shard_map(search, in_specs=in_specs, out_specs=out_specs)(queries, bank)
    best, indices = lax.top_k(-distances, k)
    return -best, jnp.take_along_axis(rows, indices, 1)


@functools.partial(jax.jit, static_argnames=("clusters", "iterations"))
def kmeans(
    key: PRNGKeyArray, points: Float[Array, "n d"], clusters: int, iterations: int = 10
) -> tuple[Float[Array, "clusters d"], Int[Array, " n"]]:
    """Clusters points by Lloyd's algorithm. A centre that loses all its points stays where it is.

    Args:
      key: Chooses the points that are the first centres.
      points: One row a point.
      clusters: The number of centres.
      iterations: How often the centres move.

    Returns:
      The centres, and the index of the nearest centre to each point.

    Raises:
      ValueError: `clusters` is below 1 or above the number of points.
    """
    if not 1 <= clusters <= len(points):
        raise ValueError(f"clusters must be from 1 to the {len(points)} points, not {clusters}")

    def assign(centres: Array) -> Array:
        return find_nearest(points, centres, 1)[1][:, 0]

    def move_centres(_: int, centres: Array) -> Array:
        assignment = assign(centres)
        counts = jnp.bincount(assignment, length=clusters)[:, None]
        moves = jax.ops.segment_sum(points - centres[assignment], assignment, clusters)
        return centres + moves / jnp.maximum(counts, 1)

    start = jax.random.choice(key, points, (clusters,), replace=False)
    centres = lax.fori_loop(0, iterations, move_centres, start)
    return centres, assign(centres)
