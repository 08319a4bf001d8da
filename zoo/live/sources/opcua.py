"""Subscribes to nodes of an OPC UA server."""

import asyncio
import collections
import datetime
import time
from collections.abc import Sequence
from typing import Any

import pandas as pd
from asyncua import Client, Node, ua
from asyncua.common.subscription import DataChangeNotif

from zoo.errors import InputError
from zoo.live.opcua.link import OpcUaLink, ServerOptions, check_alive
from zoo.live.opcua.nodes import look_up_variable, parse_source_nodes
from zoo.live.opcua.variants import NUMERIC_TYPES
from zoo.live.protocols import Feed, PollResult
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental import Change, ChangeParser, ParseContext, Skip, clean_text
from zoo.utils.files import JsonDict
from zoo.utils.text import find_name, quote, quote_names

_MAX_QUEUED_CHANGES = 100_000
_SERVER_QUEUE_SIZE = 10_000
_PUBLISHING_MILLISECONDS = 100
_READABLE = (*NUMERIC_TYPES, ua.VariantType.Boolean, ua.VariantType.String, ua.VariantType.Variant)
_OVERFLOW_BITS = 0x480  # In a status code, these say that the server's queue ran over.
_MAX_YEAR = 2261  # Later times do not fit in 64 bits of nanoseconds.


class OpcUaFeed(OpcUaLink, Feed):
    """A `Feed` of changing nodes. The server keeps nothing for it, so an outage loses changes."""

    def __init__(
        self,
        server: ServerOptions,
        nodes: Sequence[str],
        options: TableOptions,
        sampling: float = 1.0,
    ) -> None:
        """Makes a feed, without connecting.

        Args:
          server: Its address may list further nodes.
          nodes: Each as `[NAME=]NODEID`. Without a name, a signal takes the node's browse name.
          options: Which nodes are signals, and which of their values count as missing.
          sampling: Seconds between the server's samples of a node; 0 is its fastest rate.

        Raises:
          InputError: A node id, an option or the security settings are invalid.
        """
        if options.asset_column:
            raise InputError("nodes name no asset: leave out --asset_column, and watch each apart")
        self._nodes = parse_source_nodes(server.address, nodes)
        super().__init__(server)
        self._options, self._sampling = options, sampling
        self._queue = collections.deque[Change]()
        self._tags: dict[ua.NodeId, str] = {}

    def open(self, position: JsonDict | None, signals: tuple[str, ...] | None, skip: Skip) -> None:
        """Connects, subscribes, and checks that every signal has a node. See `Feed.open`."""
        self._context = context = ParseContext(self.name, self._options, signals, skip)
        self.start()
        tags = [tag for tag in self._tags.values() if find_name(self._options.ignore, tag) is None]
        signals = context.given_signals or tuple(filter(context.may_be_signal, tags))
        if missing := [signal for signal in signals if find_name(tags, signal) is None]:
            self.close()
            raise InputError(
                f"{self.name}: no node is named {quote_names(missing)}: give --node=NAME=NODEID"
            )
        self._parser = ChangeParser(ParseContext(self.name, self._options, signals, skip), position)
        self._position = self._parser.to_json()

    def poll(self, seconds: float) -> PollResult:
        """Returns the rows that the changes so far complete. See `Feed.poll`."""
        with self.condition:
            self.condition.wait_for(lambda: self._queue, seconds)
            changes = list(self._queue)
            self._queue.clear()
        table = self._parser.parse(changes)
        if changes or table is not None:
            self._position = self._parser.to_json()
        return PollResult(table, self._position)

    def close(self) -> None:
        """Ends the session."""
        self.stop()

    # The methods below run in the connection's thread.

    async def run_session(self, client: Client) -> None:
        """Subscribes to the nodes, and checks every second that the server is alive."""
        self._tags = await self._look_up_tags(client)
        self._reported_tags, self._has_subscription_ended = set[str](), False
        subscription = await client.create_subscription(_PUBLISHING_MILLISECONDS, self)
        pending = list(enumerate(self._tags, 1))
        # A new reading that equals the last is a sample too, if the server can report it.
        for trigger in (ua.DataChangeFilter(ua.DataChangeTrigger.StatusValueTimestamp), None):
            requests = [self._make_request(handle, node_id, trigger) for handle, node_id in pending]
            results = await subscription.create_monitored_items(requests) if requests else []
            pairs = zip(pending, results, strict=True)
            refusals = {item: result for item, result in pairs if isinstance(result, ua.StatusCode)}
            pending = list(refusals)
        for (_, node_id), status in refusals.items():
            node = quote(node_id.to_string())
            raise InputError(f"{self.name} will not report on the node {node} ({status.name})")
        self.mark_connected()
        while not await asyncio.to_thread(self.stopping.wait, 1):
            await check_alive(client)
            if self._has_subscription_ended:
                raise ConnectionError("the server ended the subscription")

    def datachange_notification(self, node: Node, _: object, data: DataChangeNotif) -> None:
        """Queues a change. asyncua calls this method by its name."""
        tag, value = self._tags[node.nodeid], data.monitored_item.Value
        status = value.StatusCode or ua.StatusCode()
        if status.value & _OVERFLOW_BITS == _OVERFLOW_BITS:
            self._context.report("dropped", f"the server dropped samples of {quote(tag)}")
        cell = value.Value.Value if value.Value and status.is_good() else None
        source_time = _to_nanoseconds(value.SourceTimestamp)
        receipt_time = _to_nanoseconds(value.ServerTimestamp) or time.time_ns()
        change = Change(tag, cell, source_time, receipt_time, tag not in self._reported_tags)
        self._reported_tags.add(tag)
        with self.condition:
            self._queue.append(change)
            # To stop reading would only make the server drop samples, without a count.
            if len(self._queue) > _MAX_QUEUED_CHANGES:
                oldest = quote(self._queue.popleft().tag)
                self._context.report("dropped", f"{oldest} changes faster than it is judged")
            self.condition.notify()

    def status_change_notification(self, _: object) -> None:
        """Notes that the server ended the subscription. asyncua calls this method by its name."""
        self._has_subscription_ended = True

    async def _look_up_tags(self, client: Client) -> dict[ua.NodeId, str]:
        """Returns each node's tag. A tag keeps the name that it had in the first session."""
        tags: dict[ua.NodeId, str] = {}
        names, earlier = set[str](), list(self._tags.values())
        for i, (given, text) in enumerate(self._nodes):
            variable = await look_up_variable(client, text, self.name)
            name = earlier[i] if earlier else clean_text(given or variable.browse_name or text)
            place = f"{self.name}: the node {quote(text)}"
            if variable.data_type not in _READABLE:
                raise InputError(
                    f"{place} holds a {variable.data_type.name}: name nodes of numbers"
                )
            if not variable.allows(ua.AccessLevel.CurrentRead):
                raise InputError(f"{place} may not be read: check ZOO_OPCUA_USERNAME")
            if variable.node_id in tags:
                raise InputError(f"{place} is given twice: leave one out")
            if name in names:
                raise InputError(f"{place} is a second {quote(name)}: give --node=NAME=NODEID")
            tags[variable.node_id] = name
            names.add(name)
        return tags

    def _make_request(
        self, handle: int, node_id: ua.NodeId, trigger: ua.DataChangeFilter | None
    ) -> ua.MonitoredItemCreateRequest:
        request = ua.MonitoredItemCreateRequest()
        request.ItemToMonitor.NodeId = node_id
        request.ItemToMonitor.AttributeId = ua.AttributeIds.Value
        request.MonitoringMode = ua.MonitoringMode.Reporting
        parameters: Any = request.RequestedParameters  # asyncua's annotations refuse plain numbers.
        parameters.ClientHandle, parameters.SamplingInterval = handle, 1000 * self._sampling
        parameters.QueueSize, parameters.DiscardOldest = _SERVER_QUEUE_SIZE, True
        if trigger:
            parameters.Filter = trigger
        return request


def _to_nanoseconds(timestamp: datetime.datetime | None) -> int | None:
    # Servers write the year 1601 or 9999 where there is no time.
    if timestamp is None or not 1970 < timestamp.year < _MAX_YEAR:
        return None
    return pd.Timestamp(timestamp.replace(tzinfo=None)).value
