"""A fleet's state, as its model holds it: tied to no device, and to no width of a block."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from zoo.detector import State
from zoo.model import FleetState, Group

Leaves = list[np.ndarray]
"""The arrays of one asset's state."""


def list_shapes(leaves: Leaves) -> tuple:
    return tuple(leaf.shape for leaf in leaves)


def to_host_leaves(tree: Any) -> Leaves:
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]


def unstack_group(group: Group) -> Iterator[tuple[int, Leaves]]:
    leaves = to_host_leaves(group.states)
    for lane, asset in enumerate(np.asarray(group.members).tolist()):
        yield asset, [leaf[lane, ...] for leaf in leaves]


def group_by_shapes(states: Mapping[int, Leaves]) -> list[list[int]]:
    """The assets that can be stacked with each other, in their order in `states`."""
    alike: dict[tuple, list[int]] = {}
    for asset, leaves in states.items():
        alike.setdefault(list_shapes(leaves), []).append(asset)
    return list(alike.values())


def stack_states(like: State, states: list[Leaves]) -> State:
    return jax.tree.unflatten(jax.tree.structure(like), map(np.array, zip(*states, strict=True)))


def stack_fleet(fresh: State, states: Mapping[int, Leaves]) -> FleetState:
    groups = (
        Group(
            np.array(members, np.int32), stack_states(fresh, [states[asset] for asset in members])
        )
        for members in group_by_shapes(dict(sorted(states.items())))
    )
    return FleetState(fresh, tuple(groups))
