"""A detector's compiled step, and the steppers that carry its state from batch to batch."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from kernels import fusing
from zoo import hooks
from zoo.abilities import Explaining, Online, Trainable
from zoo.data import batching
from zoo.detector import (
    Batch,
    Decision,
    Detector,
    Frames,
    FrameVerdict,
    SignalVerdict,
    State,
    Verdict,
)
from zoo.utils import devices

_MIN_RESERVED_SAMPLES = 1024

VerdictT = TypeVar("VerdictT", bound=Verdict | None)

Step = Callable[[State, Batch], tuple[State, Verdict]]
"""A pure function from a state and a batch to the next state and the verdict on each sample."""


def select_step(detector: Detector, learn: bool) -> Step:
    """Returns the step that gives the most detailed verdict that the detector offers.

    Args:
      detector: The detector to run.
      learn: Whether an online detector learns each sample after scoring it. Others never do.

    Returns:
      The step, not yet jitted. Its verdict always has a `decision`. A detector with no rule of its
      own calls a sample normal, which leaves the decision to the model's thresholds. Only a row
      without any reading is for review.
    """
    return functools.partial(_step, detector, learn=learn)


def _step(
    detector: Detector, state: State, batch: Batch, learn: bool = False
) -> tuple[State, Verdict]:
    if isinstance(detector, Online):
        state, verdict = detector.update(state, batch) if learn else detector.judge(state, batch)
    elif isinstance(detector, Explaining):
        state, verdict = detector.explain(state, batch)
    else:
        scores = detector.score(state, batch)
        verdict = FrameVerdict(scores) if isinstance(batch, Frames) else SignalVerdict(scores)
        state = hooks.advance(detector, state, batch)
    if verdict.decision is None:
        decision = jnp.full(verdict.score.shape, Decision.NORMAL.value, jnp.int8)
        if not isinstance(batch, Frames):
            is_empty = jnp.isnan(batch.values).all(axis=1)
            decision = jnp.where(is_empty, Decision.REVIEW.value, decision)
        verdict = verdict._replace(decision=decision)
    return state, verdict


@functools.lru_cache(maxsize=32)
def _compile_step(detector: Detector, learn: bool, fuse: bool) -> Step:
    step = select_step(detector, learn)

    def packed_step(packed: fusing.PackedTree, batch: Batch) -> tuple[fusing.PackedTree, Verdict]:
        state, verdict = step(fusing.unpack(packed), batch)
        return fusing.pack(state), verdict

    return fusing.jit_as_one_kernel(packed_step) if fuse else jax.jit(step, donate_argnums=0)


def concatenate_verdicts(verdicts: Sequence[VerdictT], samples: slice | np.ndarray) -> VerdictT:
    """Joins verdicts end to end as NumPy arrays, and returns the entries at `samples`."""
    return jax.tree.map(lambda *parts: np.concatenate(parts)[samples], *verdicts)


class Stepper:
    """Runs a detector's compiled step on one device, on a private copy of a state.

    If the detector allows it, the step is one CPU kernel, and the state stays packed between steps.
    AID's state has dozens of arrays, and passing them one by one takes most of a live row's time.
    """

    _can_grow = False
    _free_samples = 0  # The state is known to have room for so many more samples.

    def __init__(self, detector: Detector, state: State, learn: bool) -> None:
        """Copies `state`. With `learn`, an online detector learns each sample after scoring it."""
        self._detector, self._can_grow = detector, learn and hooks.can_grow(detector)
        self._is_fused = learn and hooks.fits_one_kernel(detector, state) and fusing.can_fuse()
        self._step = _compile_step(detector, learn, self._is_fused)
        self.state = jax.tree.map(jnp.array, state)

    @property
    def state(self) -> State:
        """The current state. The next step may donate its arrays; see `copy_state`."""
        return fusing.unpack(self._state) if self._is_fused else self._state

    @state.setter
    def state(self, state: State) -> None:
        self._state = fusing.pack(state) if self._is_fused else state

    def copy_state(self) -> State:
        """Returns a copy of the state that later steps do not change."""
        return jax.tree.map(jnp.array, self.state)

    def step(self, batch: Batch) -> Verdict:
        """Advances the state by one batch, and returns the verdict as JAX arrays."""
        self._state, verdict = self._step(self._state, batch)
        return verdict

    def run(self, samples: Batch, batch_size: int) -> Verdict:
        """Steps through any number of samples, and returns the verdict as NumPy arrays.

        The samples are cut and padded into batches of `batch_size`, so only that shape is compiled.
        A state that can grow is first given room for them.
        """
        count = len(samples[0])
        if self._can_grow and self._free_samples < count:
            self._free_samples = max(count, _MIN_RESERVED_SAMPLES)
            self.state = hooks.make_room(self._detector, self.state, self._free_samples)
        self._free_samples -= count
        verdicts = [self.step(batch) for batch in batching.batches(samples, batch_size)]
        return concatenate_verdicts(verdicts, slice(count))


class ShardedStepper(Stepper):
    """A `Stepper` that splits each batch among the devices of a mesh. It learns nothing.

    Attributes:
      sharded_state: The state as it lies on the mesh, possibly with padding.
    """

    def __init__(self, detector: Detector, state: State, mesh: Mesh) -> None:
        """Copies `state` onto `mesh`."""
        self._detector, self._mesh = detector, mesh
        self.state = state

    @property
    def state(self) -> State:
        """The current state on the default device, without padding."""
        return hooks.unshard(self._detector, devices.to_default_device(self.sharded_state))

    @state.setter
    def state(self, state: State) -> None:
        # Each step donates the state, so it must not share arrays with the caller's.
        self.sharded_state = jax.tree.map(jnp.copy, hooks.shard(self._detector, state, self._mesh))

    def step(self, batch: Batch) -> Verdict:
        """Shards the batch, and returns its verdict as JAX arrays."""
        return self.step_sharded(devices.shard(batch, self._mesh), len(batch[0]))

    def step_sharded(self, batch: Batch, size: int) -> Verdict:
        """Like `step`, for a batch of `size` samples that is already padded and sharded."""
        step = devices.jit_sharded(_step, self.sharded_state, size, self._mesh)
        self.sharded_state, verdict = step(self._detector, self.sharded_state, batch)
        return verdict


def make_stepper(detector: Detector, state: State, learn: bool) -> Stepper:
    """Returns a `ShardedStepper` for a trained network on several devices, else a `Stepper`.

    Other detectors take less time for a batch than it would take to shard it.
    """
    mesh = devices.get_local_mesh()
    if mesh is None or isinstance(detector, Online) or not isinstance(detector, Trainable):
        return Stepper(detector, state, learn)
    return ShardedStepper(detector, state, mesh)
