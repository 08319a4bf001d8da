"""A trained network's step on several devices, each of which takes a part of every batch."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from zoo import hooks
from zoo.abilities import Online, Trainable
from zoo.detector import Detector, State
from zoo.inference import steps
from zoo.inference.steps import Stepper
from zoo.utils import devices


def make_stepper(detector: Detector, state: State, learn: bool) -> Stepper:
    """Only networks are spread: the others take less time than sharing a batch out would."""
    over = devices.get_local_mesh()
    if over is None or isinstance(detector, Online) or not isinstance(detector, Trainable):
        return Stepper(detector, state, learn)
    return ShardedStepper(detector, state, over)


class ShardedStepper(Stepper):
    """A `Stepper` that learns nothing. `placed` is its state as it lies on the mesh."""

    def __init__(self, detector: Detector, state: State, over: Mesh) -> None:
        self._detector, self._over, self._packs_samples = detector, over, False
        self.state = state

    @property
    def state(self) -> State:
        return hooks.unshard(self._detector, devices.to_default_device(self.placed))

    @state.setter
    def state(self, state: State) -> None:
        state = hooks.shard(self._detector, state, self._over)
        self.placed = jax.tree.map(jnp.copy, state)  # each step donates it

    def step(self, batch: Any) -> Any:
        return self.step_sharded(devices.shard(batch, self._over), len(batch[0]))

    def step_sharded(self, batch: Any, size: int) -> Any:
        """For a batch of `size` samples that lies on the mesh already."""
        step = devices.jit_sharded(_judge, self.placed, size, self._over)
        self.placed, verdict = step(self._detector, self.placed, batch)
        return verdict


def _judge(detector: Detector, state: State, batch: Any) -> tuple[State, Any]:
    return steps.select_step(detector, learn=False)(state, batch)
