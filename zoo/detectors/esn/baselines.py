"""Baselines for a fixed camera, which count the pixels that differ from a reference image."""

import dataclasses
from typing import Any, Literal, Self

import jax.numpy as jnp
from jaxtyping import Array, Int8, PRNGKeyArray

from zoo.detectors.esn.base import BlockDetector
from zoo.detectors.esn.binarising import Blocks, count_votes
from zoo.detectors.esn.settings import PAPER_SETTINGS

Votes = Int8[Array, "blocks 256"]


@dataclasses.dataclass(frozen=True)
class MajorityResidual(BlockDetector):
    """Compares each frame with the pixelwise majority of the first `votes` frames.

    All else is as in `zoo.ESN`, whose settings it has up to `least_shaded`.
    """

    least_wrong: int = 5  # A stored image makes fewer errors than the network does.
    least_shaded: int | None = None

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Returns the baseline with the paper's preprocessing and evaluator."""
        return super().paper(**{"votes": cls.votes} | settings)

    def _init_reconstructor(self, key: PRNGKeyArray, blocks: int) -> Votes:
        return jnp.zeros((blocks, 256), jnp.int8)

    def _train(self, votes: Votes, bright: Blocks, indices: Array) -> Votes:
        return votes + count_votes(bright, indices[:, None] >= 0)

    def _reconstruct(self, votes: Votes, bright: Blocks, active: Array) -> tuple[Votes, Blocks]:
        return votes, jnp.broadcast_to(votes > 0, bright.shape)


@dataclasses.dataclass(frozen=True)
class Residual(MajorityResidual):
    """The baseline of Cardoni and others: one reference frame, and limits on a frame's total."""

    despeckle: bool = PAPER_SETTINGS["despeckle"]
    tolerance: float = PAPER_SETTINGS["tolerance"]
    votes: int = PAPER_SETTINGS["votes"]
    evaluator: Literal["blocks", "window"] = PAPER_SETTINGS["evaluator"]
    gamma: float = PAPER_SETTINGS["gamma"]
