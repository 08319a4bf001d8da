"""Converts between the states of single assets and the stacked `FleetState` of a model.

A `FleetState` is on the host, and depends neither on the devices nor on the width of a block.
"""

import collections
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from zoo.detector import State
from zoo.model import FleetState, Group

Leaves = list[np.ndarray]
"""The arrays of one asset's state, in the order of `jax.tree.leaves`."""

Shapes = tuple[tuple[int, ...], ...]


def list_shapes(state: State) -> Shapes:
    """Returns the shape of each array. States can be stacked if these are equal."""
    return tuple(leaf.shape for leaf in jax.tree.leaves(state))


def to_host_leaves(state: State) -> Leaves:
    """Returns the arrays of `state` as NumPy arrays."""
    return [np.asarray(leaf) for leaf in jax.tree.leaves(state)]


def unstack_group(group: Group) -> Iterator[tuple[int, Leaves]]:
    """Yields the number and the state of each asset in `group`."""
    leaves = to_host_leaves(group.states)
    for lane, asset in enumerate(np.asarray(group.members).tolist()):
        yield asset, [leaf[lane, ...] for leaf in leaves]


def group_by_shapes(states: Mapping[int, Leaves]) -> list[list[int]]:
    """Returns lists of assets whose states can be stacked, each in the order of `states`."""
    groups = collections.defaultdict(list)
    for asset, leaves in states.items():
        groups[list_shapes(leaves)].append(asset)
    return list(groups.values())


def stack_states(like: State, states: list[Leaves]) -> State:
    """Stacks states along a new first axis, into a pytree with the structure of `like`."""
    return jax.tree.unflatten(jax.tree.structure(like), map(np.array, zip(*states, strict=True)))


def stack_fleet(initial: State, states: Mapping[int, Leaves]) -> FleetState:
    """Returns a fleet's state, with one `Group` for each set of shapes.

    Args:
      initial: The state with which a new asset starts.
      states: The state of each asset, by its number.
    """
    groups = (
        Group(np.array(members, np.int32), stack_states(initial, [states[i] for i in members]))
        for members in group_by_shapes(dict(sorted(states.items())))
    )
    return FleetState(initial, tuple(groups))
