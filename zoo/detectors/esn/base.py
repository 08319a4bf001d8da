"""A detector of binary blocks, but for how it reproduces a block."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from kernels.binarising import MOST_PIXELS, SIDE
from zoo.detector import Camera, Decision, Frames, FrameVerdict
from zoo.detectors.esn import binarising, camera, evaluators
from zoo.detectors.esn.settings import PUBLISHED, BlockSettings
from zoo.detectors.esn.zone import zone_blocks
from zoo.errors import InputError


class BlockState(NamedTuple):
    """All that is known of one camera.

    Attributes:
      zone: The blocks of interest, as places in the reading order of all blocks.
      grid: For each block of the frame, its place in `zone`, or -1.
      light: What the first working frame showed.
      pulse: How frames repeat, and how many have been learned.
      memory: What reproduces a normal block.
      evaluator: How well it does so in normal frames.
    """

    zone: Int[Array, " blocks"]
    grid: Int[Array, "rows columns"]
    light: binarising.Exposure
    pulse: camera.FreezeState
    memory: Any
    evaluator: Any


@dataclasses.dataclass(frozen=True)
class BlockDetector(BlockSettings, abc.ABC):
    """Its first working frames teach the memory, and the next ones the evaluator. Then it judges,
    and learns no more, so that a slow leak never becomes normal."""

    batch_type: ClassVar[type] = Frames

    @abc.abstractmethod
    def _empty_memory(self, key: PRNGKeyArray, blocks: int) -> Any: ...

    @abc.abstractmethod
    def _memorise(
        self, memory: Any, bright: Bool[Array, "frames blocks 256"], places: Int[Array, " frames"]
    ) -> Any:
        """Learns from the frames whose place among the `memory_frames` is not -1."""

    @abc.abstractmethod
    def _wrong_pixels(
        self, memory: Any, bright: Bool[Array, "frames blocks 256"], active: Bool[Array, " frames"]
    ) -> tuple[Any, Bool[Array, "frames blocks 256"]]:
        """The memory after the `active` frames, and the pixels that it reproduces wrongly."""

    def memory_frames(self, blocks: int) -> int:
        """How many frames teach the memory, for a zone of so many blocks."""
        return self.votes

    def learning_frames(self, blocks: int) -> int:
        """How many working frames come before the first verdict."""
        return self.memory_frames(blocks) + self.evaluator_frames

    def own_threshold(self, state: BlockState) -> float:
        """A score is a share of what makes an alarm."""
        return 1.0

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The published method. The paper tunes `gamma` on faults; here it is 3."""
        return cls(**PUBLISHED | settings)

    def init(self, key: PRNGKeyArray, example: Frames) -> BlockState:
        """A state for frames of the example's size, with levels from 0 to 255, or up to 1."""
        shape = example.images.shape
        if len(shape) != 4 or shape[1] % SIDE or shape[2] % SIDE or not all(shape[1:]):
            raise InputError(
                f"the frames have the shape {shape}: give (frames, height, width, channels), with "
                f"sides that are multiples of {SIDE}, or use zoo.fit, which resizes them"
            )
        if shape[1] * shape[2] > MOST_PIXELS:
            raise InputError(f"the frames have over {MOST_PIXELS:,} pixels: set a smaller size")
        rows, columns = shape[1] // SIDE, shape[2] // SIDE
        zone = jnp.array(zone_blocks(self.mask, rows, columns), jnp.int32)
        places = jnp.arange(len(zone), dtype=jnp.int32)
        return BlockState(
            zone,
            jnp.full(rows * columns, -1, jnp.int32).at[zone].set(places).reshape(rows, columns),
            binarising.no_light(),
            camera.no_pulse(),
            self._empty_memory(key, len(zone)),
            evaluators.EVALUATORS[self.evaluator].empty(self, len(zone)),
        )

    def update(self, state: BlockState, batch: Frames) -> tuple[BlockState, FrameVerdict]:
        """Judges each frame, and learns from it while more are needed."""
        return self._step(state, batch, learn=True)

    def judge(self, state: BlockState, batch: Frames) -> tuple[BlockState, FrameVerdict]:
        """The verdict on each frame, without the learning."""
        return self._step(state, batch, learn=False)

    def advance(self, state: BlockState, batch: Frames) -> BlockState:
        """The state that scores the frames after `batch`."""
        return self.judge(state, batch)[0]

    def score(self, state: BlockState, batch: Frames) -> Float[Array, " frames"]:
        """1 or more is an alarm. It is 0 until the detector has learned."""
        return self.judge(state, batch)[1].score

    # Inlined, so that an export can see which parts of the state never change.
    @functools.partial(jax.jit, static_argnames=("self", "learn"), inline=True)
    def _step(
        self, state: BlockState, batch: Frames, learn: bool
    ) -> tuple[BlockState, FrameVerdict]:
        images, size = jnp.asarray(batch.images), tuple(SIDE * n for n in state.grid.shape)
        if images.ndim != 4 or images.shape[1:3] != size:
            raise InputError(
                f"the frames have the shape {images.shape}, and this camera's are {size[0]} high "
                f"and {size[1]} wide: resize them, or start another state"
            )
        valid = jnp.ones(len(images), bool) if batch.valid is None else jnp.asarray(batch.valid)
        first, needed = self.memory_frames(len(state.zone)), self.learning_frames(len(state.zone))
        light, seen = binarising.binarise(self, state.light, state.zone, images, valid, learn)
        pulse, cameras, places = camera.monitor(
            state.pulse, seen.fingerprints, seen.black, valid, needed, learn
        )
        working = valid & (cameras == Camera.WORKING.value)

        def among(start: int, stop: int) -> Int[Array, " frames"]:
            return jnp.where(working & (places >= start) & (places < stop), places - start, -1)

        # Each stage is complete before a frame reaches the next, so a batch needs no loop.
        memory, evaluator = state.memory, state.evaluator
        if learn:
            memory = self._memorise(memory, seen.bright, among(0, first))
        memory, wrong = self._wrong_pixels(memory, seen.bright, working & (places >= first))
        counts = evaluators.count(seen, wrong)
        if learn:
            evaluator = evaluator.learn(counts, among(first, needed))
        score, heat = evaluator.judge(self, counts)

        judged = working & (places >= needed)
        decision = jnp.where(score >= 1, Decision.ANOMALOUS.value, Decision.NORMAL.value)
        decision = jnp.where(judged, decision, Decision.LEARNING.value)
        decision = jnp.where(working, decision, Decision.REVIEW.value).astype(jnp.int8)
        if heat is not None:
            heat = jnp.where(judged[:, None, None] & (state.grid >= 0), heat[:, state.grid], 0)
        verdict = FrameVerdict(jnp.where(judged, score, 0), decision, heat=heat, camera=cameras)
        return BlockState(state.zone, state.grid, light, pulse, memory, evaluator), verdict
