"""From each block's wrong pixels to a score, which is 1 or more for an alarm."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zoo.detectors.esn.binarising import BinaryBlocks
from zoo.detectors.esn.settings import BlockSettings

ONE = 1024  # a block's heat is a whole number of 1/1024, so that every machine gets the same


Counts = Int[Array, "3 frames blocks"]  # of sure pixels that are wrong, dark, and bright


def count(sight: BinaryBlocks, wrong: Bool[Array, "frames blocks 256"]) -> Counts:
    # The three share one sum, ten bits each, so that the pixels are read once.
    fields = jnp.int32(wrong) + jnp.where(sight.bright, 1 << 20, 1 << 10)
    sums = jnp.where(sight.sure, fields, 0).sum(-1, dtype=jnp.int32)
    return jnp.stack([sums & 1023, (sums >> 10) & 1023, sums >> 20])


class BlockEvaluator(NamedTuple):
    """Judges each block against its own normal counts of wrong, dark and bright pixels.

    The last two are there because the network does not know where a block lies: one that a leak
    has filled looks like any dark block, and is reproduced well. A block may have as many surely
    dark pixels as were not surely bright in normal frames, and the other way round.
    """

    sums: Int[Array, "3 blocks"]
    squares: Int[Array, "3 blocks"]

    @classmethod
    def empty(cls, settings: BlockSettings, blocks: int) -> "BlockEvaluator":
        return cls(jnp.zeros((3, blocks), jnp.int32), jnp.zeros((3, blocks), jnp.int32))

    def learn(self, counts: Counts, places: Int[Array, " frames"]) -> "BlockEvaluator":
        """From the frames whose place among the evaluator's frames is not -1."""
        wrong, dark, bright = counts
        allowed = jnp.where(places[:, None] >= 0, jnp.stack([wrong, 256 - bright, 256 - dark]), 0)
        sums, squares = (part.sum(1, dtype=jnp.int32) for part in (allowed, allowed**2))
        return BlockEvaluator(self.sums + sums, self.squares + squares)

    def limits(self, settings: BlockSettings) -> tuple[Int[Array, "3 b"], Int[Array, "3 b"]]:
        """The usual counts, and how many pixels more make an alarm."""
        frames = settings.evaluator_frames
        usual = (self.sums + frames // 2) // frames
        scatter = self.squares - usual * self.sums + usual * (frames * usual - self.sums)
        variance = scatter // frames * 256 + scatter % frames * 256 // frames
        sigma_16ths = jnp.sqrt(jnp.float32(variance)).astype(jnp.int32)
        least = jnp.array([settings.least_wrong, *2 * [settings.least_shaded or 1]], jnp.int32)
        return usual, least[:, None] + (settings.gamma_16ths * sigma_16ths + 128) // 256

    def judge(
        self, settings: BlockSettings, counts: Counts
    ) -> tuple[Float[Array, " frames"], Float[Array, "frames blocks"]]:
        usual, margins = self.limits(settings)
        heats = jnp.maximum(counts - usual[:, None], 0) * ONE // margins[:, None]
        heat = jnp.float32(heats.max(0) if settings.least_shaded else heats[0]) / ONE
        return heat.max(1), heat


class WindowEvaluator(NamedTuple):
    """The published rule: a frame's wrong pixels must lie within mean ± gamma deviations."""

    totals: Float[Array, " frames"]

    @classmethod
    def empty(cls, settings: BlockSettings, blocks: int) -> "WindowEvaluator":
        return cls(jnp.zeros(settings.evaluator_frames, jnp.float32))

    def learn(self, counts: Counts, places: Int[Array, " frames"]) -> "WindowEvaluator":
        chosen = places[:, None] == jnp.arange(len(self.totals))
        totals = jnp.float32(counts[0].sum(1))
        return WindowEvaluator(self.totals + jnp.where(chosen, totals[:, None], 0).sum(0))

    def judge(self, settings: BlockSettings, counts: Counts) -> tuple[Float[Array, " n"], None]:
        # Half a pixel, so that identical frames give a window which any other count leaves.
        half_width = jnp.maximum(settings.gamma * self.totals.std(), 0.5)
        return jnp.abs(jnp.float32(counts[0].sum(1)) - self.totals.mean()) / half_width, None


EVALUATORS: dict[str, type[BlockEvaluator] | type[WindowEvaluator]] = {
    "blocks": BlockEvaluator,
    "window": WindowEvaluator,
}
