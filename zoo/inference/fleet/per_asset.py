"""Steps a fleet one asset after another, for a detector that refits only now and then.

Under `vmap` both branches of every `lax.cond` run, so such a detector would refit on each row. Here
each asset has its own `Stepper`, which takes many rows at once. All share one compiled step.
"""

import jax
import numpy as np

from zoo.data import batching
from zoo.data.assets import AssetRows
from zoo.detector import Detector, Signals, Verdict
from zoo.inference.fleet.state import stack_fleet, to_host_leaves, unstack_group
from zoo.inference.steps import Stepper, concatenate_verdicts
from zoo.model import FleetState

# A live feed, or a chunk of a large fleet, has few rows of each asset. Each size is compiled once.
_SMALL_BATCH, _LARGE_BATCH = 64, 1024


class PerAssetStepper:
    """Holds a private copy of each asset's state. It has the interface of `BlockStepper`."""

    def __init__(self, detector: Detector, state: FleetState, learn: bool) -> None:
        """Copies `state`. With `learn`, each row is learned after it is scored."""
        self._detector, self._initial, self._learn = detector, state.fresh, learn
        structure = jax.tree.structure(state.fresh)
        self._steppers = {
            asset: Stepper(detector, jax.tree.unflatten(structure, leaves), learn)
            for group in state.groups
            for asset, leaves in unstack_group(group)
        }

    def copy_state(self) -> FleetState:
        """Returns a copy of the fleet's state, on the host."""
        states = {asset: to_host_leaves(stepper.state) for asset, stepper in self._steppers.items()}
        return stack_fleet(self._initial, states)

    def step(self, batch: Signals, asset_rows: AssetRows) -> Verdict:
        """Returns the verdict on each row, as NumPy arrays. New assets join the fleet."""
        for asset in range(len(self._steppers), len(asset_rows.counts)):
            self._steppers[asset] = Stepper(self._detector, self._initial, self._learn)
        verdicts, ends = [], np.cumsum(asset_rows.counts)
        for asset in np.flatnonzero(asset_rows.counts).tolist():
            stepper, count = self._steppers[asset], int(asset_rows.counts[asset])
            rows = batching.take(batch, asset_rows.order[ends[asset] - count : ends[asset]])
            size = _SMALL_BATCH if count <= 2 * _SMALL_BATCH else _LARGE_BATCH
            verdicts.append(stepper.run(rows, size))
        return concatenate_verdicts(verdicts, np.argsort(asset_rows.order))
