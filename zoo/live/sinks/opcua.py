"""Writes verdicts to the nodes that the user names, and to no other."""

import asyncio
import collections
import dataclasses
import difflib
import threading
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd
from asyncua import Client, ua

from zoo.errors import InputError
from zoo.live.opcua.link import Link, ServerOptions, check_alive
from zoo.live.opcua.nodes import Named, allows, parse_named, resolve, variable
from zoo.live.opcua.variants import STATES, kinds_for, variant_of
from zoo.live.protocols import Skip
from zoo.utils.text import quote, quote_names

MOST_WAITING = 200  # for each node
_CLOSING_SECONDS = 5
_UNSET = object()


@dataclasses.dataclass
class _Target:
    """`column` and `asset` are settled by `check`. `latest` is written again after an outage."""

    text: str
    column: str
    asset: str | None = None
    node: ua.NodeId | None = None
    kind: ua.VariantType = ua.VariantType.Variant
    latest: Any = _UNSET
    waiting: collections.deque[Any] = dataclasses.field(default_factory=collections.deque)


class OpcUaPublisher:
    """A `Publisher`."""

    def __init__(
        self, server: ServerOptions, assignments: Sequence[str], read: Sequence[Named]
    ) -> None:
        """`read` are the nodes that the watch reads from the same server."""
        named = [parse_named(text, "write_node") for text in dict.fromkeys(assignments)]
        if not named or not all(name for name, _ in named):
            raise InputError(f"{server.address.server}: give each --write_node as COLUMN=NODEID")
        self._targets = [_Target(text, name) for name, text in named]
        for target in self._targets:
            if target.column.startswith("alarm@"):
                target.column, _, target.asset = target.column.partition("@")
        self._read, self._link = read, Link(server, self._work)
        self._changed, self._is_writing = threading.Condition(), False
        self._alarming: set[str] = set()

    def open(self, skip: Skip) -> None:
        self._skip = skip
        self._link.start()

    def check(self, columns: list[str]) -> None:
        for target in self._targets:
            given = f"--write_node={target.column}={target.text}"
            if target.column not in (*columns, *STATES):
                splits = (i for i, c in enumerate(target.column) if c == "@")
                at = next((i for i in splits if target.column[:i] in columns), None)
                if at is None:
                    near = difflib.get_close_matches(target.column, [*columns, *STATES], 8, 0)
                    raise InputError(
                        f"{given}: there is no such column; choose from {quote_names(near)}"
                    )
                target.column, target.asset = target.column[:at], target.column[at + 1 :]
            if target.asset is not None and "asset" not in columns:
                raise InputError(f"{given} names an asset: give --asset_column, or leave it out")
            if target.asset is None and "asset" in columns and target.column not in STATES:
                raise InputError(f"{given}: in a fleet say whose, as {target.column}@ASSET=NODEID")
            self._check_kind(target, target.column)

    def send_rows(self, table: pd.DataFrame) -> None:
        rows = table.groupby("asset", observed=True).indices if "asset" in table else {}
        for target in self._targets:
            if target.column not in STATES and target.column in table:
                cells = table[target.column].array
                self._push(
                    target, cells if target.asset is None else cells[rows.get(target.asset, [])]
                )

    def send_event(self, event: Mapping[str, Any]) -> None:
        is_on, asset = event["state"] == "on", event.get("asset") or ""
        if event["kind"] == "silence":
            self._set("silence", None, is_on)
        else:
            (self._alarming.add if is_on else self._alarming.discard)(asset)
            self._set("alarm", None, bool(self._alarming))
            self._set("alarm", asset, is_on)

    def send_standing(self, alarming: Collection[str], is_silent: bool) -> None:
        self._alarming = set(alarming)
        self._set("silence", None, is_silent)
        for asset in {target.asset for target in self._targets}:
            self._set("alarm", asset, bool(alarming) if asset is None else asset in alarming)

    def close(self) -> None:
        def is_done() -> bool:
            return not self._is_writing and not any(target.waiting for target in self._targets)

        with self._changed:
            self._changed.wait_for(is_done, _CLOSING_SECONDS)
            self._link.keeper.stopping.set()
            for target in self._targets:
                self._shorten(target, 0, "the watch ended first")
            self._changed.notify_all()
        self._link.keeper.stop(3)

    def _set(self, state: str, asset: str | None, is_on: bool) -> None:
        for target in self._targets:
            if (target.column, target.asset) == (state, asset):
                self._push(target, [is_on])

    def _push(self, target: _Target, cells: Any) -> None:
        if len(cells):
            with self._changed:
                target.waiting.extend(cells)
                target.latest = target.waiting[-1]
                self._shorten(target, MOST_WAITING, "newer ones have come")
                self._changed.notify_all()

    def _shorten(self, target: _Target, length: int, why: str) -> None:
        while len(target.waiting) > length:
            target.waiting.popleft()
            self._drop(target, why)

    def _drop(self, target: _Target, why: str) -> None:
        self._skip("dropped", f"{self._link.url}: a value for {target.text} was not written: {why}")

    def _check_kind(self, target: _Target, column: str) -> None:
        kinds = kinds_for(column)
        if target.kind not in (*kinds, ua.VariantType.Variant):
            raise InputError(
                f"{self._link.url}: the node {quote(target.text)} holds a {target.kind.name}, "
                f"which cannot take {quote(column)}: give a {kinds[0].name} node"
            )

    async def _work(self, client: Client) -> None:
        await self._look_up(client)
        with self._changed:  # A node holds the present state, and a restart may have cleared it.
            for target in self._targets:
                self._shorten(target, 1, "the server was away")
                if not target.waiting and target.latest is not _UNSET:
                    target.waiting.append(target.latest)
        self._link.keeper.up()
        heard_at = time.monotonic()
        while not self._link.keeper.stopping.is_set():
            cells = await asyncio.to_thread(self._next_cells)
            try:
                await self._write(client, cells)
            finally:
                with self._changed:
                    self._is_writing = False
                    self._changed.notify_all()
            if time.monotonic() - heard_at >= 1:
                await check_alive(client)
                heard_at = time.monotonic()

    async def _look_up(self, client: Client) -> None:
        read = {await resolve(client, text) for _, text in self._read}
        written: set[ua.NodeId] = set()
        for target in self._targets:
            found = await variable(client, target.text, self._link.url)
            place, node = f"{self._link.url}: the node {quote(target.text)}", found.node.nodeid
            if node in read:
                raise InputError(f"{place} is also read: give --write_node a node of its own")
            if node in written:
                raise InputError(f"{place} is to take two columns: give each a node of its own")
            if not allows(found, ua.AccessLevel.CurrentWrite):
                raise InputError(f"{place} may not be written: allow it for ZOO_OPCUA_USERNAME")
            target.node, target.kind = node, found.kind
            written.add(node)
            self._check_kind(target, target.column.partition("@")[0])

    def _next_cells(self) -> list[tuple[_Target, Any]]:
        """One for each node that has any, so that a row's values go in one request."""
        with self._changed:
            if not any(target.waiting for target in self._targets):
                self._changed.wait(0.5)
            cells = [
                (target, target.waiting.popleft()) for target in self._targets if target.waiting
            ]
            self._is_writing = bool(cells)
            return cells

    async def _write(self, client: Client, cells: list[tuple[_Target, Any]]) -> None:
        targets, request = [], ua.WriteParameters()
        for target, cell in cells:
            is_open = target.kind == ua.VariantType.Variant
            try:
                kind = kinds_for(target.column)[0] if is_open else target.kind
                variant = variant_of(target.column, cell, kind)
            except ValueError as error:
                self._drop(target, str(error))
                continue
            if variant is not None:
                # Many servers refuse a value that comes with a time or a status.
                write: Any = ua.WriteValue(Value=ua.DataValue(variant, StatusCode=None))
                write.NodeId, write.AttributeId = target.node, ua.AttributeIds.Value
                request.NodesToWrite.append(write)
                targets.append(target)
        results = await client.uaclient.write(request) if targets else []
        for target, status in zip(targets, results, strict=True):
            if not status.is_good():
                self._drop(target, f"the server says {status.name}")
