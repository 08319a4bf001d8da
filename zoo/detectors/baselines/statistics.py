"""One number a frame, as in Patra et al. (2024). They show how hard a data set is."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from zoo.abilities import Intake
from zoo.detector import Frames
from zoo.nets.batches import completed

Nothing = Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Statistic:
    """Learns nothing: fitting only sets its threshold."""

    batch_type: ClassVar[type] = Frames

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The same as the default."""
        return cls(**settings)

    def intake(self) -> Intake:
        """The file's own values, in full up to a megapixel."""
        return Intake(most_pixels=2**20, scaling="none", fixed_camera=True)

    def init(self, key: PRNGKeyArray, example: Frames) -> Nothing:
        """A placeholder, since a checkpoint cannot be empty."""
        return jnp.zeros((), jnp.float32)

    def update(self, state: Nothing, batch: Frames) -> tuple[Nothing, None]:
        """Changes nothing."""
        return state, None


@dataclasses.dataclass(frozen=True)
class TimeOfDay(_Statistic):
    """The later, the more anomalous."""

    def why_times_are_needed(self) -> str:
        """They are all that it looks at."""
        return "the time of day is the score: add a time column, or use another detector"

    def score(self, state: Nothing, batch: Frames) -> Float[Array, " frames"]:
        """Hours since the operating day began."""
        return jnp.nan_to_num(completed(batch).elapsed) / 3600


@dataclasses.dataclass(frozen=True)
class FrameMean(_Statistic):
    """The colder, the more anomalous."""

    def score(self, state: Nothing, batch: Frames) -> Float[Array, " frames"]:
        """The negative mean."""
        return -completed(batch).images.mean((1, 2, 3))


@dataclasses.dataclass(frozen=True)
class FrameMax(_Statistic):
    """The colder the hottest pixel, the more anomalous."""

    def score(self, state: Nothing, batch: Frames) -> Float[Array, " frames"]:
        """The negative maximum."""
        return -completed(batch).images.max((1, 2, 3))


@dataclasses.dataclass(frozen=True)
class FrameStd(_Statistic):
    """The flatter, the more anomalous."""

    def score(self, state: Nothing, batch: Frames) -> Float[Array, " frames"]:
        """The negative standard deviation."""
        return -completed(batch).images.std((1, 2, 3))
