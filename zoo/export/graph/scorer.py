"""What the scorers of signals and of images share."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from kernels import fusing
from zoo import hooks
from zoo.abilities import Online
from zoo.calibration.thresholds import Thresholds
from zoo.detector import Detector, State
from zoo.export.graph import clock
from zoo.inference import steps
from zoo.model import Model

Arrays = dict[str, Any]


class Stepping:
    """A detector's verdicts on any number of samples, from pieces of the size of `example`."""

    def __init__(self, detector: Detector, state: State, example: Any) -> None:
        step = steps.select_step(detector, learn=False)
        self._step, self._size = jax.jit(step), len(example[0])
        traced = self._step.trace(state, example).jaxpr.jaxpr
        leaves = range(len(jax.tree.leaves(state)))
        self._changing = [i for i in leaves if traced.outvars[i] is not traced.invars[i]]

    def context(self, state: State) -> list[Array]:
        """The leaves that scoring changes. All others become constants of the program."""
        leaves = jax.tree.leaves(state)
        return [leaves[i] for i in self._changing]

    def run(self, state: State, context: list[Array], batch: Any) -> tuple[list[Array], Any]:
        count, (leaves, structure) = batch.valid.shape[0], jax.tree.flatten(state)

        def piece(context: list[Array], number: Array) -> tuple[list[Array], Any]:
            places = number * self._size + jnp.arange(self._size)
            samples = jax.tree.map(lambda part: jnp.take(part, places, 0, mode="clip"), batch)
            samples = samples._replace(valid=samples.valid & (places < count))
            changed = dict(zip(self._changing, context, strict=True))
            whole = jax.tree.unflatten(
                structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            following, verdict = self._step(whole, samples)
            return self.context(following), verdict

        context, verdicts = jax.lax.scan(piece, context, jnp.arange((count - 1) // self._size + 1))
        number, place = jnp.divmod(jnp.arange(count), self._size)
        return context, jax.tree.map(lambda part: part[number, place], verdicts)


class Input(NamedTuple):
    shape: str  # as `jax.export.symbolic_shape` reads it
    dtype: type
    plain: bool = False  # the plain call takes it too


class Scorer(abc.ABC):
    """A model as a function of named arrays and of what earlier calls left.

    Attributes:
      inputs: Of the live call; those of the plain call are in its order.
      facts: What a caller needs to know of this model, for JSON.
    """

    def __init__(self, model: Model) -> None:
        detector = model.detector
        self.preprocessing: Any = model.preprocessing
        self.thresholds = model.thresholds
        if self.thresholds is None and not isinstance(detector, Online):
            self.thresholds = Thresholds(-np.inf, np.inf)
        self.timed = bool(hooks.explain_need_for_times(detector))
        self.inputs: dict[str, Input] = {}
        self.facts: dict[str, Any] = {}

    def _take_times(self) -> None:
        self.inputs["seconds"] = Input("n", np.int32, plain=self.timed)
        self.inputs["nanoseconds"] = Input("n", np.int32)

    @abc.abstractmethod
    def start(self, inputs: Arrays) -> Any:
        """The memory before the first call."""

    @abc.abstractmethod
    def score(self, inputs: Arrays, memory: Any) -> tuple[Arrays, Any]:
        """The outputs, and the memory for the next call."""

    @abc.abstractmethod
    def completed(self, given: Arrays) -> Arrays:
        """For the plain call: those inputs of the live one that are not to be zeros."""

    def plain_outputs(self, outputs: Arrays) -> Arrays:
        return outputs

    def live(self, inputs: Arrays, state: Int[Array, " words"]) -> tuple[Arrays, Array]:
        """The state is the memory's bits that differ from the start, so zeros begin a series."""
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, self.start(inputs)))
        start = fusing.to_words(leaves)
        memory = jax.tree.unflatten(structure, fusing.from_words(state ^ start, leaves))
        outputs, memory = self.score(inputs, memory)
        return outputs, fusing.to_words(jax.tree.leaves(memory)) ^ start


def times_of(inputs: Arrays) -> clock.Time:
    return clock.Time(inputs["seconds"], inputs["nanoseconds"])
