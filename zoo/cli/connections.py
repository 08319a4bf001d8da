"""The flags for MQTT and OPC UA, and the feed and the publishers that they describe.

Both protocols need optional packages, so their modules are imported only after `import_extra` has
checked for those.
"""

from typing import TYPE_CHECKING

from absl import flags

from zoo.cli import common_flags, inputs
from zoo.live.addresses import Address, import_extra, is_address, is_same_server, parse_address
from zoo.live.protocols import Feed, Publisher
from zoo.readers.tables.incremental import SETTLING_SECONDS

if TYPE_CHECKING:
    from zoo.live.mqtt.link import BrokerOptions
    from zoo.live.opcua.link import ServerOptions

_OPCUA = "opc.tcp"

# The order of these flags is that of the fields of `BrokerOptions` and `ServerOptions`.
_TLS_FLAGS = {
    "ca_file": "For mqtts://, the certificate authorities to trust instead of the system's.",
    "client_certificate": "For mqtts://, the certificate to present to the broker.",
    "client_key": "The private key of --client_certificate, unless it is in the same file.",
}
_OPCUA_SECURITY_FLAGS = {
    "opcua_policy": "OPC UA security: Basic256Sha256 (default), Aes128Sha256RsaOaep or "
    "Aes256Sha256RsaPss.",
    "opcua_certificate": "The certificate to present to the OPC UA server.",
    "opcua_key": "The private key of --opcua_certificate.",
    "server_certificate": "The certificate that the OPC UA server must present.",
}


def define(values: flags.FlagValues) -> None:
    """Defines the flags for brokers and servers."""
    common_flags.define_repeated(
        values,
        publish="Also send the results to mqtt://HOST/TOPIC or opc.tcp://HOST:PORT.",
        node="An OPC UA node to read as a signal, as NODEID or NAME=NODEID.",
        write_node="Write a column of scores.csv, alarm or silence to OPC UA, as COLUMN=NODEID.",
    )
    for name, default, text in (
        ("settle", SETTLING_SECONDS, "Seconds to wait for more MQTT topics before scoring starts."),
        ("connect_timeout", 10, "Seconds to keep trying to reach a broker or server at the start."),
        ("sampling", 1, "The OPC UA sampling interval in seconds. 0 is the server's fastest."),
    ):
        flags.DEFINE_float(name, default, text, 0, 86_400, flag_values=values)
    common_flags.define_strings(values, **_TLS_FLAGS, **_OPCUA_SECURITY_FLAGS)


def make_feed(values: flags.FlagValues, source: str, client_id: str | None) -> Feed:
    """Returns the feed for the address `source`.

    With a `client_id`, an MQTT broker keeps the messages that arrive between runs.
    """
    address, options = parse_address(source), inputs.make_table_options(values)
    if address.scheme == _OPCUA:
        server = _make_server_options(values, address)
        from zoo.live.sources.opcua import OpcUaFeed

        return OpcUaFeed(server, values.node, options, values.sampling)
    broker = _make_broker_options(values, address)
    from zoo.live.sources.mqtt import MqttFeed

    published = [topic for topic in map(parse_address, values.publish) if topic.scheme != _OPCUA]
    return MqttFeed(broker, options, client_id, values.settle, published)


def make_publishers(values: flags.FlagValues, source: common_flags.Source) -> list[Publisher]:
    """Returns the publishers that --publish and --write_node ask for, not yet opened.

    Raises:
      flags.Error: The flags conflict, or one would be used by neither `source` nor a publisher.
    """
    origin = parse_address(source) if isinstance(source, str) and is_address(source) else None
    targets = [parse_address(text) for text in dict.fromkeys(values.publish)]
    opcua_origin = origin if origin and origin.scheme == _OPCUA else None
    opcua_targets = sum(target.scheme == _OPCUA for target in targets)
    if values.write_node and not opcua_targets:
        if not opcua_origin:
            raise flags.Error("--write_node needs --publish=opc.tcp://HOST:PORT")
        targets.append(opcua_origin._replace(path=opcua_origin.path.partition("?")[0]))
    if opcua_targets > 1:
        raise flags.Error("--write_node does not say which server: --publish to only one")
    if values.node and not opcua_origin:
        raise flags.Error("--node is for a source that begins with opc.tcp://")
    schemes = {address.scheme for address in (origin, *targets) if address}
    for scheme, names in (("mqtts", _TLS_FLAGS), (_OPCUA, _OPCUA_SECURITY_FLAGS)):
        for name in names:
            if values[name].value and scheme not in schemes:
                raise flags.Error(f"--{name} is for an address that begins with {scheme}://")
    return [_make_publisher(values, origin, target) for target in targets]


def _make_publisher(values: flags.FlagValues, origin: Address | None, target: Address) -> Publisher:
    # Results must not overwrite what is being watched on the same server.
    watched = origin if origin and is_same_server(origin, target) else None
    if target.scheme == _OPCUA:
        server = _make_server_options(values, target)
        from zoo.live.opcua.nodes import parse_source_nodes
        from zoo.live.sinks.opcua import OpcUaPublisher

        source_nodes = parse_source_nodes(watched, values.node) if watched else []
        return OpcUaPublisher(server, values.write_node, source_nodes)
    if watched and watched.path == target.path:
        raise flags.Error(f"--publish={target.text} is the topic that is watched: give another")
    broker = _make_broker_options(values, target)
    from zoo.live.sinks.mqtt import MqttPublisher

    return MqttPublisher(broker)


def _make_broker_options(values: flags.FlagValues, address: Address) -> "BrokerOptions":
    import_extra("paho.mqtt.client", "mqtt")
    from zoo.live.mqtt.link import BrokerOptions

    tls = [getattr(values, name) for name in _TLS_FLAGS]
    return BrokerOptions(address, values.connect_timeout, *tls)


def _make_server_options(values: flags.FlagValues, address: Address) -> "ServerOptions":
    import_extra("asyncua", "opcua")
    from zoo.live.opcua.link import ServerOptions

    security = [getattr(values, name) for name in _OPCUA_SECURITY_FLAGS]
    return ServerOptions(address, values.connect_timeout, *security)
