"""Turns each block's wrongly reconstructed pixels into a score, which is 1 or more for an alarm."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zoo.detectors.esn.binarising import BinaryBlocks, Blocks
from zoo.detectors.esn.settings import BlockSettings

SCORE_SCALE = 1024
"""A block's score is a multiple of 1 / SCORE_SCALE, so that every machine computes the same."""

Counts = Int[Array, "3 frames blocks"]
"""The numbers of confident pixels that are wrong, dark, and bright."""


def count_pixels(blocks: BinaryBlocks, wrong: Blocks) -> Counts:
    """Counts the confident pixels of each block that are wrong, dark, and bright."""
    # The three counts share one sum, with ten bits each, so that the pixels are read only once.
    fields = jnp.int32(wrong) + jnp.where(blocks.bright, 1 << 20, 1 << 10)
    sums = jnp.where(blocks.confident, fields, 0).sum(-1, dtype=jnp.int32)
    return jnp.stack([sums & 1023, (sums >> 10) & 1023, sums >> 20])


class BlockEvaluator(NamedTuple):
    """Compares each block's wrong, dark and bright pixels with its counts in normal frames.

    The last two are needed because the network does not know where a block lies: one that a leak
    has filled looks like any dark block, and is reconstructed well. A block may have as many
    confidently dark pixels as were not confidently bright in normal frames, and vice versa.

    Attributes:
      sums: The sums over the evaluator's frames of the three allowed counts.
      squares: The sums of their squares.
    """

    sums: Int[Array, "3 blocks"]
    squares: Int[Array, "3 blocks"]

    @classmethod
    def init(cls, settings: BlockSettings, blocks: int) -> "BlockEvaluator":
        """Returns an evaluator that has seen no frame."""
        return cls(jnp.zeros((3, blocks), jnp.int32), jnp.zeros((3, blocks), jnp.int32))

    def update(self, counts: Counts, indices: Int[Array, " frames"]) -> "BlockEvaluator":
        """Learns from frames. `indices` numbers them among the evaluator's, and is else -1."""
        wrong, dark, bright = counts
        allowed = jnp.where(indices[:, None] >= 0, jnp.stack([wrong, 256 - bright, 256 - dark]), 0)
        sums, squares = (part.sum(1, dtype=jnp.int32) for part in (allowed, allowed**2))
        return BlockEvaluator(self.sums + sums, self.squares + squares)

    def compute_limits(self, settings: BlockSettings) -> tuple[Int[Array, "3 blocks"], ...]:
        """Returns the mean counts, and how many more pixels make an alarm, as whole numbers."""
        frames = settings.evaluator_frames
        mean = (self.sums + frames // 2) // frames
        scatter = self.squares - mean * self.sums + mean * (frames * mean - self.sums)
        variance_256ths = scatter // frames * 256 + scatter % frames * 256 // frames
        std_16ths = jnp.sqrt(jnp.float32(variance_256ths)).astype(jnp.int32)
        floor = jnp.array([settings.least_wrong, *2 * [settings.least_shaded or 1]], jnp.int32)
        return mean, floor[:, None] + (settings.gamma_16ths * std_16ths + 128) // 256

    def score(
        self, settings: BlockSettings, counts: Counts
    ) -> tuple[Float[Array, " frames"], Float[Array, "frames blocks"]]:
        """Returns each frame's score, which is that of its worst block, and each block's."""
        mean, margin = self.compute_limits(settings)
        scores = jnp.maximum(counts - mean[:, None], 0) * SCORE_SCALE // margin[:, None]
        heat = jnp.float32(scores.max(0) if settings.least_shaded else scores[0]) / SCORE_SCALE
        return heat.max(1), heat


class WindowEvaluator(NamedTuple):
    """The published rule: a frame's wrong pixels must lie within mean ± gamma * std.

    Attributes:
      totals: The wrong pixels in each of the evaluator's frames.
    """

    totals: Float[Array, " frames"]

    @classmethod
    def init(cls, settings: BlockSettings, blocks: int) -> "WindowEvaluator":
        """Returns an evaluator that has seen no frame."""
        return cls(jnp.zeros(settings.evaluator_frames, jnp.float32))

    def update(self, counts: Counts, indices: Int[Array, " frames"]) -> "WindowEvaluator":
        """Learns from frames. `indices` numbers them among the evaluator's, and is else -1."""
        one_hot = indices[:, None] == jnp.arange(len(self.totals))
        totals = jnp.float32(counts[0].sum(1))
        return WindowEvaluator(self.totals + jnp.where(one_hot, totals[:, None], 0).sum(0))

    def score(self, settings: BlockSettings, counts: Counts) -> tuple[Float[Array, " n"], None]:
        """Returns each frame's distance from the mean in half widths of the window, and no map."""
        # With this floor, identical frames give a window that any other count leaves.
        half_width = jnp.maximum(settings.gamma * self.totals.std(), 0.5)
        return jnp.abs(jnp.float32(counts[0].sum(1)) - self.totals.mean()) / half_width, None


EVALUATORS: dict[str, type[BlockEvaluator] | type[WindowEvaluator]] = {
    "blocks": BlockEvaluator,
    "window": WindowEvaluator,
}
