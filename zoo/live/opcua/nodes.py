"""Parses the node ids that the user gives, and looks them up on the server."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote

from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from zoo.errors import InputError
from zoo.live.addresses import Address
from zoo.utils.text import quote, quote_names

# They are tried in this order, so that a signal may be called `s` and an identifier may hold `=`.
_NAMED_NODE_PATTERNS = (
    r"()((?:ns=\d+|nsu=[^;]+);.*)",
    r"(.+?)=((?:ns=\d+|nsu=[^;]+);.*)",
    r"(.+?)=([isgb]=.*)",
    r"()([isgb]=.*)",
)


class NamedNode(NamedTuple):
    """A parsed `[NAME=]NODEID`.

    Attributes:
      name: A signal or a column; empty if none was given.
      node: The node id, as text.
    """

    name: str
    node: str


class Variable(NamedTuple):
    """What the server says of a node that holds one value.

    Attributes:
      node_id: Its id, with the namespace's index in this session.
      browse_name: Its name on the server.
      data_type: Its type; `Variant` if the server leaves that open.
      access: The bit mask of this user's access level.
    """

    node_id: ua.NodeId
    browse_name: str
    data_type: ua.VariantType
    access: int

    def allows(self, level: ua.AccessLevel) -> bool:
        """Returns whether this user has one kind of access, such as `CurrentRead`."""
        return bool(self.access >> level & 1)


def parse_named_node(text: str, flag: str) -> NamedNode:
    """Parses `[NAME=]NODEID`, or raises an InputError that names `flag`."""
    match = next(filter(None, (re.fullmatch(p, text) for p in _NAMED_NODE_PATTERNS)), None)
    try:
        ua.NodeId.from_string(match[2] if match else "")
    except ua.UaError:
        match = None
    if match is None:
        raise InputError(f"--{flag}={text} names no node: write it like flow=ns=2;s=Pump.Flow")
    return NamedNode(match[1].strip(), match[2])


def parse_source_nodes(address: Address, texts: Sequence[str]) -> list[NamedNode]:
    """Returns the nodes to read.

    Args:
      address: It may list nodes in its query, as `?node=...&node=...`.
      texts: The values of --node.

    Raises:
      InputError: No node is given, or one is invalid.
    """
    parts = list(filter(None, address.path.partition("?")[2].split("&")))
    if not all(part.startswith("node=") for part in parts):
        raise InputError(f"{address.server}: after the ? write only node=[NAME=]NODEID&node=...")
    texts = [*(unquote(part.removeprefix("node=")) for part in parts), *texts]
    if not texts:
        raise InputError(f"{address.server}: say what to read, with --node=[NAME=]NODEID for each")
    return [parse_named_node(text, "node") for text in dict.fromkeys(texts)]


async def resolve_node_id(client: Client, text: str) -> ua.NodeId:
    """Returns a node id with its namespace's URI replaced by the index, which a restart may change.

    Raises:
      InputError: The server has no such namespace.
    """
    given = ua.NodeId.from_string(text)
    if uri := getattr(given, "NamespaceUri", None):
        known = await client.get_namespace_array()
        if uri not in known:
            raise InputError(f"{text}: the server has no such namespace, only {quote_names(known)}")
        return ua.NodeId(given.Identifier, ua.Int16(known.index(uri)))
    return ua.NodeId(given.Identifier, given.NamespaceIndex)


async def look_up_variable(client: Client, text: str, url: str) -> Variable:
    """Reads the attributes of a node.

    Args:
      client: A connected client.
      text: The node id.
      url: What to call the server in messages.

    Raises:
      InputError: The node does not exist, or does not hold a single value.
    """
    node, ids = client.get_node(await resolve_node_id(client, text)), ua.AttributeIds
    wanted = [ids.NodeClass, ids.BrowseName, ids.DataType, ids.ValueRank, ids.UserAccessLevel]
    answers = await node.read_attributes(wanted)
    if (status := answers[0].StatusCode) and not status.is_good():
        raise InputError(
            f"{url} does not show the node {quote(text)} ({status.name}): check its id"
        )
    values: list[Any] = [answer.Value and answer.Value.Value for answer in answers]
    node_class, name, type_id, rank, access = values
    if node_class != ua.NodeClass.Variable:
        children = [child.nodeid.to_string() for child in await node.get_variables()]
        examples = f", such as {quote_names(children, 4)}" if children else ""
        raise InputError(f"{url}: the node {quote(text)} holds no value: name variables{examples}")
    if rank is not None and rank >= 0:
        raise InputError(f"{url}: the node {quote(text)} holds an array: name single values")
    is_typed = type_id is not None and not type_id.is_null()
    data_type = await data_type_to_variant_type(client.get_node(type_id)) if is_typed else None
    return Variable(node.nodeid, name.Name, data_type or ua.VariantType.Variant, access or 0)
