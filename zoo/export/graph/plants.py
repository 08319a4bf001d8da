"""The constants of a scorer of signals, with an entry for each asset."""

import functools
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from zoo.detector import State
from zoo.errors import InputError
from zoo.export.graph import exact
from zoo.export.graph.exact import Pair
from zoo.model import Model

_COARSE = 0.01  # a step of float32, in standard deviations
_STUCK = 1e-6, 1e-12  # relative and absolute deviations that are only a detector's floor


@runtime_checkable
class _Windowed(Protocol):
    """A detector that keeps the rows which it has learned, and can do without them."""

    def frozen(self, state: State) -> State: ...

    def moments(self, state: State) -> tuple[Float[Array, " k"], Float[Array, "k k"]]: ...


class Plant(NamedTuple):
    state: State
    centres: Pair
    means: Pair
    bounds: Pair  # low and high


def plants_of(model: Model) -> tuple[Plant, Bool[np.ndarray, " signals"]]:
    """Stacked, even if there is one. Also says which signals vary too little for float32."""
    detector: Any = model.detector
    preprocessing: Any = model.preprocessing
    if model.assets is None:
        groups = [([0], jax.tree.map(lambda leaf: np.asarray(leaf)[None], model.state))]
    elif model.assets and isinstance(detector, _Windowed):
        groups, preprocessing = model.state.groups, preprocessing.shared
    else:
        raise InputError(
            "only a fleet of the aid detector, with an asset or more, can be exported: fit and "
            "export each asset by itself"
        )
    means = centres = np.atleast_2d(model.preprocessing.centres)  # type: ignore[union-attr]
    states, coarse = groups[0][1], np.zeros(centres.shape, bool)
    if isinstance(detector, _Windowed):
        order = np.argsort(np.concatenate([members for members, _ in groups]))
        summaries = (_summaries(detector, stack) for _, stack in groups)
        states, (offsets, covariances) = jax.tree.map(
            lambda *parts: np.concatenate(parts)[order], *summaries
        )
        means, sigmas = centres + offsets, np.sqrt(np.abs(covariances.diagonal(0, 1, 2)))
        varies = sigmas > _STUCK[0] * np.abs(offsets) + _STUCK[1]
        coarse = varies & (np.spacing(np.abs(exact.split(means)[0])) > _COARSE * sigmas)
    bounds = preprocessing.bounds()
    numbers = centres, np.clip(means, *bounds), np.stack([bounds] * len(centres))
    return Plant(states, *map(exact.split, numbers)), coarse.max(axis=0)


# It runs once, so optimising it would take longer than it saves.
@functools.partial(
    jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)
def _summaries(detector: _Windowed, states: State) -> tuple[State, Any]:
    return jax.lax.map(lambda state: (detector.frozen(state), detector.moments(state)), states)
