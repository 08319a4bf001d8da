"""The echo state network as a detector: which blocks train its readout, and when."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Int8, PRNGKeyArray

from zoo.detectors.esn.base import BlockDetector
from zoo.detectors.esn.binarising import Blocks, count_votes
from zoo.detectors.esn.network import UNITS, Network, draw_network
from zoo.settings import require


class ReservoirState(NamedTuple):
    """The network, and the sequence of blocks that trains it: first the transient, then the rest.

    Attributes:
      network: Its readout is fitted when the last of the `memory_frames` has come.
      sources: The index of each block of the sequence, counting the zone's blocks frame by frame.
      votes: For each of their pixels, the frames in which it was bright less the dark ones.
    """

    network: Network
    sources: Int[Array, " steps"]
    votes: Int8[Array, "steps 256"]


@dataclasses.dataclass(frozen=True)
class ESN(BlockDetector):
    """Finds leaks with a fixed camera, after learning from about a hundred normal frames.

    A frame is binarised by Otsu's threshold and cut into blocks u of 16 by 16 pixels. These pass in
    turn through two fixed random reservoirs, and a ridge readout V reconstructs each:

        x1(t) = f(W1 u(t) + R1 x1(t-1))
        x2(t) = f(W2 x1(t) + R2 x2(t-1))
        reconstruction(t) = sign(V [x1(t), x2(t)])

    A block unlike those it has learned is reconstructed badly. With e a block's wrong pixels, and
    their mean and standard deviation in normal frames, the default score is

        score = max over blocks of (e - mean) / (gamma * std + least_wrong)

    or the same for a block's dark or bright pixels, if that is greater. 1 or more is an alarm.

    Attributes:
      mask: The zone of interest, as an image file or an array that is white inside. It is stored as
        text. None watches the whole frame.
      size: The height and width to resize to. None rounds to whole blocks, and shrinks frames that
        are larger than 240 by 320.
      despeckle: Take the median of 3 by 3 pixels first.
      tolerance: Pixels within this share of the contrast from the threshold are not counted.
      votes: Each training block is the pixelwise majority of this many frames.
      evaluator: "blocks" has a limit for each block. "window" has two on the frame's total.
      evaluator_frames: The number of frames from which the normal error is measured.
      gamma: How many standard deviations of that error are allowed.
      least_wrong: The further wrong pixels in a block that make an alarm.
      least_shaded: The same for a block's dark pixels and its bright ones. None counts neither.
      quantised: True has weights of ±1, R = I, f = sign and an int8 readout. False has real
        weights, f = tanh and an R of spectral radius 0.95.
      recurrent: False leaves out R, which gives the paper's feed-forward variant.
      order: The order of the training blocks: "lexicographic" or "random".
      transient: The blocks whose states are dropped before training.
      training_blocks: The blocks that train the readout.
      cover: Take more training blocks if the zone has more, so that each of its blocks is learned.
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
        """Returns the published quantised method, with `settings` in place of the published ones.

        It has frames of 144 by 192, 50 transient and 80 training blocks, and an alarm when a
        frame's wrong pixels leave mean ± gamma * std. It departs from the paper in these ways:

        - `fit` and `watch` shrink frames by box means, which C can repeat exactly. The paper
          interpolates bilinearly.
        - `gamma` is 3. The paper tunes it on faults, for each level of noise.
        - The window is at least half a pixel to each side, so that identical frames give one.
        - Otsu's threshold is taken over the zone of interest, not over the whole frame.
        - The weights come from JAX's random generator, not from MT19937.
        - The readout is solved in the dual form and rounded to int8, and sums have 32 bits. The
          paper inverts a matrix, casts, and accumulates in int8.
        - Black and frozen frames are neither learned nor scored, but marked for review.

        The defaults depart further: despeckling, a tolerance about the threshold, training on a
        majority of frames and on every block, and limits for each block in place of the window.
        """
        return super().paper(**{"cover": False, "ridge": 1.0} | settings)

    def memory_frames(self, blocks: int) -> int:
        """Returns how many frames train the readout, for a zone of this many blocks.

        Without a vote, blocks are taken as they come, from as many frames as that takes.
        """
        return self.votes if self.votes > 1 else math.ceil(self._count_steps(blocks) / blocks)

    def _count_steps(self, blocks: int) -> int:
        return self.transient + max(self.training_blocks, blocks if self.cover else 0)

    def _init_reconstructor(self, key: PRNGKeyArray, blocks: int) -> ReservoirState:
        weights_key, order_key = jax.random.split(key)
        sources = jnp.arange(self._count_steps(blocks), dtype=jnp.int32)
        if self.order == "random":
            shuffled = jax.random.permutation(order_key, sources[self.transient :])
            sources = sources.at[self.transient :].set(shuffled)
        network = draw_network(weights_key, self.quantised, self.recurrent)
        return ReservoirState(network, sources, jnp.zeros((len(sources), UNITS), jnp.int8))

    def _train(self, state: ReservoirState, bright: Blocks, indices: Array) -> ReservoirState:
        frame, block = jnp.divmod(state.sources, bright.shape[1])

        def vote(_: Array, votes: Array) -> Array:
            mask = indices[:, None] >= 0 if self.votes > 1 else indices[:, None] == frame
            return votes + count_votes(bright[:, block], mask)

        def fit(_: Array, network: Network) -> Network:
            return network.fit(votes > 0, self.transient, self.ridge)

        # These loops run once or not at all. Unlike a `cond`, they are also skipped under `vmap`
        # when no camera needs them.
        votes = jax.lax.fori_loop(0, jnp.int32(indices.max() >= 0), vote, state.votes)
        is_complete = indices.max() == self.memory_frames(bright.shape[1]) - 1
        network = jax.lax.fori_loop(0, jnp.int32(is_complete), fit, state.network)
        return ReservoirState(network, state.sources, votes)

    def _reconstruct(
        self, state: ReservoirState, bright: Blocks, active: Array
    ) -> tuple[ReservoirState, Blocks]:
        active = jnp.repeat(active, bright.shape[1])
        network, expected = state.network.reconstruct(bright.reshape(-1, UNITS), active)
        return state._replace(network=network), expected.reshape(bright.shape)
