"""Nodes of an OPC UA server as a feed."""

import asyncio
import collections
import datetime
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from asyncua import Client, ua

from zoo.errors import InputError
from zoo.live.opcua.link import Link, ServerOptions, check_alive
from zoo.live.opcua.nodes import NUMBERS, Variable, allows, parse_source_nodes, variable
from zoo.live.protocols import Arrival, Skip
from zoo.readers.tables.columns.vocabulary import match_truth_name
from zoo.readers.tables.incremental.assembly import Assembler, Sample
from zoo.readers.tables.incremental.message_clock import is_far_ahead
from zoo.readers.tables.incremental.records import BadMessageError, clean_text, number_of
from zoo.readers.tables.options import TableOptions
from zoo.utils.text import find_name, quote, quote_names

MOST_SAMPLES = 100_000
_SERVER_QUEUE = 10_000
_PUBLISHING_MILLISECONDS = 100
_READABLE = (*NUMBERS, ua.VariantType.Boolean, ua.VariantType.String, ua.VariantType.Variant)
_OVERFLOW = 0x480  # The bits of a status code which say that the server's queue ran over.
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_LAST_YEAR = 2261  # of times in nanoseconds


class _Change(NamedTuple):
    """`is_first`: the value that the node had when it was subscribed to."""

    tag: str
    data: ua.DataValue
    arrival: int
    is_first: bool


class OpcUaFeed:
    """A `Feed`. The server keeps nothing for it, so what changes in an outage is not seen."""

    def __init__(
        self,
        server: ServerOptions,
        nodes: Sequence[str],
        options: TableOptions,
        sampling: float = 1.0,
    ) -> None:
        if options.asset_column:
            raise InputError("nodes name no asset: leave out --asset_column, and watch each apart")
        self._nodes = parse_source_nodes(server.address, nodes)
        self._options, self._sampling = options, sampling
        self._link = Link(server, self._work)
        self.name = self._link.url
        self._changed = threading.Condition()
        self._queue: collections.deque[_Change] = collections.deque()
        self._names: list[str] = []
        self._latest: int | None = None

    def open(self, position: Any, signals: tuple[str, ...] | None, skip: Skip) -> None:
        self._skip = skip
        self._link.start()
        names = [name for name in self._names if find_name(self._options.ignore, name) is None]
        signals = (
            signals or self._options.signals or tuple(n for n in names if not match_truth_name(n))
        )
        if absent := [signal for signal in signals if find_name(names, signal) is None]:
            self.close()
            raise InputError(
                f"{self.name}: no node is named {quote_names(absent)}: give --node=NAME=NODEID"
            )
        self._assembler = Assembler(self._options, signals, skip, self.name, holds=True)
        self._assembler.restore(position)
        self._position = self._assembler.state()

    def poll(self, seconds: float) -> Arrival:
        with self._changed:
            self._changed.wait_for(lambda: self._queue, seconds)
            is_start = bool(self._queue) and self._queue[0].is_first
            # What came before a new subscription is older than its first values.
            table = self._assembler.take(flush=True) if is_start else None
            changes: list[_Change] = []
            while table is None and self._queue:
                changes.append(self._queue.popleft())
        for change in changes:
            self._add(change)
        table = self._assembler.take() if table is None else table
        if changes or table is not None:
            self._position = self._assembler.state()
        return Arrival(table, self._position)

    def acknowledge(self) -> None:
        """The server does not wait for it."""

    def close(self) -> None:
        self._link.keeper.stop(3)

    def _add(self, change: _Change) -> None:
        tag, data, arrival, is_first = change
        status = data.StatusCode or ua.StatusCode()
        if status.value & _OVERFLOW == _OVERFLOW:
            self._skip("dropped", f"{self.name}: the server dropped samples of {quote(tag)}")
        value = self._value(tag, data) if status.is_good() else None
        if is_first:
            self._assembler.hold(tag, value)
            return
        moment = _nanoseconds(data.SourceTimestamp)
        if moment is None and value is None:  # The source is gone, and its clock with it.
            if self._latest is None:
                self._assembler.hold(tag, None)
                return
            moment = self._latest
        moment = moment or _nanoseconds(data.ServerTimestamp) or arrival
        if is_far_ahead(moment, self._latest):
            self._skip("bad", f"{self.name}: a time of {quote(tag)} lies over a day in the future")
            return
        self._latest = max(moment, self._latest or moment)
        self._assembler.add([Sample(tag, moment, value)])

    def _value(self, tag: str, data: ua.DataValue) -> float | None:
        cell = data.Value.Value if data.Value else None
        try:
            number = number_of(cell, self._options.decimal)
        except BadMessageError:
            number = None
        if number is None and cell is not None:
            self._skip("bad", f"{self.name}: {quote(tag)} holds {quote(cell)}, which is no number")
        return number

    async def _work(self, client: Client) -> None:
        variables = await self._variables(client)
        handler = _Handler(self, {found.node.nodeid: name for name, found in variables.items()})
        subscription = await client.create_subscription(_PUBLISHING_MILLISECONDS, handler)
        waiting = dict(enumerate(variables.values(), 1))
        # A reading that is new but equal is a sample too, where the server will tell of it.
        for chosen in (ua.DataChangeFilter(ua.DataChangeTrigger.StatusValueTimestamp), None):
            items = [self._item(handle, found, chosen) for handle, found in waiting.items()]
            results = await subscription.create_monitored_items(items) if items else []
            refused = {
                handle: result
                for handle, result in zip(waiting, results, strict=True)
                if isinstance(result, ua.StatusCode)
            }
            waiting = {handle: waiting[handle] for handle in refused}
        for handle, status in refused.items():
            node = quote(waiting[handle].node.nodeid.to_string())
            raise InputError(f"{self.name} will not report on the node {node} ({status.name})")
        self._link.keeper.up()
        while not await asyncio.to_thread(self._link.keeper.stopping.wait, 1):
            await check_alive(client)
            if handler.has_ended:
                raise ConnectionError("the server ended the subscription")

    async def _variables(self, client: Client) -> dict[str, Variable]:
        variables: dict[str, Variable] = {}
        nodes: set[ua.NodeId] = set()
        for i, (given, text) in enumerate(self._nodes):
            found = await variable(client, text, self.name)
            name = self._names[i] if self._names else clean_text(given or found.name or text)
            place = f"{self.name}: the node {quote(text)}"
            if found.kind not in _READABLE:
                raise InputError(f"{place} holds a {found.kind.name}: name nodes of numbers")
            if not allows(found, ua.AccessLevel.CurrentRead):
                raise InputError(f"{place} may not be read: check ZOO_OPCUA_USERNAME")
            if found.node.nodeid in nodes:
                raise InputError(f"{place} is given twice: leave one out")
            if name in variables:
                raise InputError(f"{place} is a second {quote(name)}: give --node=NAME=NODEID")
            variables[name] = found
            nodes.add(found.node.nodeid)
        self._names = list(variables)
        return variables

    def _item(self, handle: int, found: Variable, chosen: Any) -> ua.MonitoredItemCreateRequest:
        item = ua.MonitoredItemCreateRequest()
        item.ItemToMonitor.NodeId = found.node.nodeid
        item.ItemToMonitor.AttributeId = ua.AttributeIds.Value
        item.MonitoringMode = ua.MonitoringMode.Reporting
        asked: Any = item.RequestedParameters
        asked.ClientHandle, asked.SamplingInterval = handle, 1000 * self._sampling
        asked.QueueSize, asked.DiscardOldest = _SERVER_QUEUE, True
        if chosen:
            asked.Filter = chosen
        return item

    def receive(self, change: _Change) -> None:
        """In the link's thread. To stop reading would only make the server drop them, uncounted."""
        with self._changed:
            self._queue.append(change)
            if len(self._queue) > MOST_SAMPLES:
                tag = self._queue.popleft().tag
                self._skip("dropped", f"{self.name}: {quote(tag)} changes faster than it is judged")
            self._changed.notify()


class _Handler:
    """Of one subscription. asyncua calls its methods by name."""

    def __init__(self, feed: OpcUaFeed, names: dict[ua.NodeId, str]) -> None:
        self._feed, self._names, self.has_ended = feed, names, False
        self._heard: set[str] = set()

    def datachange_notification(self, node: Any, _: Any, data: Any) -> None:
        tag, value = self._names[node.nodeid], data.monitored_item.Value
        self._feed.receive(_Change(tag, value, time.time_ns(), tag not in self._heard))
        self._heard.add(tag)

    def status_change_notification(self, _: Any) -> None:
        self.has_ended = True


def _nanoseconds(moment: datetime.datetime | None) -> int | None:
    """None for 1601 and 9999, which is how servers write that there is no time."""
    if moment is None or not 1970 < moment.year < _LAST_YEAR:
        return None
    return (
        (moment.replace(tzinfo=datetime.UTC) - _EPOCH) // datetime.timedelta(microseconds=1) * 1000
    )
