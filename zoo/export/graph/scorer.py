"""The interface and the parts that the scorers of signals and of images share."""

import abc
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from kernels import fusing
from zoo import hooks
from zoo.abilities import Online
from zoo.calibration.thresholds import Thresholds
from zoo.detector import Batch, Detector, State, Verdict
from zoo.export.graph.precision import find_cutoffs
from zoo.inference import steps
from zoo.model import Model
from zoo.utils.files import JsonDict

Arrays = dict[str, Array]
Context = list[Array]  # The leaves of a detector's state that change when it scores.
CarryT = TypeVar("CarryT")


class BatchedStep:
    """Runs a detector on any number of samples, by scanning over batches of one size."""

    def __init__(self, detector: Detector, state: State, example: Batch) -> None:
        """Traces the detector's step without learning. `example` sets the batch size."""
        self._step, self._size = jax.jit(steps.select_step(detector, learn=False)), len(example[0])
        jaxpr = self._step.trace(state, example).jaxpr.jaxpr
        leaves = range(len(jax.tree.leaves(state)))
        self._changing = [i for i in leaves if jaxpr.outvars[i] is not jaxpr.invars[i]]

    def get_context(self, state: State) -> Context:
        """Returns the leaves that scoring changes. The others become constants of the export."""
        leaves = jax.tree.leaves(state)
        return [leaves[i] for i in self._changing]

    def run(self, state: State, context: Context, samples: Batch) -> tuple[Context, Verdict]:
        """Returns the next context and the verdict on `samples`, from `state` with `context`."""
        count, (leaves, structure) = samples[0].shape[0], jax.tree.flatten(state)

        def step(context: Context, number: Array) -> tuple[Context, Verdict]:
            rows = number * self._size + jnp.arange(self._size)
            batch = jax.tree.map(lambda field: jnp.take(field, rows, 0, mode="clip"), samples)
            batch = batch._replace(valid=batch.valid & (rows < count))
            current = dict(enumerate(leaves)) | dict(zip(self._changing, context, strict=True))
            next_state, verdict = self._step(jax.tree.unflatten(structure, current.values()), batch)
            return self.get_context(next_state), verdict

        context, verdicts = jax.lax.scan(step, context, jnp.arange((count - 1) // self._size + 1))
        number, row = jnp.divmod(jnp.arange(count), self._size)
        return context, jax.tree.map(lambda field: field[number, row], verdicts)


class Input(NamedTuple):
    """One input of the live call.

    Attributes:
      shape: Its shape, in the notation of `jax.export.symbolic_shape`.
      dtype: Its type.
      plain: Whether the plain call takes it too.
    """

    shape: str
    dtype: type
    plain: bool = False


class Scorer(abc.ABC, Generic[CarryT]):
    """A model as a pure function of named arrays and of a carry from earlier calls.

    Attributes:
      inputs: The inputs of the live call. The plain call takes some of them, in this order.
      metadata: What a caller needs to know of this model, for the export's JSON file.
      thresholds: The thresholds of all samples. None if the detector decides, or each asset's do.
      cutoffs: The thresholds in the form that `precision.decide` takes.
      timed: Whether the model cannot do without times.
    """

    def __init__(self, model: Model) -> None:
        self.inputs: dict[str, Input] = {}
        self.metadata: JsonDict = {}
        thresholds = model.thresholds
        if thresholds is None and not isinstance(model.detector, Online):
            thresholds = Thresholds(-np.inf, np.inf)
        self.thresholds = thresholds
        self.cutoffs = find_cutoffs(thresholds.low, thresholds.high) if thresholds else None
        self.timed = bool(hooks.explain_need_for_times(model.detector))

    def _add_time_inputs(self) -> None:
        self.inputs["seconds"] = Input("n", np.int32, plain=self.timed)
        self.inputs["nanoseconds"] = Input("n", np.int32)

    @abc.abstractmethod
    def init(self, inputs: Arrays) -> CarryT:
        """Returns the carry before the first call."""

    @abc.abstractmethod
    def score(self, inputs: Arrays, carry: CarryT) -> tuple[Arrays, CarryT]:
        """Returns the outputs for `inputs`, and the carry for the next call."""

    @abc.abstractmethod
    def make_defaults(self, given: Arrays) -> Arrays:
        """Returns values for the live inputs that the plain call lacks, if zeros will not do."""

    @abc.abstractmethod
    def is_plain_output(self, name: str) -> bool:
        """Returns whether the plain call has this output of the live call."""

    def live(self, inputs: Arrays, state: Int[Array, " words"]) -> tuple[Arrays, Array]:
        """Calls `score` with the carry packed into one int32 array, for a caller without JAX.

        `state` is the carry's bits XOR those of the initial carry, so zeros start a new series.
        """
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, self.init(inputs)))
        initial = fusing.to_words(leaves)
        carry = jax.tree.unflatten(structure, fusing.from_words(state ^ initial, leaves))
        outputs, carry = self.score(inputs, carry)
        return outputs, fusing.to_words(jax.tree.leaves(carry)) ^ initial
