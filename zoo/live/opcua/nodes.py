"""Nodes as the user names them, and what the server says they are."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote

from asyncua import Client, Node, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from zoo.errors import InputError
from zoo.live.addresses import Address
from zoo.utils.text import quote, quote_names

# In this order, so that a signal may be called `s`, and an identifier may hold `=`.
_SPELLINGS = (
    r"()((?:ns=\d+|nsu=[^;]+);.*)",
    r"(.+?)=((?:ns=\d+|nsu=[^;]+);.*)",
    r"(.+?)=([isgb]=.*)",
    r"()([isgb]=.*)",
)
INTEGERS = {
    ua.VariantType.SByte: (-(2**7), 2**7),
    ua.VariantType.Byte: (0, 2**8),
    ua.VariantType.Int16: (-(2**15), 2**15),
    ua.VariantType.UInt16: (0, 2**16),
    ua.VariantType.Int32: (-(2**31), 2**31),
    ua.VariantType.UInt32: (0, 2**32),
    ua.VariantType.Int64: (-(2**63), 2**63),
    ua.VariantType.UInt64: (0, 2**64),
}
NUMBERS = (ua.VariantType.Double, ua.VariantType.Float, *INTEGERS)


class Named(NamedTuple):
    """`name` is empty where none was given."""

    name: str
    node: str


class Variable(NamedTuple):
    """`kind` is `Variant` where the server leaves the type open."""

    node: Node
    name: str
    kind: ua.VariantType
    access: int


def parse_named(text: str, flag: str) -> Named:
    found = next(filter(None, (re.fullmatch(spelling, text) for spelling in _SPELLINGS)), None)
    try:
        ua.NodeId.from_string(found[2] if found else "")
    except ua.UaError:
        found = None
    if found is None:
        raise InputError(f"--{flag}={text} names no node: write it like flow=ns=2;s=Pump.Flow")
    return Named(found[1].strip(), found[2])


def parse_source_nodes(address: Address, texts: Sequence[str]) -> list[Named]:
    """Those in the address, as `?node=...&node=...`, and those of --node."""
    parts = list(filter(None, address.path.partition("?")[2].split("&")))
    if not all(part.startswith("node=") for part in parts):
        raise InputError(f"{address.server}: after the ? write only node=[NAME=]NODEID&node=...")
    texts = [*(unquote(part.removeprefix("node=")) for part in parts), *texts]
    if not texts:
        raise InputError(f"{address.server}: say what to read, with --node=[NAME=]NODEID for each")
    return [parse_named(text, "node") for text in dict.fromkeys(texts)]


async def resolve(client: Client, text: str) -> ua.NodeId:
    """A namespace's index may change when the server restarts; its URI does not."""
    given = ua.NodeId.from_string(text)
    if uri := getattr(given, "NamespaceUri", None):
        known = await client.get_namespace_array()
        if uri not in known:
            raise InputError(f"{text}: the server has no such namespace, only {quote_names(known)}")
        return ua.NodeId(given.Identifier, ua.Int16(known.index(uri)))
    return ua.NodeId(given.Identifier, given.NamespaceIndex)


async def variable(client: Client, text: str, url: str) -> Variable:
    """Raises InputError unless the node holds a single value."""
    node, ids = client.get_node(await resolve(client, text)), ua.AttributeIds
    asked = [ids.NodeClass, ids.BrowseName, ids.DataType, ids.ValueRank, ids.UserAccessLevel]
    answers = await node.read_attributes(asked)
    if answers[0].StatusCode and not answers[0].StatusCode.is_good():
        status = answers[0].StatusCode.name
        raise InputError(f"{url} does not show the node {quote(text)} ({status}): check its id")
    cells: list[Any] = [answer.Value and answer.Value.Value for answer in answers]
    role, name, data_type, rank, access = cells
    if role != ua.NodeClass.Variable:
        inside = [child.nodeid.to_string() for child in await node.get_variables()]
        such = f", such as {quote_names(inside, 4)}" if inside else ""
        raise InputError(f"{url}: the node {quote(text)} holds no value: name variables{such}")
    if rank is not None and rank >= 0:
        raise InputError(f"{url}: the node {quote(text)} holds an array: name single values")
    is_typed = data_type is not None and not data_type.is_null()
    kind = await data_type_to_variant_type(client.get_node(data_type)) if is_typed else None
    return Variable(node, name.Name, kind or ua.VariantType.Variant, access or 0)


def allows(found: Variable, level: ua.AccessLevel) -> bool:
    return bool(found.access >> level & 1)
