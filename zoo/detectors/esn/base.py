"""The pipeline of a detector of binary blocks. A subclass says how blocks are reconstructed."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from kernels.binarising import BLOCK_SIDE, MAX_PIXELS
from zoo.detector import Camera, Decision, Frames, FrameVerdict
from zoo.detectors.esn import binarising, camera, evaluators
from zoo.detectors.esn.binarising import Blocks
from zoo.detectors.esn.settings import PAPER_SETTINGS, BlockSettings
from zoo.detectors.esn.zone import find_zone_blocks
from zoo.errors import InputError


class BlockState(NamedTuple):
    """What a detector has learned of one camera.

    Attributes:
      zone: The blocks of interest, as indices into the frame's blocks in row-major order.
      grid: For each block of the frame, its index in `zone`, or -1.
      exposure: The brightness of the first working frame.
      freeze: How often frames repeat, and how many have been learned.
      reconstructor: What reproduces a normal block: a network, or a stored image.
      evaluator: The statistics of its errors in normal frames.
    """

    zone: Int[Array, " blocks"]
    grid: Int[Array, "rows columns"]
    exposure: binarising.Exposure
    freeze: camera.FreezeState
    reconstructor: PyTree
    evaluator: evaluators.BlockEvaluator | evaluators.WindowEvaluator

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each field that is saved under another name."""
        return {"exposure": "light", "freeze": "pulse", "reconstructor": "memory"}


@dataclasses.dataclass(frozen=True)
class BlockDetector(BlockSettings, abc.ABC):
    """Scores a frame by the pixels of its binary blocks that cannot be reconstructed.

    The first working frames train the reconstructor, and the next ones the evaluator. After that it
    learns nothing, so that a slow leak never becomes normal.
    """

    batch_type: ClassVar[type] = Frames

    @abc.abstractmethod
    def _init_reconstructor(self, key: PRNGKeyArray, blocks: int) -> PyTree:
        """Returns an untrained reconstructor for a zone of this many blocks."""

    @abc.abstractmethod
    def _train(self, reconstructor: PyTree, bright: Blocks, indices: Int[Array, " n"]) -> PyTree:
        """Learns from frames. `indices` numbers them among the `memory_frames`, and is else -1."""

    @abc.abstractmethod
    def _reconstruct(
        self, reconstructor: PyTree, bright: Blocks, active: Bool[Array, " n"]
    ) -> tuple[PyTree, Blocks]:
        """Returns the reconstructor after the `active` frames, and each block's reconstruction."""

    def memory_frames(self, blocks: int) -> int:
        """Returns how many frames train the reconstructor, for a zone of this many blocks."""
        return self.votes

    def learning_frames(self, blocks: int) -> int:
        """Returns how many working frames come before the first verdict, for this many blocks."""
        return self.memory_frames(blocks) + self.evaluator_frames

    def own_threshold(self, state: BlockState) -> float:
        """Returns 1, since a score is the error as a share of the error that makes an alarm."""
        return 1.0

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Returns a detector with the paper's preprocessing and evaluator: see `zoo.ESN.paper`."""
        return cls(**PAPER_SETTINGS | settings)

    def init(self, key: PRNGKeyArray, example: Frames) -> BlockState:
        """Returns a state that has learned nothing.

        Args:
          key: Seeds the network's fixed weights.
          example: Frames of the camera's size. Their levels run from 0 to 255, or from 0 to 1.

        Raises:
          InputError: The frames' sides are not multiples of 16, or they have over 262,144 pixels.
        """
        shape = example.images.shape
        if len(shape) != 4 or shape[1] % BLOCK_SIDE or shape[2] % BLOCK_SIDE or not all(shape[1:]):
            raise InputError(
                f"the frames have the shape {shape}: give (frames, height, width, channels), with "
                f"sides that are multiples of {BLOCK_SIDE}, or use zoo.fit, which resizes them"
            )
        if shape[1] * shape[2] > MAX_PIXELS:
            raise InputError(f"the frames have over {MAX_PIXELS:,} pixels: set a smaller size")
        rows, columns = shape[1] // BLOCK_SIDE, shape[2] // BLOCK_SIDE
        zone = jnp.array(find_zone_blocks(self.mask, rows, columns), jnp.int32)
        indices = jnp.arange(len(zone), dtype=jnp.int32)
        return BlockState(
            zone,
            jnp.full(rows * columns, -1, jnp.int32).at[zone].set(indices).reshape(rows, columns),
            binarising.init_exposure(),
            camera.init_freeze_state(),
            self._init_reconstructor(key, len(zone)),
            evaluators.EVALUATORS[self.evaluator].init(self, len(zone)),
        )

    def update(self, state: BlockState, batch: Frames) -> tuple[BlockState, FrameVerdict]:
        """Scores consecutive frames, and learns from them until it has had `learning_frames`.

        Returns:
          The new state, and each frame's score, decision, camera status and heat of each block.

        Raises:
          InputError: The frames have another size than the state is for.
        """
        return self._step(state, batch, learn=True)

    def judge(self, state: BlockState, batch: Frames) -> tuple[BlockState, FrameVerdict]:
        """Does what `update` does, but learns nothing."""
        return self._step(state, batch, learn=False)

    def advance(self, state: BlockState, batch: Frames) -> BlockState:
        """Returns the state that scores the frames after `batch`. It learns nothing."""
        return self.judge(state, batch)[0]

    def score(self, state: BlockState, batch: Frames) -> Float[Array, " frames"]:
        """Returns each frame's score. 1 or more is an alarm, and without a verdict it is 0."""
        return self.judge(state, batch)[1].score

    # This is inlined so that an export can see which parts of the state never change.
    @functools.partial(jax.jit, static_argnames=("self", "learn"), inline=True)
    def _step(
        self, state: BlockState, batch: Frames, learn: bool
    ) -> tuple[BlockState, FrameVerdict]:
        zone, grid, exposure, freeze, reconstructor, evaluator = state
        images, size = jnp.asarray(batch.images), tuple(BLOCK_SIDE * n for n in grid.shape)
        if images.ndim != 4 or images.shape[1:3] != size:
            raise InputError(
                f"the frames have the shape {images.shape}, and this camera's are {size[0]} high "
                f"and {size[1]} wide: resize them, or start another state"
            )
        valid = jnp.ones(len(images), bool) if batch.valid is None else jnp.asarray(batch.valid)
        trained_at, ready_at = self.memory_frames(len(zone)), self.learning_frames(len(zone))
        exposure, blocks = binarising.binarise(self, exposure, zone, images, valid, learn)
        freeze, status, indices = camera.monitor(freeze, blocks, valid, ready_at, learn)
        working = valid & (status == Camera.WORKING.value)

        def index_within(start: int, stop: int) -> Int[Array, " frames"]:
            return jnp.where(working & (indices >= start) & (indices < stop), indices - start, -1)

        # Each stage of learning ends before a frame reaches the next, so a batch needs no loop.
        if learn:
            reconstructor = self._train(reconstructor, blocks.bright, index_within(0, trained_at))
        active = working & (indices >= trained_at)
        reconstructor, expected = self._reconstruct(reconstructor, blocks.bright, active)
        counts = evaluators.count_pixels(blocks, expected != blocks.bright)
        if learn:
            evaluator = evaluator.update(counts, index_within(trained_at, ready_at))
        score, heat = evaluator.score(self, counts)

        judged = working & (indices >= ready_at)
        decision = jnp.where(score >= 1, Decision.ANOMALOUS.value, Decision.NORMAL.value)
        decision = jnp.where(judged, decision, Decision.LEARNING.value)
        decision = jnp.where(working, decision, Decision.REVIEW.value).astype(jnp.int8)
        if heat is not None:
            heat = jnp.where(judged[:, None, None] & (grid >= 0), heat[:, grid], 0)
        verdict = FrameVerdict(jnp.where(judged, score, 0), decision, heat=heat, camera=status)
        return BlockState(zone, grid, exposure, freeze, reconstructor, evaluator), verdict
