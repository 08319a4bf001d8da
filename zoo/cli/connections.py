"""The flags for MQTT and OPC UA, and the feed and publishers that they describe."""

from typing import Any

from absl import flags

from zoo.live.addresses import Address, import_extra, is_address, is_same_server, parse_address
from zoo.live.protocols import Feed, Publisher
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental import SETTLING_SECONDS

__all__ = ["define", "feed_for", "is_address", "publishers_for"]

_TLS_FLAGS = ("ca_file", "client_certificate", "client_key")
_SECURITY_FLAGS = ("opcua_policy", "opcua_certificate", "opcua_key", "server_certificate")


def define(values: flags.FlagValues) -> None:
    def text(name: str, purpose: str) -> None:
        flags.DEFINE_string(name, None, purpose, flag_values=values)

    def texts(name: str, purpose: str) -> None:
        flags.DEFINE_multi_string(name, [], purpose + " Repeats.", flag_values=values)

    def seconds(name: str, default: float, purpose: str) -> None:
        flags.DEFINE_float(name, default, purpose, 0, 86_400, flag_values=values)

    texts("publish", "Send verdicts to mqtt://HOST/TOPIC or opc.tcp://HOST:PORT.")
    texts("node", "An OPC UA node to read, as [NAME=]NODEID.")
    texts("write_node", "COLUMN=NODEID: where to write a column of scores.csv, alarm or silence.")
    seconds("settle", SETTLING_SECONDS, "Seconds to wait for more topics before signals are fixed.")
    seconds("connect_timeout", 10, "Seconds to keep trying a broker or server at the start.")
    seconds("sampling", 1, "Seconds between an OPC UA server's looks at a node; 0 is its fastest.")
    text("ca_file", "For mqtts://, the authorities to trust instead of the system's.")
    text("client_certificate", "For mqtts://, a certificate to present.")
    text("client_key", "Its private key, unless it is in the same file.")
    text("opcua_policy", "Basic256Sha256 (default), Aes128Sha256RsaOaep or Aes256Sha256RsaPss.")
    text("opcua_certificate", "The certificate to present to an OPC UA server.")
    text("opcua_key", "Its private key.")
    text("server_certificate", "The certificate that the OPC UA server must have.")


def feed_for(
    values: flags.FlagValues, source: str, options: TableOptions, session: str | None
) -> Feed:
    """`session` names this watch to a broker, so that it keeps messages between runs."""
    address = parse_address(source)
    if address.scheme == "opc.tcp":
        server = _server(values, address)
        from zoo.live.sources.opcua import OpcUaFeed

        return OpcUaFeed(server, values.node, options, values.sampling)
    broker = _broker(values, address)
    from zoo.live.sources.mqtt import MqttFeed

    return MqttFeed(broker, options, session, values.settle, _own_topics(values))


def publishers_for(values: flags.FlagValues, source: Any) -> list[Publisher]:
    """Also refuses the flags that neither `source` nor a publisher would use."""
    origin = parse_address(source) if is_address(source) else None
    targets = [parse_address(text) for text in dict.fromkeys(values.publish)]
    if values.write_node and not any(target.scheme == "opc.tcp" for target in targets):
        if origin is None or origin.scheme != "opc.tcp":
            raise flags.Error("--write_node needs --publish=opc.tcp://HOST:PORT")
        targets.append(origin._replace(path=origin.path.partition("?")[0]))
    if sum(target.scheme == "opc.tcp" for target in targets) > 1:
        raise flags.Error("--write_node does not say which server: --publish to only one")
    _check_flags_are_used(values, origin, targets)
    return [_publisher(values, origin, target) for target in targets]


def _publisher(values: flags.FlagValues, origin: Address | None, target: Address) -> Publisher:
    is_source = origin is not None and is_same_server(origin, target)
    if target.scheme == "opc.tcp":
        server = _server(values, target)
        from zoo.live.opcua.nodes import parse_source_nodes
        from zoo.live.sinks.opcua import OpcUaPublisher

        read = parse_source_nodes(origin, values.node) if origin and is_source else []
        return OpcUaPublisher(server, values.write_node, read)
    if origin and is_source and origin.path == target.path:
        raise flags.Error(f"--publish={target.text} is the topic that is watched: give another")
    broker = _broker(values, target)
    from zoo.live.sinks.mqtt import MqttPublisher

    return MqttPublisher(broker)


def _check_flags_are_used(
    values: flags.FlagValues, origin: Address | None, targets: list[Address]
) -> None:
    schemes = {address.scheme for address in (origin, *targets) if address}
    if values.node and (origin is None or origin.scheme != "opc.tcp"):
        raise flags.Error("--node is for a source that begins with opc.tcp://")
    for scheme, names in (("mqtts", _TLS_FLAGS), ("opc.tcp", _SECURITY_FLAGS)):
        for name in names:
            if values[name].value and scheme not in schemes:
                raise flags.Error(f"--{name} is for an address that begins with {scheme}://")


def _own_topics(values: flags.FlagValues) -> list[Address]:
    addresses = map(parse_address, values.publish)
    return [address for address in addresses if address.scheme != "opc.tcp"]


def _broker(values: flags.FlagValues, address: Address) -> Any:
    import_extra("paho.mqtt.client", "mqtt")
    from zoo.live.mqtt.link import BrokerOptions

    return BrokerOptions(
        address, values.connect_timeout, *(values[name].value for name in _TLS_FLAGS)
    )


def _server(values: flags.FlagValues, address: Address) -> Any:
    import_extra("asyncua", "opcua")
    from zoo.live.opcua.link import ServerOptions

    return ServerOptions(
        address, values.connect_timeout, *(values[n].value for n in _SECURITY_FLAGS)
    )
