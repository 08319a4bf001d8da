"""The labelled embeddings that vote on a new one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from kernels.neighbours import find_nearest, find_nearest_sharded, kmeans
from zoo.utils import devices

_NAMING_NEIGHBOURS = 15
_MARGIN = 1e-3  # keeps a tie-break clear of the next vote
_NOWHERE = 1e3  # where padding lies, far from all vectors of unit length


class Entries(NamedTuple):
    """Embeddings, or the centres of clusters of them with the number of members as the weight."""

    points: Float[Array, "entries d"]
    weights: Int[Array, " entries"]
    classes: Int[Array, " entries"]


class Bank(NamedTuple):
    """Each side is searched apart, so that the distance to both is always known."""

    normal: Entries
    faulty: Entries
    voters: Int[Array, ""]


def empty(dimensions: int) -> Bank:
    none = Entries(jnp.zeros((0, dimensions)), jnp.zeros(0, jnp.int32), jnp.zeros(0, jnp.int32))
    return Bank(none, none, jnp.int32(0))


def build(
    key: PRNGKeyArray,
    points: Float[np.ndarray, "n d"],
    classes: Int[np.ndarray, " n"],
    voters: int,
    most: int | None,
) -> Bank:
    """Class 0 is normal. Past `most` points, each class is clustered by itself."""
    share = 1.0 if most is None else min(1.0, most / len(points))
    parts = [
        _entries(key, points[classes == kind], int(kind), share) for kind in np.unique(classes)
    ]
    faulty = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts[1:])
    return Bank(parts[0], faulty, jnp.int32(voters))


def _entries(
    key: PRNGKeyArray, points: Float[np.ndarray, "n d"], kind: int, share: float
) -> Entries:
    clusters, weights = max(1, int(share * len(points))), np.ones(len(points), np.int32)
    if clusters < len(points):
        centres, members = map(np.asarray, kmeans(key, points, clusters))
        weights = np.bincount(members, minlength=clusters).astype(np.int32)
        points, weights = centres[weights > 0], weights[weights > 0]
    return Entries(
        jnp.asarray(points), jnp.asarray(weights), jnp.full(len(points), kind, jnp.int32)
    )


def shard(bank: Bank, over: Mesh) -> Bank:
    """Each device gets an equal part of each side's points. Padding has no weight."""

    def side(entries: Entries) -> Entries:
        if not (count := len(entries.points)):
            return devices.replicate(entries, over)
        points, *rest = devices.pad(devices.to_host(entries), devices.round_up_to_mesh(count, over))
        points = np.where(np.arange(len(points))[:, None] < count, points, np.float32(_NOWHERE))
        return Entries(devices.shard(points, over), *devices.replicate(rest, over))

    return Bank(side(bank.normal), side(bank.faulty), devices.replicate(bank.voters, over))


def without_padding(bank: Bank) -> Bank:
    def side(entries: Entries) -> Entries:
        count = np.count_nonzero(entries.weights)
        return Entries(*(part[:count] for part in entries))

    return Bank(side(bank.normal), side(bank.faulty), bank.voters)


def vote(
    bank: Bank, embeddings: Float[Array, "n d"], k: int
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """The score, and the kind of fault that the nearest faults have.

    The score is (v + t) / (voters + 1), where v of the nearest voters are faults. The tie-break t
    in (0, 1) grows as the nearest faults come closer than the nearest normal entries.
    """
    sides = (bank.normal, bank.faulty)
    found = [_search(embeddings, side.points, min(k, len(side.points))) for side in sides]
    distances = [jnp.sqrt(squared) for squared, _ in found]
    weights = [side.weights[rows] for side, (_, rows) in zip(sides, found, strict=True)]
    to_normal, to_fault = (
        (distance * _first(weight, bank.voters)).sum(1) / _first(weight, bank.voters).sum(1)
        for distance, weight in zip(distances, weights, strict=True)
    )
    order = jnp.argsort(jnp.concatenate(distances, 1), axis=1)
    ballots = _first(jnp.take_along_axis(jnp.concatenate(weights, 1), order, 1), bank.voters)
    votes = jnp.sum(ballots * (order >= distances[0].shape[1]), axis=1)
    tie_break = (to_normal + 1e-9) / (to_normal + to_fault + 2e-9)
    score = (votes + _MARGIN + (1 - 2 * _MARGIN) * tie_break) / (bank.voters + 1)

    classes = bank.faulty.classes[found[1][1]]
    say = _first(weights[1], _NAMING_NEIGHBOURS) / (distances[1] + 1e-3)
    support = jnp.sum((classes[:, :, None] == classes[:, None, :]) * say[:, None, :], axis=2)
    return score, jnp.take_along_axis(classes, support.argmax(1, keepdims=True), 1)[:, 0]


def _search(queries: Float[Array, "n d"], points: Float[Array, "entries d"], k: int) -> tuple:
    if devices.count_shards() > 1 and len(points) % devices.count_shards() == 0:
        return find_nearest_sharded(queries, points, k, devices.AXIS)
    return find_nearest(queries, points, k)


def _first(weights: Int[Array, "n k"], total: Int[Array, ""] | int) -> Int[Array, "n k"]:
    """As much of each weight, in order, as fits into `total`."""
    return jnp.clip(total - (jnp.cumsum(weights, axis=1) - weights), 0, weights)
