"""Tells a black or frozen camera from one that works."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from zoo.detector import Camera
from zoo.detectors.esn.binarising import BinaryBlocks

MIN_CHANGES = 16  # No camera counts as frozen before this many of its frames have differed.
MAX_RUN = 2**30  # Runs are counted up to here. As a limit, it means that there is none.


class FreezeState(NamedTuple):
    """How often a camera's frames repeat exactly.

    Attributes:
      fingerprint: The hash of the last frame.
      run: How many times in a row that frame has been repeated.
      changes: The learned frames that differed from the frame before.
      repeats: The learned frames that did not.
      longest: The longest run of repeats among the learned frames.
      frames: The working frames learned so far.
    """

    fingerprint: UInt32[Array, ""]
    run: Int[Array, ""]
    changes: Int[Array, ""]
    repeats: Int[Array, ""]
    longest: Int[Array, ""]
    frames: Int[Array, ""]


def init_freeze_state() -> FreezeState:
    """Returns the state before the first frame."""
    return FreezeState(jnp.zeros((), jnp.uint32), *(jnp.zeros((), jnp.int32) for _ in range(5)))


def compute_patience(state: FreezeState, is_trained: Array | bool) -> Int[Array, ""]:
    """Returns the longest run of repeats that does not yet mean a frozen camera.

    A camera that mostly repeats itself has no noise to go by, and is never called frozen.
    """
    limit = jnp.where(is_trained & (state.longest == 0), 1, 4 * state.longest + 4)
    has_noise = (state.changes >= MIN_CHANGES) & (state.changes > state.repeats)
    return jnp.where(has_noise, limit, MAX_RUN)


def monitor(
    state: FreezeState,
    blocks: BinaryBlocks,
    valid: Bool[Array, " frames"],
    learning_frames: int,
    learn: bool,
) -> tuple[FreezeState, Int[Array, " frames"], Int[Array, " frames"]]:
    """Decides for each frame whether the camera is working, black or frozen.

    Args:
      state: The state before the batch.
      blocks: The binarised frames.
      valid: False for padding.
      learning_frames: The number of working frames that the detector learns from.
      learn: Whether this batch's working frames count towards those.

    Returns:
      The new state, each frame's `Camera`, and the number of frames learned before each.
    """

    def step(old: FreezeState, frame: tuple[Array, ...]) -> tuple[FreezeState, tuple[Array, Array]]:
        fingerprint, is_black, is_valid = frame
        is_trained = old.frames >= learning_frames
        patience = compute_patience(old, is_trained)
        is_repeat = (fingerprint == old.fingerprint) & ~is_black
        run = jnp.where(is_repeat, jnp.minimum(old.run + 1, MAX_RUN), 0)
        status = jnp.where(run > patience, Camera.FROZEN.value, Camera.WORKING.value)
        status = jnp.where(is_black, Camera.BLACK.value, status).astype(jnp.int8)
        is_learned = learn & ~is_trained & (status == Camera.WORKING.value)
        is_change = is_learned & (run == 0)
        # A run counts once it has ended, and only if it was not a freeze.
        ended = jnp.where(is_change & (old.run <= patience), old.run, 0)
        counts = old.changes + is_change, old.repeats + ended, jnp.maximum(old.longest, ended)
        new = FreezeState(fingerprint, run, *counts, old.frames + is_learned)
        return jax.tree.map(lambda a, b: jnp.where(is_valid, a, b), new, old), (status, old.frames)

    state, outputs = jax.lax.scan(step, state, (blocks.fingerprints, blocks.is_black, valid))
    return state, *outputs
