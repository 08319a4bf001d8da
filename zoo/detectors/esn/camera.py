"""Telling a black or frozen camera from one that works."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from zoo.detector import Camera

FEWEST_CHANGES = 16
FOREVER = 2**30


class FreezeState(NamedTuple):
    """How often a camera's frames repeat exactly.

    Attributes:
      fingerprint: Of the last frame.
      run: How many times on end that has been repeated.
      changes: Frames, of those learned, that differed from the one before.
      repeats: Those that did not.
      longest: The longest run among them.
      frames: Working frames learned so far.
    """

    fingerprint: UInt32[Array, ""]
    run: Int[Array, ""]
    changes: Int[Array, ""]
    repeats: Int[Array, ""]
    longest: Int[Array, ""]
    frames: Int[Array, ""]


def no_pulse() -> FreezeState:
    return FreezeState(jnp.zeros((), jnp.uint32), *(jnp.zeros((), jnp.int32) for _ in range(5)))


def patience(pulse: FreezeState, learned: Array | bool) -> Int[Array, ""]:
    """The longest run that is not frozen. A camera that mostly repeats itself never is."""
    usual = jnp.where(learned & (pulse.longest == 0), 1, 4 * pulse.longest + 4)
    lively = (pulse.changes >= FEWEST_CHANGES) & (pulse.changes > pulse.repeats)
    return jnp.where(lively, usual, FOREVER)


def monitor(
    pulse: FreezeState,
    fingerprints: UInt32[Array, " frames"],
    black: Bool[Array, " frames"],
    valid: Bool[Array, " frames"],
    needed: int,
    learn: bool,
) -> tuple[FreezeState, Int[Array, " frames"], Int[Array, " frames"]]:
    """Also gives each frame's `Camera`, and how many of the `needed` frames came before it."""

    def step(old: FreezeState, frame: tuple[Array, Array, Array]) -> tuple[FreezeState, Any]:
        fingerprint, is_black, is_valid = frame
        learned = old.frames >= needed
        limit = patience(old, learned)
        run = jnp.where(fingerprint == old.fingerprint, jnp.minimum(old.run + 1, FOREVER), 0)
        run = jnp.where(is_black, 0, run)
        camera = jnp.where(run > limit, Camera.FROZEN.value, Camera.WORKING.value)
        camera = jnp.where(is_black, Camera.BLACK.value, camera).astype(jnp.int8)
        teaches = learn & ~learned & (camera == Camera.WORKING.value)
        changed = teaches & (run == 0)
        # A run counts once it has ended, and only if it was no freeze.
        ended = jnp.where(changed & (old.run <= limit), old.run, 0)
        new = FreezeState(
            fingerprint,
            run,
            old.changes + changed,
            old.repeats + ended,
            jnp.maximum(old.longest, ended),
            old.frames + teaches,
        )
        return jax.tree.map(lambda a, b: jnp.where(is_valid, a, b), new, old), (camera, old.frames)

    pulse, (cameras, places) = jax.lax.scan(step, pulse, (fingerprints, black, valid))
    return pulse, cameras, places
