"""A fleet's states kept apart, for a detector that learns in blocks of rows.

Under `vmap` both sides of every `lax.cond` run, so such a detector would refit on each row. Here
each asset is stepped by itself, with many rows at once, and all share one compiled step.
"""

import jax
import numpy as np

from zoo import hooks
from zoo.data import batching
from zoo.data.assets import AssetRows
from zoo.detector import Detector, Signals, SignalVerdict
from zoo.inference.fleet.state import stack_fleet, to_host_leaves, unstack_group
from zoo.inference.steps import Stepper
from zoo.model import FleetState

# A live feed, or a chunk of a large fleet, has few rows of each asset. Each size is compiled once.
_FEW_ROWS, _MANY_ROWS = 64, 1024


class PerAssetStepper:
    """Owns a copy of a fleet's state, and updates it in place, as `Blocks` does."""

    def __init__(self, detector: Detector, state: FleetState, learn: bool) -> None:
        self._detector, self._fresh, self._learn = detector, state.fresh, learn
        structure = jax.tree.structure(state.fresh)
        self._steppers = {
            asset: Stepper(detector, jax.tree.unflatten(structure, leaves), learn)
            for group in state.groups
            for asset, leaves in unstack_group(group)
        }

    @property
    def state(self) -> FleetState:
        """A copy, on the host."""
        states = {asset: to_host_leaves(own.state) for asset, own in self._steppers.items()}
        return stack_fleet(self._fresh, states)

    def step(self, batch: Signals, turns: AssetRows) -> SignalVerdict:
        """Returns the verdict on each row, as NumPy arrays. An asset not yet known joins."""
        for asset in range(len(self._steppers), len(turns.counts)):
            self._steppers[asset] = Stepper(self._detector, self._fresh, self._learn)
        verdicts, stops = [], np.cumsum(turns.counts)
        for asset in np.flatnonzero(turns.counts).tolist():
            rows = turns.order[stops[asset] - turns.counts[asset] : stops[asset]]
            verdicts += self._step_asset(self._steppers[asset], batching.take(batch, rows))
        back = np.argsort(turns.order)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[back], *verdicts)

    def _step_asset(self, stepper: Stepper, batch: Signals) -> list[SignalVerdict]:
        if self._learn:
            stepper.state = hooks.make_room(self._detector, stepper.state, len(batch.values))
        size = _FEW_ROWS if len(batch.values) <= 2 * _FEW_ROWS else _MANY_ROWS
        return [
            batching.take(jax.device_get(stepper.step(piece)), np.asarray(piece.valid))
            for piece in batching.batches(batch, size)
        ]
