"""Writes scores and alarms to the OPC UA nodes that the user names, and to no other."""

import asyncio
import collections
import dataclasses
import difflib
import time
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd
from asyncua import Client, ua

from zoo.errors import InputError
from zoo.live.opcua.link import OpcUaLink, ServerOptions, check_alive
from zoo.live.opcua.nodes import NamedNode, look_up_variable, parse_named_node, resolve_node_id
from zoo.live.opcua.variants import ALARM_STATES, Cell, get_allowed_types, to_variant
from zoo.live.protocols import Publisher
from zoo.readers.tables.incremental import Skip
from zoo.utils.files import JsonDict
from zoo.utils.text import quote, quote_names

_MAX_QUEUED_PER_NODE = 200
_CLOSING_SECONDS = 5


@dataclasses.dataclass
class _Target:
    """One --write_node.

    Attributes:
      column: A column of scores.csv or an alarm state. `check_columns` splits off any `@ASSET`.
      text: The node id as given.
      asset: The asset of a fleet that the node follows.
      node_id: The node id in this session.
      data_type: The node's type, once it has been looked up.
      latest: The last value queued, if there is one, to be written again after an outage.
      queue: The values that are still to be written.
    """

    column: str
    text: str
    asset: str | None = None
    node_id: ua.NodeId | None = None
    data_type: ua.VariantType = ua.VariantType.Variant
    latest: Sequence[Cell] = ()
    queue: collections.deque[Cell] = dataclasses.field(default_factory=collections.deque)


class OpcUaPublisher(OpcUaLink, Publisher):
    """A `Publisher` that writes each chosen column or alarm state to a node of its own."""

    def __init__(
        self, server: ServerOptions, assignments: Sequence[str], source_nodes: Sequence[NamedNode]
    ) -> None:
        """Makes a publisher, without connecting.

        Args:
          server: Where to connect.
          assignments: Each as `COLUMN=NODEID`, or in a fleet `COLUMN@ASSET=NODEID`.
          source_nodes: The nodes that the watch reads from this server, which must not be written.

        Raises:
          InputError: An assignment or the security settings are invalid.
        """
        nodes = [parse_named_node(text, "write_node") for text in dict.fromkeys(assignments)]
        if not nodes or not all(node.name for node in nodes):
            raise InputError(f"{server.address.server}: give each --write_node as COLUMN=NODEID")
        super().__init__(server)
        self._targets = [_Target(*node) for node in nodes]
        for target in self._targets:
            if target.column.startswith("alarm@"):
                target.column, _, target.asset = target.column.partition("@")
        self._source_nodes, self._is_writing = source_nodes, False
        self._alarming_assets: set[str] = set()

    def open(self, skip: Skip) -> None:
        """Connects, and checks that every node may be written. See `Publisher.open`."""
        self._skip = skip
        self.start()

    def check_columns(self, columns: list[str]) -> None:
        """Raises InputError unless each assignment names a column that its node can hold."""
        known = [*columns, *ALARM_STATES]
        for target in self._targets:
            flag = f"--write_node={target.column}={target.text}"
            if target.column not in known:
                # Both a column and an asset may have an @ in their names.
                splits = (i for i, char in enumerate(target.column) if char == "@")
                at = next((i for i in splits if target.column[:i] in columns), None)
                if at is None:
                    nearest = quote_names(difflib.get_close_matches(target.column, known, 8, 0))
                    raise InputError(f"{flag}: there is no such column; choose from {nearest}")
                target.column, target.asset = target.column[:at], target.column[at + 1 :]
            if target.asset is not None and "asset" not in columns:
                raise InputError(f"{flag} names an asset: give --asset_column, or leave it out")
            if target.asset is None and "asset" in columns and target.column not in ALARM_STATES:
                raise InputError(f"{flag}: in a fleet say whose, as {target.column}@ASSET=NODEID")
            self._check_type(target, target.column)

    def send_rows(self, table: pd.DataFrame) -> None:
        """Queues each node's cells of the rows."""
        rows = table.groupby("asset", observed=True).indices if "asset" in table else {}
        for target in self._targets:
            if target.column not in ALARM_STATES and target.column in table:
                selected = slice(None) if target.asset is None else rows.get(target.asset, [])
                self._push(target, table[target.column].array[selected])

    def send_event(self, event: JsonDict) -> None:
        """Updates the nodes for `silence`, or for `alarm` and `alarm@ASSET`."""
        is_on, asset = event["state"] == "on", event.get("asset") or ""
        if event["kind"] == "silence":
            self._push_state("silence", None, is_on)
        else:
            (self._alarming_assets.add if is_on else self._alarming_assets.discard)(asset)
            self._push_state("alarm", None, bool(self._alarming_assets))
            self._push_state("alarm", asset, is_on)

    def send_active_alarms(self, assets: Collection[str], is_silent: bool) -> None:
        """Sets every alarm node, so that none keeps a stale value from an earlier run."""
        self._alarming_assets = set(assets)
        self._push_state("silence", None, is_silent)
        for asset in {target.asset for target in self._targets}:
            self._push_state("alarm", asset, bool(assets) if asset is None else asset in assets)

    def close(self) -> None:
        """Writes what is queued, for a few seconds at most, and ends the session."""
        with self.condition:
            self.condition.wait_for(self._is_flushed, _CLOSING_SECONDS)
            self.stopping.set()
            for target in self._targets:
                self._trim_queue(target, 0, "the watch ended first")
            self.condition.notify_all()
        self.stop()

    def _is_flushed(self) -> bool:
        return not self._is_writing and not any(target.queue for target in self._targets)

    def _push_state(self, state: str, asset: str | None, is_on: bool) -> None:
        for target in self._targets:
            if (target.column, target.asset) == (state, asset):
                self._push(target, [is_on])

    def _push(self, target: _Target, cells: Collection[Cell]) -> None:
        if len(cells):
            with self.condition:
                target.queue.extend(cells)
                target.latest = [target.queue[-1]]
                self._trim_queue(target, _MAX_QUEUED_PER_NODE, "newer ones have come")
                self.condition.notify_all()

    def _trim_queue(self, target: _Target, length: int, reason: str) -> None:
        while len(target.queue) > length:
            target.queue.popleft()
            self._report_dropped(target, reason)

    def _report_dropped(self, target: _Target, reason: object) -> None:
        self._skip("dropped", f"{self.name}: a value for {target.text} was not written: {reason}")

    def _check_type(self, target: _Target, column: str) -> None:
        allowed = get_allowed_types(column)
        if target.data_type not in (*allowed, ua.VariantType.Variant):
            raise InputError(
                f"{self.name}: the node {quote(target.text)} holds a {target.data_type.name}, "
                f"which cannot take {quote(column)}: give a {allowed[0].name} node"
            )

    # The methods below run in the connection's thread.

    async def run_session(self, client: Client) -> None:
        """Looks up the nodes, and then writes values as they are queued."""
        await self._look_up_targets(client)
        # A node holds only the present state, and a restart of the server may have cleared it.
        with self.condition:
            for target in self._targets:
                self._trim_queue(target, 1, "the server was away")
                target.queue.extend(() if target.queue else target.latest)
        self.mark_connected()
        checked_at = time.monotonic()
        while not self.stopping.is_set():
            cells = await asyncio.to_thread(self._pop_cells)
            try:
                await self._write(client, cells)
            finally:
                with self.condition:
                    self._is_writing = False
                    self.condition.notify_all()
            if time.monotonic() - checked_at >= 1:
                await check_alive(client)
                checked_at = time.monotonic()

    async def _look_up_targets(self, client: Client) -> None:
        read = {await resolve_node_id(client, text) for _, text in self._source_nodes}
        written: set[ua.NodeId] = set()
        for target in self._targets:
            variable = await look_up_variable(client, target.text, self.name)
            place = f"{self.name}: the node {quote(target.text)}"
            if variable.node_id in read:
                raise InputError(f"{place} is also read: give --write_node a node of its own")
            if variable.node_id in written:
                raise InputError(f"{place} is to take two columns: give each a node of its own")
            if not variable.allows(ua.AccessLevel.CurrentWrite):
                raise InputError(f"{place} may not be written: allow it for ZOO_OPCUA_USERNAME")
            target.node_id, target.data_type = variable.node_id, variable.data_type
            written.add(variable.node_id)
            self._check_type(target, target.column.partition("@")[0])

    def _pop_cells(self) -> list[tuple[_Target, Cell]]:
        """Returns the oldest value of each node that has any, so that a row takes one request."""
        with self.condition:
            if self._is_flushed():
                self.condition.wait(0.5)
            cells = [(target, target.queue.popleft()) for target in self._targets if target.queue]
            self._is_writing = bool(cells)
            return cells

    async def _write(self, client: Client, cells: list[tuple[_Target, Cell]]) -> None:
        targets, request = [], ua.WriteParameters()
        for target, cell in cells:
            try:
                variant = to_variant(target.column, cell, target.data_type)
            except ValueError as error:
                self._report_dropped(target, error)
                continue
            if variant is not None:
                # Many servers refuse a value that comes with a time or a status.
                write: Any = ua.WriteValue(Value=ua.DataValue(variant, StatusCode=None))
                write.NodeId, write.AttributeId = target.node_id, ua.AttributeIds.Value
                request.NodesToWrite.append(write)
                targets.append(target)
        results = await client.uaclient.write(request) if targets else []
        for target, status in zip(targets, results, strict=True):
            if not status.is_good():
                self._report_dropped(target, f"the server says {status.name}")
