"""A detector's compiled step, from a state and a batch to the next state and a verdict."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from kernels import fusing
from zoo import hooks
from zoo.abilities import Explaining, Online
from zoo.data import batching
from zoo.detector import Decision, Detector, SignalVerdict, State

Step = Callable[[State, Any], tuple[State, Any]]


class Undecided(NamedTuple):
    """The verdict of a detector that has no rule of its own: thresholds replace its decisions."""

    score: Float[Array, " samples"]
    decision: Int[Array, " samples"]


def select_step(detector: Detector, learn: bool) -> Step:
    if isinstance(detector, Online):
        return detector.update if learn else detector.judge
    if isinstance(detector, Explaining):
        return functools.partial(_explain, detector)

    def score_only(state: State, batch: Any) -> tuple[State, Undecided]:
        scores = detector.score(state, batch)
        return hooks.advance(detector, state, batch), Undecided(scores, _all_normal(scores))

    return score_only


def _explain(detector: Explaining, state: State, batch: Any) -> tuple[State, Any]:
    state, verdict = detector.explain(state, batch)
    if isinstance(verdict, SignalVerdict) and verdict.decision is None:
        verdict = verdict._replace(decision=_all_normal(verdict.score))
    return state, verdict


def _all_normal(scores: Float[Array, " samples"]) -> Int[Array, " samples"]:
    return jnp.full(scores.shape, Decision.NORMAL.value, jnp.int8)


@functools.lru_cache(maxsize=32)
def _compiled(detector: Detector, learn: bool, fusible: bool) -> Step:
    step = select_step(detector, learn)
    return fusing.jit_as_one_kernel(step) if fusible else jax.jit(step, donate_argnums=0)


class _Words:
    """A buffer laid out as `fusing.to_words(leaves)`, and a view of each leaf in it."""

    def __init__(self, leaves: Iterable[Any]) -> None:
        shaped = [(leaf.shape, leaf.dtype, leaf.size) for leaf in leaves]
        self.buffer, self.views, start = np.zeros(sum(s[2] for s in shaped), np.int32), [], 0
        for shape, dtype, size in shaped:
            # A narrower value is the first bytes of its word, on a little-endian CPU.
            strides = np.empty(shape, np.int32).strides
            self.views.append(np.ndarray(shape, dtype, self.buffer, 4 * start, strides))
            start += size


class _Fused(NamedTuple):
    pack: Callable[[State], fusing.Packed]
    unpack: Callable[[fusing.Packed], State]
    step: Step  # on a packed state, with the sample and the verdict as words
    verdict: Any  # its shapes


@functools.lru_cache(maxsize=32)
def _fused(detector: Detector, learn: bool, structure: Any, shapes: tuple) -> _Fused:
    like, batch = structure.unflatten(shapes)
    step = jax.jit(select_step(detector, learn))
    verdict = step.eval_shape(like, batch)[1]

    def packed_step(packed: fusing.Packed, words: Array) -> tuple[fusing.Packed, Array]:
        leaves, fields = jax.tree.flatten(batch)
        sample = jax.tree.unflatten(fields, fusing.from_words(words, leaves))
        state, found = step(fusing.unpack(packed, like), sample)
        return fusing.pack(state), fusing.to_words(jax.tree.leaves(found))

    unpack = jax.jit(functools.partial(fusing.unpack, like=like))
    kernel = fusing.jit_as_one_kernel(packed_step)
    return _Fused(jax.jit(fusing.pack), unpack, kernel, verdict)


class Stepper:
    """Owns a copy of a state, and updates it in place."""

    def __init__(self, detector: Detector, state: State, learn: bool) -> None:
        self._key = detector, learn
        self._state = jax.tree.map(jnp.array, state)
        self._fused: _Fused | None = None  # while set, the state is packed
        self._given = self._found = _Words([])
        small = hooks.fits_one_kernel(detector, state)
        fusible = small and learn and fusing.can_fuse()
        self._step = _compiled(detector, learn, fusible)
        self._packs_samples = fusible and fusing.one_turn_rounds_alike()

    @property
    def state(self) -> State:
        """Good until the next step only."""
        if self._fused:
            self._state, self._fused = self._fused.unpack(self._state), None
        return self._state

    @state.setter
    def state(self, state: State) -> None:
        self._state, self._fused = state, None

    def step(self, batch: Any) -> Any:
        self._state, verdict = self._step(self.state, batch)
        return verdict

    def step_one(self, sample: Any) -> Any:
        """`step` for a live sample, with the verdict as NumPy arrays."""
        if not self._packs_samples:
            # XLA unrolls a loop of one turn, which can then round unlike the loop over a chunk.
            verdict = self.step(batching.pad(sample, 2))
            return jax.tree.map(lambda part: np.asarray(part)[:1], verdict)
        parts = [part for part in sample if part is not None]
        if self._fused and len(parts) != len(self._given.views):
            self.state = self.state  # unpacks it, since an optional field has come or gone
        if not self._fused:
            leaves, structure = jax.tree.flatten((self._state, sample))
            shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
            self._fused = _fused(*self._key, structure, shapes)
            self._state = self._fused.pack(self._state)
            self._given, self._found = _Words(parts), _Words(jax.tree.leaves(self._fused.verdict))
            self._fields: Any = jax.tree.structure(self._fused.verdict)
        for view, part in zip(self._given.views, parts, strict=True):
            view[...] = part
        # Copying the verdict waits for the step, after which both buffers may be used again.
        self._state, self._found.buffer[:] = self._fused.step(self._state, self._given.buffer)
        return self._fields.unflatten([view.copy() for view in self._found.views])
