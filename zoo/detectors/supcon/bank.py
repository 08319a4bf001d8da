"""The labelled embeddings of the training images, and their k-nearest-neighbour vote."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from kernels.neighbours import Neighbours, find_nearest, find_nearest_sharded, kmeans
from zoo.utils import devices

_CLASS_VOTERS = 15  # The nearest faults that vote on the kind of fault.
_MARGIN = 1e-3  # This keeps a tie-break clear of the next whole vote.
_PADDING_VALUE = np.float32(1e3)  # Padding lies here, far from all vectors of unit length.


class Entries(NamedTuple):
    """Embeddings, or the centres of clusters of them.

    Attributes:
      points: One row an entry.
      weights: The number of embeddings that each entry stands for. It is 0 for padding.
      classes: 0 for normal, and else the kind of fault.
    """

    points: Float[Array, "entries d"]
    weights: Int[Array, " entries"]
    classes: Int[Array, " entries"]


class Bank(NamedTuple):
    """The entries of both sides. They are searched apart, so the distance to each is always known.

    Attributes:
      normal: The entries of normal images.
      faulty: The entries of all kinds of fault.
      voters: The number of nearest embeddings that vote.
    """

    normal: Entries
    faulty: Entries
    voters: Int[Array, ""]


def make_empty(dimensions: int) -> Bank:
    """Returns a bank without entries."""
    none = Entries(jnp.zeros((0, dimensions)), jnp.zeros(0, jnp.int32), jnp.zeros(0, jnp.int32))
    return Bank(none, none, jnp.int32(0))


def build(
    key: PRNGKeyArray,
    points: Float[np.ndarray, "n d"],
    classes: Int[np.ndarray, " n"],
    voters: int,
    max_size: int | None,
) -> Bank:
    """Builds a bank from labelled embeddings.

    Args:
      key: Seeds k-means.
      points: The embeddings.
      classes: 0 for normal, and else the kind of fault. Both normal images and faults are needed.
      voters: The number of nearest embeddings that vote.
      max_size: If there are more points, each class is compressed in proportion by k-means.
    """
    share = 1.0 if max_size is None else min(1.0, max_size / len(points))

    def make_entries(label: int) -> Entries:
        members = points[classes == label]
        clusters, weights = max(1, int(share * len(members))), np.ones(len(members), int)
        if clusters < len(members):
            centres, assignment = map(np.asarray, kmeans(key, members, clusters))
            weights = np.bincount(assignment, minlength=clusters)
            members, weights = centres[weights > 0], weights[weights > 0]
        labels = jnp.full(len(members), label, jnp.int32)
        return Entries(jnp.asarray(members), jnp.int32(weights), labels)

    normal, *faults = map(make_entries, np.unique(classes).tolist())
    faulty = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *faults)
    return Bank(normal, faulty, jnp.int32(voters))


def shard(bank: Bank, mesh: Mesh) -> Bank:
    """Splits each side's points evenly among the devices, padding them with entries of weight 0."""

    def shard_side(entries: Entries) -> Entries:
        if not (count := len(entries.points)):
            return devices.replicate(entries, mesh)
        points, *rest = devices.pad(devices.to_host(entries), devices.round_up_to_mesh(count, mesh))
        points = np.where(np.arange(len(points))[:, None] < count, points, _PADDING_VALUE)
        return Entries(devices.shard(points, mesh), *devices.replicate(rest, mesh))

    voters = devices.replicate(bank.voters, mesh)
    return Bank(shard_side(bank.normal), shard_side(bank.faulty), voters)


def remove_padding(bank: Bank) -> Bank:
    """Returns the bank without the entries that `shard` added."""

    def trim(entries: Entries) -> Entries:
        return Entries(*(part[: np.count_nonzero(entries.weights)] for part in entries))

    return Bank(trim(bank.normal), trim(bank.faulty), bank.voters)


def vote(
    bank: Bank, embeddings: Float[Array, "n d"], k: int
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """Scores embeddings by the labels of their nearest neighbours.

        score = (v + t) / (voters + 1)

    Here v of the nearest voters are faults. The tie-break t, between 0 and 1, grows as the nearest
    faults come closer than the nearest normal entries.

    Args:
      bank: The labelled entries.
      embeddings: Vectors of unit length.
      k: The entries to search on each side. It is static, and at least `bank.voters`.

    Returns:
      The score, and the kind of fault that the nearest faults have, weighted by their closeness.
    """
    sides = (bank.normal, bank.faulty)
    found = [_search(embeddings, side.points, min(k, len(side.points))) for side in sides]
    distances = [jnp.sqrt(squared) for squared, _ in found]
    weights = [side.weights[rows] for side, (_, rows) in zip(sides, found, strict=True)]
    to_normal, to_fault = (
        (distance * _truncate(weight, bank.voters)).sum(1) / _truncate(weight, bank.voters).sum(1)
        for distance, weight in zip(distances, weights, strict=True)
    )
    order = jnp.argsort(jnp.concatenate(distances, 1), axis=1)
    ballots = _truncate(jnp.take_along_axis(jnp.concatenate(weights, 1), order, 1), bank.voters)
    votes = jnp.sum(ballots * (order >= distances[0].shape[1]), axis=1)
    tie_break = (to_normal + 1e-9) / (to_normal + to_fault + 2e-9)
    score = (votes + _MARGIN + (1 - 2 * _MARGIN) * tie_break) / (bank.voters + 1)

    classes = bank.faulty.classes[found[1][1]]
    closeness = _truncate(weights[1], _CLASS_VOTERS) / (distances[1] + 1e-3)
    support = jnp.sum((classes[:, :, None] == classes[:, None, :]) * closeness[:, None, :], axis=2)
    return score, jnp.take_along_axis(classes, support.argmax(1, keepdims=True), 1)[:, 0]


def _search(queries: Float[Array, "n d"], points: Float[Array, "entries d"], k: int) -> Neighbours:
    if devices.count_shards() > 1 and len(points) % devices.count_shards() == 0:
        return find_nearest_sharded(queries, points, k, devices.AXIS)
    return find_nearest(queries, points, k)


def _truncate(weights: Int[Array, "n k"], total: Int[Array, ""] | int) -> Int[Array, "n k"]:
    """Cuts each row of weights off where its running sum reaches `total`."""
    return jnp.clip(total - (jnp.cumsum(weights, axis=1) - weights), 0, weights)
