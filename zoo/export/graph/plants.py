"""The constants of a scorer of signals, with an entry for each asset."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float64, Int

from zoo.detector import Detector, Signals, State
from zoo.errors import InputError
from zoo.export.graph import exact
from zoo.export.graph.exact import Pair
from zoo.export.graph.scorer import Stepping
from zoo.export.graph.transform import Levels
from zoo.inference.fleet.state import Leaves, stack_fleet, unstack_group
from zoo.model import FleetState, Group, Model

_COARSE = 0.01  # a step of float32, in standard deviations
_COARSE_FOR_RATES = 1e-4  # the same at a counter's ceiling, in its top rate
_STUCK = 1e-6, 1e-12  # relative and absolute deviations that are only a detector's floor

Contexts = list[list[Array]]
"""For each group of `States`, the leaves that scoring changes."""


class Plant(NamedTuple):
    """What the host keeps of an asset.

    Attributes:
      centres: Of the signals.
      means: The signals' means, where the detector tells them, and else their centres.
      bounds: The low and high physical limits.
      peer_centres: Of the peers' medians. NaN for a signal that gets none.
      levels: The values that each state has shown, for a detector that asks for kinds.
    """

    centres: Pair
    means: Pair
    bounds: Pair
    peer_centres: Pair
    levels: Levels | None


class States:
    """The assets' states, without what only learning needs. One asset is a fleet of one.

    Attributes:
      moments: The mean and variance of each asset's centred signals, if the detector tells them.
    """

    def __init__(self, model: Model, example: Signals) -> None:
        if model.assets == ():
            raise InputError("the fleet has no asset yet: fit or watch with some data first")
        if isinstance(model.state, FleetState):
            fresh, groups = model.state
        else:
            stack = jax.tree.map(lambda leaf: np.asarray(leaf)[None], model.state)
            fresh, groups = model.state, (Group(np.zeros(1, np.int32), stack),)
        frozen: dict[int, Leaves] = {}
        moments: dict[int, Leaves] = {}
        for members, stack in groups:
            states, summaries = _summarise(model.detector, stack)
            frozen.update(unstack_group(Group(members, states)))
            moments.update(unstack_group(Group(members, summaries)))
            fresh = states
        self.moments = np.array([moments[asset] for asset in sorted(moments)]).swapaxes(0, 1)
        # Assets may still differ in the shapes of their states, such as that of a neighbour bank.
        self._groups = stack_fleet(fresh, frozen).groups
        self._places = np.zeros((len(frozen), 2), np.int32)
        self._steppings = []
        for number, (members, stack) in enumerate(self._groups):
            self._places[members] = np.c_[np.full(len(members), number), np.arange(len(members))]
            self._steppings.append(Stepping(model.detector, pick(stack, None), example))

    def start(self, asset: Int[Array, ""] | None) -> Contexts:
        """Returns the contexts before the first row."""
        lane = None if asset is None else pick(self._places, asset)[1]
        return [
            stepping.context(pick(group.states, lane))
            for stepping, group in zip(self._steppings, self._groups, strict=True)
        ]

    def judge(
        self, asset: Int[Array, ""] | None, contexts: Contexts, batch: Signals
    ) -> tuple[Contexts, Any]:
        """Returns the contexts for the rows that follow, and the verdict on `batch`."""
        group, lane = (0, None) if asset is None else pick(self._places, asset)

        def run(number: int) -> tuple[Contexts, Any]:
            state = pick(self._groups[number].states, lane)
            context, verdict = self._steppings[number].run(state, contexts[number], batch)
            return [*contexts[:number], context, *contexts[number + 1 :]], verdict

        return jax.lax.switch(group, [functools.partial(run, n) for n in range(len(contexts))])


def pick(stacked: Any, asset: Int[Array, ""] | None) -> Any:
    """Returns one asset's entry of each array. None stands for the only asset."""
    if asset is None:
        return jax.tree.map(lambda part: part[0], stacked)
    return jax.tree.map(lambda part: jnp.take(part, asset, 0, mode="clip"), stacked)


def stack_plants(model: Model, states: States) -> tuple[Plant, Bool[np.ndarray, " signals"]]:
    """Returns the assets' constants, and which signals vary too little for float32."""
    preprocessing: Any = model.preprocessing
    means = centres = np.atleast_2d(preprocessing.centres)
    coarse = np.zeros(centres.shape, bool)
    if len(states.moments):
        offsets, sigmas = states.moments[0], np.sqrt(np.abs(states.moments[1]))
        means, varies = centres + offsets, sigmas > _STUCK[0] * np.abs(offsets) + _STUCK[1]
        coarse = varies & (np.spacing(np.abs(exact.split(means)[0])) > _COARSE * sigmas)
    levels = None
    if preprocessing.transform:
        levels = exact.split(preprocessing.transform.levels)[0]
        for counter in preprocessing.transform.profile.counters:
            step = np.spacing(np.float32(counter.ceiling))
            coarse[:, counter.column] = step > _COARSE_FOR_RATES * counter.top_rate > 0
    bounds = getattr(preprocessing, "shared", preprocessing).bounds()
    numbers = centres, np.clip(means, *bounds), np.stack([bounds] * len(centres))
    centred, averaged, bounded, peers = map(exact.split, (*numbers, _peer_centres(model)))
    return Plant(centred, averaged, bounded, peers, levels), coarse.max(axis=0)


def _peer_centres(model: Model) -> Float64[np.ndarray, "assets signals"]:
    preprocessing: Any = model.preprocessing
    centres = np.full(np.atleast_2d(preprocessing.centres).shape, np.nan)
    if history := getattr(preprocessing, "peers", None):
        centres[: len(history.centres)] = np.where(history.votes > 0, history.centres, np.nan)
    return centres


# It runs once, so optimising it would take longer than it saves.
@functools.partial(
    jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)
def _summarise(detector: Detector, states: State) -> tuple[State, tuple[Array, ...]]:
    """Calls a detector's optional `frozen` and `moments` on each of some stacked states."""
    frozen, moments = getattr(detector, "frozen", None), getattr(detector, "moments", None)

    def summarise(state: State) -> tuple[State, tuple[Array, ...]]:
        kept = frozen(state) if frozen else state
        if not moments:
            return kept, ()
        mean, covariance = moments(state)
        return kept, (mean, covariance.diagonal())

    return jax.lax.map(summarise, states)
