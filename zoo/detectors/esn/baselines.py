"""Baselines for a fixed camera: count the pixels that differ from a binary reference image."""

import dataclasses
from typing import Any, Literal, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Int8, PRNGKeyArray

from zoo.detectors.esn.base import BlockDetector
from zoo.detectors.esn.settings import PUBLISHED

Votes = Int8[Array, "blocks 256"]  # for bright, less those for dark
Blocks = Bool[Array, "frames blocks 256"]


@dataclasses.dataclass(frozen=True)
class MajorityResidual(BlockDetector):
    """The reference is the majority of the first `votes` frames. All else is as in `zoo.ESN`."""

    least_wrong: int = 5  # a stored image errs less than the network does
    least_shaded: int | None = None

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """With the published preprocessing and evaluator."""
        return super().paper(**{"votes": cls.votes} | settings)

    def _empty_memory(self, key: PRNGKeyArray, blocks: int) -> Votes:
        return jnp.zeros((blocks, 256), jnp.int8)

    def _memorise(self, memory: Votes, bright: Blocks, places: Int[Array, " frames"]) -> Votes:
        votes = jnp.where(places[:, None, None] >= 0, jnp.where(bright, 1, -1), 0)
        return memory + votes.sum(0).astype(jnp.int8)

    def _wrong_pixels(
        self, memory: Votes, bright: Blocks, active: Bool[Array, " frames"]
    ) -> tuple[Votes, Blocks]:
        return memory, bright != (memory > 0)


@dataclasses.dataclass(frozen=True)
class Residual(MajorityResidual):
    """The baseline of Cardoni et al.: one reference image, and a window on the frame's total."""

    despeckle: bool = PUBLISHED["despeckle"]
    tolerance: float = PUBLISHED["tolerance"]
    votes: int = PUBLISHED["votes"]
    evaluator: Literal["blocks", "window"] = PUBLISHED["evaluator"]
    gamma: float = PUBLISHED["gamma"]
