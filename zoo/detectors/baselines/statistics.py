"""Baselines that score a frame by one statistic. They show how hard a data set is.

Reference:
  Patra, Sournac and Ben Taieb, Detecting Abnormal Operations in Concentrated Solar Power Plants
  from Irregular Sequences of Thermal Images, KDD 2024, section 5.1.
"""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from zoo.abilities import Intake
from zoo.detector import Frames
from zoo.nets.batches import complete_batch

EmptyState = Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Statistic:
    """A detector that learns nothing, so that fitting only sets its threshold."""

    batch_type: ClassVar[type] = Frames

    @classmethod
    def paper(cls, **settings: object) -> Self:
        """Returns the default detector, which is the published one."""
        return cls(**settings)

    def intake(self) -> Intake:
        """Asks for the files' unscaled values, at full size up to a megapixel."""
        return Intake(most_pixels=2**20, scaling="none", fixed_camera=True)

    def init(self, key: PRNGKeyArray, example: Frames) -> EmptyState:
        """Returns a placeholder, since a checkpoint cannot be empty."""
        return jnp.zeros((), jnp.float32)

    def update(self, state: EmptyState, batch: Frames) -> tuple[EmptyState, None]:
        """Returns the state as it is."""
        return state, None


@dataclasses.dataclass(frozen=True)
class TimeOfDay(_Statistic):
    """Takes later frames to be more anomalous."""

    def why_times_are_needed(self) -> str:
        """Returns the remedy for frames without times, which are all that this detector uses."""
        return "the time of day is the score: add a time column, or use another detector"

    def score(self, state: EmptyState, batch: Frames) -> Float[Array, " frames"]:
        """Returns the hours since the operating day began."""
        return jnp.nan_to_num(complete_batch(batch).elapsed) / 3600


@dataclasses.dataclass(frozen=True)
class FrameMean(_Statistic):
    """Takes colder frames to be more anomalous."""

    def score(self, state: EmptyState, batch: Frames) -> Float[Array, " frames"]:
        """Returns the negative mean of each frame."""
        return -complete_batch(batch).images.mean((1, 2, 3))


@dataclasses.dataclass(frozen=True)
class FrameMax(_Statistic):
    """Takes frames whose hottest pixel is colder to be more anomalous."""

    def score(self, state: EmptyState, batch: Frames) -> Float[Array, " frames"]:
        """Returns the negative maximum of each frame."""
        return -complete_batch(batch).images.max((1, 2, 3))


@dataclasses.dataclass(frozen=True)
class FrameStd(_Statistic):
    """Takes frames with less contrast to be more anomalous."""

    def score(self, state: EmptyState, batch: Frames) -> Float[Array, " frames"]:
        """Returns the negative standard deviation of each frame."""
        return -complete_batch(batch).images.std((1, 2, 3))
