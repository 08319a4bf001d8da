"""The detector: which blocks train the readout, and when."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Int8, PRNGKeyArray

from zoo.detectors.esn.base import BlockDetector
from zoo.detectors.esn.networks import UNITS, BinaryNetwork, FloatNetwork
from zoo.settings import require

Blocks = Bool[Array, "frames blocks 256"]


class ReservoirState(NamedTuple):
    """The network, and the blocks that it is trained on: first the transient, then the rest.

    Attributes:
      network: Its readout is fitted when the last of the memory's frames has come.
      sources: For each of those blocks, its place in the zone's blocks, frame after frame.
      votes: For each of their pixels, the frames in which it was bright less those in which not.
    """

    network: BinaryNetwork | FloatNetwork
    sources: Int[Array, " steps"]
    votes: Int8[Array, "steps 256"]


@dataclasses.dataclass(frozen=True)
class ESN(BlockDetector):
    """Finds leaks with a fixed camera, after learning from about a hundred normal frames.

    A frame is binarised by Otsu's threshold and cut into blocks u of 16 by 16 pixels. Two random
    reservoirs follow, x(t) = f(W u(t) + R x(t-1)), and a ridge readout reproduces the block from
    both. What it has not seen, it reproduces badly. A score of 1 or more is an alarm.

    Attributes:
      mask: The zone of interest: an image file or an array, white inside. It is kept as text.
      size: Height and width to resize to. None keeps frames of up to 240 by 320 as they are.
      despeckle: Take the median of 3 by 3 pixels first.
      tolerance: Pixels within this share of the contrast from the threshold are never wrong.
      votes: Each training block is the majority of so many frames.
      evaluator: "blocks" judges each block by itself, and "window" the frame's total.
      evaluator_frames: How many frames show what error is normal.
      gamma: The standard deviations of that error which are allowed.
      least_wrong: The wrong pixels beyond those that make an alarm in a block.
      least_shaded: The same for its numbers of dark and of bright pixels. None judges neither.
      quantised: Weights of ±1, R = I, f = sign and an int8 readout; else tanh and radius 0.95.
      recurrent: False leaves out R, for the feed-forward variant.
      order: Of the training blocks.
      transient: Blocks whose states are dropped before training.
      training_blocks: Blocks that train the readout.
      cover: Take more of them if the zone has more, so that each of its blocks is learned.
      ridge: The readout's regularisation.

    Example:
      >>> import numpy as np, zoo
      >>> frames = np.full((121, 48, 64), 200, np.uint8)
      >>> frames[:, :, :20] = 40
      >>> frames[120, 20:26, 36:42] = 30
      >>> model = zoo.fit(zoo.ESN(), frames[:119])
      >>> zoo.score(model, frames[119:]).decision.tolist()
      ['normal', 'anomalous']

    Reference:
      Cardoni, Pau, Falaschetti, Turchetti and Lattuada, Online Learning of Oil Leak Anomalies in
      Wind Turbines with Block-Based Binary Reservoir, Electronics 10(22), 2021.
    """

    quantised: bool = True
    recurrent: bool = True
    order: Literal["lexicographic", "random"] = "lexicographic"
    transient: int = 50
    training_blocks: int = 80
    cover: bool = True
    ridge: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "order", self.order in ("lexicographic", "random"), "lexicographic or random")
        require(self, "transient", 0 <= self.transient <= 1024, "0 to 1024 blocks")
        require(self, "training_blocks", 1 <= self.training_blocks <= 1024, "1 to 1024 blocks")
        require(self, "ridge", 0.1 <= self.ridge <= 1e6, "0.1 to 1e6")

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The published quantised network. The paper tunes `gamma` on faults; here it is 3."""
        return super().paper(**{"cover": False, "ridge": 1.0} | settings)

    def _steps(self, blocks: int) -> int:
        return self.transient + max(self.training_blocks, blocks if self.cover else 0)

    def memory_frames(self, blocks: int) -> int:
        """Without a vote, blocks are taken as they come, from as many frames as it takes."""
        return self.votes if self.votes > 1 else math.ceil(self._steps(blocks) / blocks)

    def _empty_memory(self, key: PRNGKeyArray, blocks: int) -> ReservoirState:
        for_weights, for_order = jax.random.split(key)
        network = BinaryNetwork if self.quantised else FloatNetwork
        sources = jnp.arange(self._steps(blocks), dtype=jnp.int32)
        if self.order == "random":
            shuffled = jax.random.permutation(for_order, sources[self.transient :])
            sources = sources.at[self.transient :].set(shuffled)
        votes = jnp.zeros((len(sources), UNITS), jnp.int8)
        return ReservoirState(network.random(for_weights, self.recurrent), sources, votes)

    def _memorise(
        self, memory: ReservoirState, bright: Blocks, places: Int[Array, " frames"]
    ) -> ReservoirState:
        frame, block = jnp.divmod(memory.sources, bright.shape[1])

        def vote(_: Array, votes: Array) -> Array:
            counts = places[:, None] >= 0 if self.votes > 1 else places[:, None] == frame
            cast = jnp.where(counts[..., None], jnp.where(bright[:, block], 1, -1), 0)
            return votes + cast.sum(0).astype(jnp.int8)

        def fit(_: Array, network: Any) -> Any:
            return network.fit(votes > 0, self.transient, self.ridge)

        # Unlike a `cond`, a loop of no or one trip is skipped under `vmap` if no camera needs it.
        votes = jax.lax.fori_loop(0, jnp.int32(places.max() >= 0), vote, memory.votes)
        complete = places.max() == self.memory_frames(bright.shape[1]) - 1
        network = jax.lax.fori_loop(0, jnp.int32(complete), fit, memory.network)
        return ReservoirState(network, memory.sources, votes)

    def _wrong_pixels(
        self, memory: ReservoirState, bright: Blocks, active: Bool[Array, " frames"]
    ) -> tuple[ReservoirState, Blocks]:
        steps = bright.reshape(-1, UNITS), jnp.repeat(active, bright.shape[1])
        network, expected = memory.network.reproduce(*steps)
        return memory._replace(network=network), expected.reshape(bright.shape) != bright
