"""What a trained detector finds in normal frames, from which it takes its scales."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from zoo.detector import Frames
from zoo.nets.batches import completed
from zoo.nets.forecasting import augment
from zoo.nets.forecasting.base import ContextState, emptied

_MOST_KEPT_VALUES = 2**23


def collect_normal_errors(
    detector: Any, state: ContextState, learned: Iterable[Frames], held_out: Iterable[Frames]
) -> tuple[Any, Any]:
    """`detector._evidence` for the frames of each set, thinned evenly to bounded memory.

    The learned frames get made-up faults in their context, as in training: a forecast is poorer
    after a fault, and that must count as normal.
    """
    known = _gathered(detector, state, learned, detector.lasting_faults and detector.context > 0)
    return known, _gathered(detector, state, held_out, False) or known


def _gathered(detector: Any, state: ContextState, batches: Iterable[Frames], disturb: bool) -> Any:
    state, kept, stride, seen = state._replace(memory=emptied(state.memory)), [], 1, 0
    structure: Any = None
    for batch in batches:
        state, found = _evidence(detector, state, batch, seen, disturb)
        real = np.flatnonzero(completed(batch).valid)
        parts, structure = jax.tree.flatten(jax.tree.map(np.asarray, found))
        kept += [[part[i].copy() for part in parts] for i in real[-seen % stride :: stride]]
        seen += len(real)
        if len(kept) * sum(part[0].size for part in parts) > _MOST_KEPT_VALUES:
            kept, stride = kept[::2], 2 * stride
    return structure.unflatten(map(np.stack, zip(*kept, strict=True))) if kept else None


@functools.partial(jax.jit, static_argnums=0)
def _evidence(
    detector: Any, state: ContextState, batch: Frames, seed: int, disturb: bool
) -> tuple[ContextState, Any]:
    frames, extremes = detector._completed(batch), state.train_state.statistics.extremes
    seen = augment.inject_faults(jax.random.key(seed), frames.images, extremes, detector.context)
    seen = jax.numpy.where(disturb, seen, frames.images)
    return detector._evidence(state, frames._replace(images=seen), frames)
