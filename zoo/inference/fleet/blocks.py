"""Steps a fleet in blocks: the stacked states of a fixed number of assets, one in each lane.

A lane is a position along the `vmap` axis. Every block runs the same compiled function, whatever
the size of the fleet or of a chunk. No lane reads another, so moving an asset to another lane or
block changes no bit of its results.
"""

import collections
import itertools
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int64

from zoo import hooks
from zoo.data.assets import AssetRows, pad_to_assets
from zoo.detector import Detector, Signals, Verdict
from zoo.inference.fleet import program
from zoo.inference.fleet.state import (
    Leaves,
    group_by_shapes,
    list_shapes,
    stack_fleet,
    stack_states,
    to_host_leaves,
    unstack_group,
)
from zoo.inference.steps import concatenate_verdicts
from zoo.model import FleetState, Group
from zoo.utils import devices

_MIN_RESERVED_ROWS = 2048
_MOVE_COST_ROWS = 200  # Moving an asset's state takes about as long as scoring so many rows.

_Counts = Int64[np.ndarray, " assets"]


class BlockStepper:
    """Holds a private copy of a fleet's state on the devices, and steps many assets at once."""

    def __init__(self, detector: Detector, state: FleetState, learn: bool) -> None:
        """Copies `state`. With `learn`, an online detector learns each row after scoring it."""
        self._detector, self._initial, self._mesh = detector, state.fresh, devices.get_local_mesh()
        self._can_grow = learn and hooks.can_grow(detector)
        self._step = program.compile_block_step(detector, learn, self._mesh)
        self._width = program.get_block_width(self._mesh)
        self._blocks: list[Group] = []
        # For each asset: its block, its lane, and for how many more rows its state has room.
        self._block_index = self._lane_index = self._free_rows = np.zeros(0, np.int64)
        self._repack([], _unstack(state.groups))

    def copy_state(self) -> FleetState:
        """Returns a copy of the fleet's state, on the host."""
        return stack_fleet(self._initial, _unstack(self._blocks))

    def step(self, batch: Signals, asset_rows: AssetRows) -> Verdict:
        """Advances each asset's state by its rows.

        Args:
          batch: Any number of rows, as NumPy arrays. Each asset's rows are in time order.
          asset_rows: The asset of each row. New assets join the fleet with the initial state.

        Returns:
          The verdict on each row, as NumPy arrays.
        """
        counts = asset_rows.counts
        if new_assets := range(len(self._block_index), len(counts)):
            self._repack([], dict.fromkeys(new_assets, to_host_leaves(self._initial)), counts)
        if self._can_grow:
            self._make_room(counts)
        if self._is_unbalanced(counts):
            self._repack(range(len(self._blocks)), {}, counts)

        # One call takes the next ROWS_PER_CALL rows of every asset of one block, as a grid of
        # [row, lane]. `cells` has each row's flat index in the grid of its call.
        rounds, grid_rows = np.divmod(asset_rows.ranks, program.ROWS_PER_CALL)
        cells = grid_rows * self._width + self._lane_index[asset_rows.codes]
        blocks = self._block_index[asset_rows.codes]
        calls = blocks * (int(rounds.max()) + 1) + rounds
        order = np.argsort(calls.astype(np.min_scalar_type(calls.max())), kind="stable")
        calls_by_block = collections.defaultdict(list)
        for rows in np.split(order, np.flatnonzero(np.diff(calls[order])) + 1):
            calls_by_block[int(blocks[rows[0]])].append(rows)

        def run_block(block: int) -> list[Verdict]:
            return [self._call(block, batch, rows, cells[rows]) for rows in calls_by_block[block]]

        first, *others = calls_by_block
        verdicts = run_block(first)  # The first block runs alone, because it may compile the step.
        # On a CPU, XLA gives a block one core, so threads help. A mesh uses every device already.
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            map_blocks = pool.map if self._mesh is None and len(others) > 1 else map
            verdicts += itertools.chain.from_iterable(map_blocks(run_block, others))
        inverse = np.empty_like(order)
        inverse[order] = np.arange(len(order))
        return concatenate_verdicts(verdicts, inverse)

    def _call(self, block: int, batch: Signals, rows: np.ndarray, cells: np.ndarray) -> Verdict:
        """Steps one block through `rows` of the batch, which go to `cells` of the grid."""

        def scatter(part: np.ndarray) -> np.ndarray:
            grid = np.zeros((program.ROWS_PER_CALL, self._width, *part.shape[1:]), part.dtype)
            grid.reshape(-1, *part.shape[1:])[cells] = part.take(rows, axis=0)
            return grid

        def gather(grid: jax.Array) -> np.ndarray:
            return np.asarray(grid).reshape(-1, *grid.shape[2:]).take(cells, axis=0)

        members, states = self._blocks[block]
        used_rows = np.int32(cells.max() // self._width + 1)
        states, verdict = self._step(states, jax.tree.map(scatter, batch), used_rows)
        self._blocks[block] = Group(members, states)
        return jax.tree.map(gather, verdict)

    def _repack(
        self, blocks: Iterable[int], changed: Mapping[int, Leaves], counts: _Counts | None = None
    ) -> None:
        """Assigns assets to new blocks, so that those with the most rows share a block.

        Args:
          blocks: The blocks to take apart. Those with free lanes are always taken apart.
          changed: States of new assets, and new states of assets in `blocks`.
          counts: How many rows each asset has in the chunk at hand.
        """
        reopened = {i for i, block in enumerate(self._blocks) if len(block.members) < self._width}
        reopened.update(blocks)
        states = _unstack(self._blocks[i] for i in reopened) | dict(changed)
        order = sorted(states, key=lambda asset: (0 if counts is None else -counts[asset], asset))
        self._blocks = [block for i, block in enumerate(self._blocks) if i not in reopened]
        for stackable in group_by_shapes({asset: states[asset] for asset in order}):
            for start in range(0, len(stackable), self._width):
                members = stackable[start : start + self._width]
                lanes = [states.pop(asset) for asset in members]
                padding = lanes[-1:] * (self._width - len(lanes))
                stacked = devices.shard(stack_states(self._initial, lanes + padding), self._mesh)
                # Each step donates the state, so it must own its memory.
                self._blocks.append(Group(np.array(members), jax.tree.map(jnp.copy, stacked)))
        assets = sum(len(block.members) for block in self._blocks)
        self._block_index, self._lane_index = np.zeros((2, assets), np.int64)
        self._free_rows = pad_to_assets(self._free_rows, assets)
        for index, block in enumerate(self._blocks):
            self._block_index[block.members] = index
            self._lane_index[block.members] = np.arange(len(block.members))

    def _is_unbalanced(self, counts: _Counts) -> bool:
        """Returns whether repacking all blocks would save more time than it takes.

        A block takes as long as its asset with the most rows, so such assets should share one.
        """
        repacking_cost = _MOVE_COST_ROWS * len(counts)
        if counts.max() * self._width * len(self._blocks) <= repacking_cost:
            return False
        counts_by_shapes = collections.defaultdict(list)
        for members, states in self._blocks:
            counts_by_shapes[list_shapes(states)].append(counts[members])
        saved_rows = 0
        for block_counts in counts_by_shapes.values():
            best_maxima = np.sort(np.concatenate(block_counts))[:: -self._width]
            saved_rows += sum(map(np.max, block_counts)) - best_maxima.sum()
        return bool(saved_rows * self._width > repacking_cost)

    def _make_room(self, counts: _Counts) -> None:
        """Enlarges the states that cannot learn `counts` more rows, and repacks their blocks."""
        short, grown = np.flatnonzero(self._free_rows < counts), {}
        self._free_rows[short] = np.maximum(counts[short], _MIN_RESERVED_ROWS)
        states = _unstack(self._blocks[i] for i in np.unique(self._block_index[short]))
        structure = jax.tree.structure(self._initial)
        for asset in short.tolist():
            state = jax.tree.unflatten(structure, states[asset])
            state = hooks.make_room(self._detector, state, int(self._free_rows[asset]))
            if list_shapes(state) != list_shapes(states[asset]):
                grown[asset] = to_host_leaves(hooks.round_sizes(self._detector, state))
        self._free_rows -= counts
        if grown:
            self._repack(self._block_index[list(grown)].tolist(), grown, counts)


def _unstack(groups: Iterable[Group]) -> dict[int, Leaves]:
    return {asset: leaves for group in groups for asset, leaves in unstack_group(group)}
