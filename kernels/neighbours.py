"""Exact nearest neighbours and k-means, in memory that does not grow with queries times bank."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int, PRNGKeyArray

_PAIRS_AT_ONCE = 2**23
_GROUP = 32
_FAR = 1e37


def _in_chunks(work: Callable[[Array], Any], rows: Array, most: int) -> Any:
    """`work(rows)`, done on at most so many rows at a time."""
    chunks = max(math.ceil(len(rows) / max(most, 1)), 1)
    size = math.ceil(len(rows) / chunks)
    padded = jnp.pad(rows, ((0, chunks * size - len(rows)), (0, 0)))
    results = lax.map(work, padded.reshape(chunks, size, rows.shape[1]))
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[: len(rows)], results)


def _top_k(values: Float[Array, "q b"], k: int) -> tuple[Float[Array, "q k"], Int[Array, "q k"]]:
    """The k greatest lie in the k groups with the greatest maxima, which are cheap to find."""
    count, groups = len(values), values.shape[1] // _GROUP
    if groups < 4 * k:
        return lax.top_k(values, k)
    grouped = values.reshape(count, groups, _GROUP)
    chosen = lax.top_k(grouped.max(2), k)[1]
    candidates = jax.vmap(lambda rows, some: rows[some])(grouped, chosen)
    best, places = lax.top_k(candidates.reshape(count, -1), k)
    return best, jnp.take_along_axis(chosen, places // _GROUP, 1) * _GROUP + places % _GROUP


@functools.partial(jax.jit, static_argnames="k")
def find_nearest(
    queries: Float[Array, "q d"], bank: Float[Array, "b d"], k: int
) -> tuple[Float[Array, "q k"], Int[Array, "q k"]]:
    """Squared Euclidean distances to the k nearest rows of the bank, ascending, and which rows."""
    if not 1 <= k <= len(bank):
        raise ValueError(f"k must be from 1 to the bank's {len(bank)} rows, not {k}")
    spare = -len(bank) % _GROUP
    # With the norms as one more row, q.b - |b|^2 / 2 is one product and no further pass.
    half_norms = jnp.pad(jnp.square(bank).sum(1) / 2, (0, spare), constant_values=_FAR)
    columns = jnp.vstack([jnp.pad(bank, ((0, spare), (0, 0))).T, -half_norms])

    def search(chunk: Array) -> tuple[Array, Array]:
        extended = jnp.pad(chunk, ((0, 0), (0, 1)), constant_values=1)
        closeness = jnp.dot(extended, columns, precision=lax.Precision.HIGHEST)
        best, rows = _top_k(closeness, k)
        return jnp.maximum(jnp.square(chunk).sum(1, keepdims=True) - 2 * best, 0), rows

    return _in_chunks(search, queries, _PAIRS_AT_ONCE // len(bank))


def find_nearest_sharded(
    queries: Float[Array, "q d"], bank: Float[Array, "b d"], k: int, axis: str
) -> tuple[Float[Array, "q k"], Int[Array, "q k"]]:
    """`find_nearest`, for a bank that is split evenly along an `axis` of the current mesh.

    Each device searches its own rows, so only queries and candidates travel.
    """

    def search(queries: Array, own: Array) -> tuple[Array, Array]:
        distances, rows = find_nearest(queries, own, min(k, len(own)))
        return distances, rows + len(own) * lax.axis_index(axis)

    given, found = (PartitionSpec(), PartitionSpec(axis)), PartitionSpec(None, axis)
    distances, rows = jax.shard_map(search, in_specs=given, out_specs=found)(queries, bank)
    best, places = lax.top_k(-distances, k)
    return -best, jnp.take_along_axis(rows, places, 1)


@functools.partial(jax.jit, static_argnames=("clusters", "iterations"))
def kmeans(
    key: PRNGKeyArray, points: Float[Array, "n d"], clusters: int, iterations: int = 10
) -> tuple[Float[Array, "clusters d"], Int[Array, " n"]]:
    """Lloyd's algorithm from random points: the centres, and the nearest centre to each point.

    A centre that loses all its points stays where it is.
    """
    if not 1 <= clusters <= len(points):
        raise ValueError(f"clusters must be from 1 to the {len(points)} points, not {clusters}")

    def assign(centres: Array) -> Array:
        return find_nearest(points, centres, 1)[1][:, 0]

    def improve(_: int, centres: Array) -> Array:
        assignment = assign(centres)
        counts = jnp.bincount(assignment, length=clusters)[:, None]
        moves = jax.ops.segment_sum(points - centres[assignment], assignment, clusters)
        return centres + moves / jnp.maximum(counts, 1)

    start = jax.random.choice(key, points, (clusters,), replace=False)
    centres = lax.fori_loop(0, iterations, improve, start)
    return centres, assign(centres)
