"""The constants and detector states of a scorer of signals, with one entry an asset.

A model of one asset is exported as a fleet of one, whose asset is selected by None.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from zoo import hooks
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.detector import Detector, Signals, State, Verdict
from zoo.errors import InputError
from zoo.export.graph.precision import DoubleFloat
from zoo.export.graph.scorer import BatchedStep, Context
from zoo.export.graph.transform import Levels
from zoo.inference.fleet.state import Leaves, stack_fleet, unstack_group
from zoo.model import FleetState, Group, Model

# float32 is too coarse for a signal if its spacing there exceeds this share of the signal's
# standard deviation, or for a counter if its spacing at the ceiling exceeds this share of its rate.
_MAX_SPACING, _MAX_COUNTER_SPACING = 0.01, 1e-4
# Standard deviations below these relative and absolute sizes are only a detector's floor.
_MIN_RELATIVE_SIGMA, _MIN_SIGMA = 1e-6, 1e-12

TreeT = TypeVar("TreeT")
Asset = Int[Array, ""] | np.ndarray | None


class AssetConstants(NamedTuple):
    """What the host's preprocessing holds of an asset, or of all assets along a first axis.

    Attributes:
      centres: The signals' centres.
      means: The signals' means if the detector reports them, and otherwise their centres.
      bounds: The low and the high physical limits.
      peer_centres: The centres of the peers' medians. NaN for a signal that has no peers.
      levels: The values that each state has shown, if the detector asks for kinds.
    """

    centres: DoubleFloat
    means: DoubleFloat
    bounds: tuple[DoubleFloat, DoubleFloat]
    peer_centres: DoubleFloat
    levels: Levels | None


class AssetStates:
    """The detector's state for each asset, without the parts that only learning needs.

    Attributes:
      moments: The means and the variances of the centred signals, of shape [2, assets, signals].
        It is empty if the detector does not report them.
    """

    def __init__(self, model: Model, example: Signals) -> None:
        """Takes the states from `model`. `example` sets the batch size."""
        if model.assets == ():
            raise InputError("the fleet has no asset yet: fit or watch with some data first")
        if isinstance(model.state, FleetState):
            groups = model.state.groups
        else:
            stacked = jax.tree.map(lambda leaf: np.asarray(leaf)[None], model.state)
            groups = (Group(np.zeros(1, np.int32), stacked),)
        frozen: dict[int, Leaves] = {}
        moments: dict[int, Leaves] = {}
        for members, stacked in groups:
            states, group_moments = _freeze(model.detector, stacked)
            frozen.update(unstack_group(Group(members, states)))
            moments.update(unstack_group(Group(members, group_moments)))
        self.moments = np.array([moments[asset] for asset in sorted(moments)]).swapaxes(0, 1)
        # Frozen states may still differ in shape, such as in the length of a neighbour bank.
        self._groups = stack_fleet(states, frozen).groups
        # A slot is the number of an asset's group, and the asset's index in that group.
        self._slots = np.zeros((len(frozen), 2), np.int32)
        self._steps = []
        for number, (members, stacked) in enumerate(self._groups):
            self._slots[members] = [(number, index) for index in range(len(members))]
            self._steps.append(BatchedStep(model.detector, take_asset(stacked, None), example))

    def init(self, asset: Asset) -> list[Context]:
        """Returns the context of each group of states before the asset's first row."""
        index = None if asset is None else take_asset(self._slots, asset)[1]
        pairs = zip(self._steps, self._groups, strict=True)
        return [step.get_context(take_asset(group.states, index)) for step, group in pairs]

    def run(self, asset: Asset, contexts: list[Context], rows: Signals) -> tuple[list, Verdict]:
        """Returns the contexts for the rows that follow, and the verdict on the asset's `rows`."""
        group, index = (0, None) if asset is None else take_asset(self._slots, asset)

        def run_group(number: int) -> tuple[list[Context], Verdict]:
            state = take_asset(self._groups[number].states, index)
            context, verdict = self._steps[number].run(state, contexts[number], rows)
            return [*contexts[:number], context, *contexts[number + 1 :]], verdict

        branches = [functools.partial(run_group, number) for number in range(len(contexts))]
        return jax.lax.switch(group, branches)


def take_asset(stacked: TreeT, asset: Asset) -> TreeT:
    """Returns one asset's entry of each array. An index out of range is clipped."""
    if asset is None:
        return jax.tree.map(lambda array: array[0], stacked)
    return jax.tree.map(lambda array: jnp.take(array, asset, 0, mode="clip"), stacked)


def stack_constants(
    fleet: FleetPreprocessing, moments: np.ndarray
) -> tuple[AssetConstants, Bool[np.ndarray, " signals"]]:
    """Collects the constants of all assets.

    Args:
      fleet: The model's preprocessing.
      moments: `AssetStates.moments`.

    Returns:
      The constants, and a mask of the signals that vary too little for float32 in any asset.
    """
    split, means, levels = DoubleFloat.from_float64, fleet.centres, None
    # Without moments the variation is unknown, so this flags readings that lose whole units.
    too_fine = np.spacing(np.abs(split(means).value)) > 1
    if len(moments):
        means, sigmas = means + moments[0], np.sqrt(np.abs(moments[1]))
        varies = sigmas > _MIN_RELATIVE_SIGMA * np.abs(moments[0]) + _MIN_SIGMA
        too_fine = varies & (np.spacing(np.abs(split(means).value)) > _MAX_SPACING * sigmas)
    if fleet.transform:
        levels = split(fleet.transform.state.levels).value
        for counter in fleet.transform.profile.counters:
            spacing = np.spacing(np.float32(counter.ceiling))
            too_fine[:, counter.column] = spacing > _MAX_COUNTER_SPACING * counter.top_rate > 0
    peer_centres = np.full(means.shape, np.nan)
    if peers := fleet.peers:
        peer_centres[: len(peers.centres)] = np.where(peers.votes > 0, peers.centres, np.nan)
    low, high = (np.broadcast_to(side, means.shape) for side in fleet.shared.bounds)
    fields = split(fleet.centres), split(means.clip(low, high)), (split(low), split(high))
    return AssetConstants._make([*fields, split(peer_centres), levels]), too_fine.max(axis=0)


# This runs only once, so optimising it would take longer than it saves.
@functools.partial(
    jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)
def _freeze(detector: Detector, states: State) -> tuple[State, tuple[Array, ...]]:
    """Calls the detector's optional `frozen` and `moments` on each of some stacked states."""

    def freeze(state: State) -> tuple[State, tuple[Array, ...]]:
        kept = hooks.freeze(detector, state)
        if (moments := hooks.get_moments(detector, state)) is None:
            return kept, ()
        mean, covariance = moments
        return kept, (mean, covariance.diagonal())

    return jax.lax.map(freeze, states)
