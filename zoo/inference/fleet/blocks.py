"""A fleet's states on the devices, in blocks of one width with a lane for each asset.

Every block runs one compiled program, whatever the size of the fleet or of a chunk. A lane never
reads another, so where an asset stands changes no bit of its results.
"""

import itertools
import operator
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int64

from zoo import hooks
from zoo.data.assets import AssetRows, pad_to_assets
from zoo.detector import Detector, Signals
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
from zoo.model import FleetState, Group
from zoo.utils import devices

_ROOM_ROWS = 2048
_ROWS_TO_MOVE = 200  # an asset's state takes about as long to move as so many rows to judge


class BlockStepper:
    """Owns a copy of a fleet's state, and updates it in place."""

    def __init__(self, detector: Detector, state: FleetState, learn: bool) -> None:
        self._detector, self._fresh, self._over = detector, state.fresh, devices.get_local_mesh()
        self._grows = learn and hooks.can_grow(detector)
        self._run = program.compile_block_step(detector, learn, self._over)
        self._width = program.get_block_width(self._over)
        self._blocks: list[Group] = []
        self._block = self._lane = self._room = np.zeros(0, np.int64)  # of each asset
        self._pack([], {a: own for group in state.groups for a, own in unstack_group(group)})

    @property
    def state(self) -> FleetState:
        """A copy, on the host."""
        return stack_fleet(self._fresh, self._states(range(len(self._blocks))))

    def step(self, batch: Signals, turns: AssetRows) -> Any:
        """The verdict on each row, as NumPy arrays. An asset not yet known joins."""
        counts = turns.counts
        if len(counts) > len(self._block):
            joining = range(len(self._block), len(counts))
            self._pack([], dict.fromkeys(joining, to_host_leaves(self._fresh)), counts)
        if self._grows:
            self._make_room(counts)
        if self._is_wasteful(counts):
            self._pack(range(len(self._blocks)), {}, counts)

        # Each call takes the next `program.ROWS` rows of every asset of one block.
        slabs, places = np.divmod(turns.ranks, program.ROWS)
        calls = self._block[turns.codes] * (most := int(slabs.max()) + 1) + slabs
        order = np.argsort(calls.astype(np.min_scalar_type(calls.max())), kind="stable")
        cells = places * self._width + self._lane[turns.codes]
        work: dict[int, list[np.ndarray]] = {}
        for rows in np.split(order, np.flatnonzero(np.diff(calls[order])) + 1):
            work.setdefault(int(calls[rows[0]]) // most, []).append(rows)

        def run(block: int) -> list[Any]:
            return [self._call(block, batch, rows, cells[rows]) for rows in work[block]]

        first, *others = work
        found = run(first)  # alone, since it may compile
        # On a CPU, XLA gives a block one core. With a mesh, every device is busy already.
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            each = pool.map if self._over is None and len(others) > 1 else map
            found += itertools.chain.from_iterable(each(run, others))
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return jax.tree.map(lambda *parts: np.concatenate(parts).take(back, axis=0), *found)

    def _call(self, number: int, batch: Signals, rows: np.ndarray, cells: np.ndarray) -> Any:
        def spread(part: np.ndarray) -> np.ndarray:
            slab = np.zeros((program.ROWS, self._width, *part.shape[1:]), part.dtype)
            slab.reshape(-1, *part.shape[1:])[cells] = part.take(rows, axis=0)
            return slab

        def gather(slab: Any) -> np.ndarray:
            return np.asarray(slab).reshape(-1, *slab.shape[2:]).take(cells, axis=0)

        block, used = self._blocks[number], np.int32(cells.max() // self._width + 1)
        states, verdict = self._run(block.states, jax.tree.map(spread, batch), used)
        self._blocks[number] = Group(block.members, states)
        return jax.tree.map(gather, verdict)

    def _states(self, blocks: Iterable[int]) -> dict[int, Leaves]:
        return {a: own for number in blocks for a, own in unstack_group(self._blocks[number])}

    def _pack(
        self,
        blocks: Iterable[int],
        changed: Mapping[int, Leaves],
        counts: Int64[np.ndarray, " assets"] | None = None,
    ) -> None:
        """Deals out these blocks, those with free lanes, and `changed`, the busiest together."""
        opened = {*blocks, *(i for i, b in enumerate(self._blocks) if len(b.members) < self._width)}
        states = self._states(opened) | dict(changed)
        order = sorted(states, key=lambda asset: (0 if counts is None else -counts[asset], asset))
        self._blocks = [block for i, block in enumerate(self._blocks) if i not in opened]
        for alike in group_by_shapes({asset: states[asset] for asset in order}):
            for first in range(0, len(alike), self._width):
                chosen = alike[first : first + self._width]
                own = [states.pop(asset) for asset in chosen]
                block = stack_states(self._fresh, own + own[-1:] * (self._width - len(own)))
                # A copy, since each step donates it.
                placed = jax.tree.map(jnp.copy, devices.shard(block, self._over))
                self._blocks.append(Group(np.array(chosen), placed))
        assets = sum(len(block.members) for block in self._blocks)
        self._block, self._lane = np.zeros((2, assets), np.int64)
        self._room = pad_to_assets(self._room, assets)
        for number, (members, _) in enumerate(self._blocks):
            self._block[members], self._lane[members] = number, np.arange(len(members))

    def _is_wasteful(self, counts: Int64[np.ndarray, " assets"]) -> bool:
        """A block takes as long as its busiest asset, so busy ones should share theirs."""
        if counts.max() * self._width * len(self._blocks) <= _ROWS_TO_MOVE * len(counts):
            return False
        alike: dict[tuple, list[np.ndarray]] = {}
        for members, states in self._blocks:
            alike.setdefault(list_shapes(jax.tree.leaves(states)), []).append(counts[members])
        now = sum(own.max() for parts in alike.values() for own in parts)
        least = sum(np.sort(np.concatenate(p))[:: -self._width].sum() for p in alike.values())
        return bool((now - least) * self._width > _ROWS_TO_MOVE * len(counts))

    def _make_room(self, counts: Int64[np.ndarray, " assets"]) -> None:
        detector: Any = self._detector
        short, grown = np.flatnonzero(self._room < counts), {}
        self._room[short] = np.maximum(counts[short], _ROOM_ROWS)
        states = self._states(np.unique(self._block[short]))
        structure: Any = jax.tree.structure(self._fresh)
        for asset in short.tolist():
            state = hooks.make_room(
                detector, structure.unflatten(states[asset]), int(self._room[asset])
            )
            leaves, before = jax.tree.leaves(state), states[asset]
            if not all(map(operator.is_, leaves, before)) and list_shapes(leaves) != list_shapes(
                before
            ):
                grown[asset] = to_host_leaves(hooks.round_sizes(detector, state))
        self._room -= counts
        if grown:
            self._pack(self._block[list(grown)].tolist(), grown, counts)
