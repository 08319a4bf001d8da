import contextlib

import numpy as np
import pandas as pd
import pytest
from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole

import zoo
from tests.servers import (
    START,
    FeedReader,
    OpcUaServer,
    SkipLog,
    capture_stderr,
    find_free_port,
    wait_until,
    write_certificate,
)
from zoo.live.addresses import parse_address
from zoo.live.opcua.link import ServerOptions
from zoo.live.opcua.nodes import NamedNode, parse_named_node, parse_source_nodes
from zoo.live.opcua.variants import to_variant
from zoo.live.sinks import opcua as publisher
from zoo.live.sources import opcua as feed
from zoo.readers.tables import TableOptions

SECRET = "hunter2-secret"
TYPES, CODES = ua.VariantType, ua.StatusCodes
VARIABLES = {
    "flow": (0.0, TYPES.Double),
    "heat": (0.0, TYPES.Double),
    "setpoint": (7, TYPES.Int16),
    "text": ("", TYPES.String),
    "when": (START, TYPES.DateTime),
    "out_text": ("", TYPES.String),
    "out_cause": ("", TYPES.String),
    "out_code": (9, TYPES.Int16),
    "out_low": (-1.0, TYPES.Float),
    "out_high": (9, TYPES.Byte),
    "out_score": (-1.0, TYPES.Double),
    "out_alarm": (False, TYPES.Boolean),
    "out_silence": (True, TYPES.Boolean),
}
COLUMNS = ["time", "score", "decision", "root_cause", "flow.low", "flow.high"]


class Users:
    """Admits anonymous users too, so that one server serves all tests."""

    def get_user(self, iserver, username=None, password=None, certificate=None):
        return (
            User(UserRole.User) if (username, password) in [(None, None), ("ann", SECRET)] else None
        )


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "client"):
        write_certificate(folder, name)
    write_certificate(folder, "old", days=(-9, -1))
    return folder


@pytest.fixture(scope="module")
def server(keys):
    async def prepare(server):
        await server.load_certificate(keys / "server.pem")
        await server.load_private_key(keys / "server.key", format="pem")
        server.iserver.set_user_manager(Users())
        kinds = ua.SecurityPolicyType
        server.set_security_policy([kinds.NoSecurity, kinds.Basic256Sha256_SignAndEncrypt])

    server = OpcUaServer(VARIABLES, prepare)
    yield server
    server.stop()


@pytest.fixture
def stack(server):
    for name, (value, kind) in VARIABLES.items():
        server.run(server.nodes[name].write_value(value, kind))
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def read(server, stack):
    def read(*nodes, position=None, signals=None, label_column=None, **settings):
        target = ServerOptions(parse_address(server.url), 30, **settings)
        nodes = [node if "=" in node else f"ns=2;s={node}" for node in nodes]
        source = feed.OpcUaFeed(target, nodes, TableOptions(label_column=label_column))
        stack.callback(source.close)
        reader = FeedReader(source, position, signals)
        # The values at the subscription come first.
        wait_until(lambda: len(source._queue) >= len(nodes))
        return reader.poll()

    return read


@pytest.fixture
def write(server, stack):
    def write(nodes, columns=COLUMNS, read=()):
        assignments = [f"{column}=ns=2;s={name}" for column, name in nodes]
        sender = publisher.OpcUaPublisher(
            ServerOptions(parse_address(server.url), 30), assignments, read
        )
        sender.open(skipped := SkipLog())
        stack.callback(sender.close)
        sender.check_columns(columns)
        return sender, skipped

    return write


def make_scores(decision, low, high, cause="", score=0.5):
    return pd.DataFrame([[pd.Timestamp(START), score, decision, cause, low, high]], columns=COLUMNS)


def test_rows_have_source_times_and_a_static_node_holds(server, read):
    reader = read("flow", "T=nsu=urn:plant;s=heat", "setpoint")
    for i in range(300):  # Faster than the server publishes, and with equal values in a row.
        server.set(i, flow=float(i), heat=float(i // 2))
    assert reader.read_rows(300).tolist() == [[i, i // 2, 7] for i in range(300)]
    assert reader.tables[0].names == ("flow", "T", "setpoint")
    assert reader.tables[0].times[0] == START
    assert not reader.skipped


def test_a_node_named_as_the_label_column_is_no_signal(server, read):
    reader = read("flow", "heat", label_column="heat")
    server.set(0, flow=2.0, heat=1.0)
    assert reader.read_rows(1).tolist() == [[2]]
    assert reader.tables[0].names == ("flow",)


def test_bad_and_uncertain_are_missing_until_the_next_good_value(server, read):
    reader = read("flow", "heat")
    codes = [
        CODES.Good,
        CODES.BadSensorFailure,
        None,
        CODES.UncertainLastUsableValue,
        CODES.GoodClamped,
    ]
    for i, code in enumerate(codes):
        server.set(i, flow=float(i))
        if code is not None:
            server.set(i, code, heat=5.0)
    np.testing.assert_array_equal(reader.read_rows(5).T, [range(5), [5, np.nan, np.nan, np.nan, 5]])


def test_text_and_times_far_ahead_are_bad(server, read):
    reader = read("flow", "text")
    reader.skipped.clear()
    server.set(0, flow=1.0, text="2.5")
    server.set(200 * 365 * 86_400, flow=9.0)
    server.set(1, flow=2.0, text="open")
    np.testing.assert_array_equal(reader.read_rows(2), [[1, 2.5], [2, np.nan]])
    assert reader.skipped.kinds() == ["bad", "bad"]


def test_a_new_run_repeats_no_row_and_sees_what_changed_meanwhile(server, read):
    first = read("flow", "heat")
    server.set(0, flow=1.0, heat=1.0)
    first.read_rows(1)
    first.feed.close()
    server.set(1, heat=2.0)
    second = read("heat", "flow", position=first.position, signals=("flow", "heat"))
    server.set(2, flow=3.0)
    assert (second.read_rows(1).tolist(), second.skipped) == ([[3, 2]], [])


def test_the_queue_is_bounded(server, read, monkeypatch):
    monkeypatch.setattr(feed, "_MAX_QUEUED_CHANGES", 5)
    reader = read("flow")
    for i in range(20):
        server.set(i, flow=float(i))
    wait_until(lambda: len(reader.skipped) == 15)
    assert reader.read_rows(5).ravel().tolist() == list(range(15, 20))


def test_feed_and_publisher_survive_a_restart_of_the_server(server, read, write, capsys):
    stderr = capture_stderr(capsys)
    reader, (sender, _) = read("flow"), write([("decision", "out_text")])
    server.set(0, flow=1.0)
    sender.send_rows(make_scores("anomalous", 0, 1))
    reader.read_rows(1)
    wait_until(lambda: server.get("out_text") == "anomalous")
    server.stop()
    server.set(0, out_text="")
    server.start()
    wait_until(lambda: stderr().count("connected again") == 2)
    server.set(1, flow=2.0)
    assert reader.read_rows(2).tolist() == [[1], [2]]
    assert wait_until(lambda: server.get("out_text")) == "anomalous"


@pytest.mark.parametrize(
    ("nodes", "signals", "remedy"),
    [
        (["none"], None, "BadNodeIdUnknown"),
        (["i=85"], None, "such as 'ns=2;s=flow'"),
        (["i=2255"], None, "array"),
        (["when"], None, "DateTime"),
        (["nsu=urn:other;s=flow"], None, "no such namespace"),
        (["flow", "x=nsu=urn:plant;s=flow"], None, "twice"),
        (["flow", "flow=ns=2;s=heat"], None, "a second 'flow'"),
        (["flow"], ("flow", "heat"), "no node is named 'heat'"),
    ],
)
def test_nodes_that_cannot_be_read_are_refused(read, nodes, signals, remedy):
    with pytest.raises(zoo.InputError, match=remedy):
        read(*nodes, signals=signals)


def test_each_node_is_written_in_its_own_type_and_no_other_node_is(server, write):
    nodes = {"out_text": "decision", "out_code": "decision", "out_cause": "root_cause"}
    nodes |= {"out_low": "flow.low", "out_high": "flow.high"}
    nodes |= {"out_alarm": "alarm", "out_silence": "silence"}
    sender, skipped = write([(column, name) for name, column in nodes.items()])
    expected = {name: value for name, (value, _) in VARIABLES.items()}
    sender.send_active_alarms([], False)
    sender.send_rows(make_scores("learning", np.nan, np.inf, None, np.nan))
    wait_until(lambda: server.get("out_code") == -2)
    assert (server.get("out_low"), server.get("out_high")) == (-1, 9)
    sender.send_rows(make_scores("anomalous", 1.5, 20.2, "flow"))
    sender.send_event({"kind": "fault", "state": "on", "asset": None})
    sender.close()
    expected |= dict(zip(nodes, ["anomalous", 1, "flow", 1.5, 21, True, False], strict=True))
    assert ({name: server.get(name) for name in VARIABLES}, skipped) == (expected, [])


def test_a_fleets_nodes_each_follow_one_asset(server, write):
    nodes = [("score@b@1", "out_score"), ("alarm@b@1", "out_alarm"), ("alarm", "out_text")]
    sender, _ = write(nodes, ["asset", *COLUMNS])
    sender.send_active_alarms(["a", "b@1"], False)
    sender.send_rows(pd.DataFrame({"asset": ["b@1", "a"], "score": [1.0, 2.0]}))
    sender.send_rows(pd.DataFrame({"asset": ["a"], "score": [3.0]}))
    sender.send_event({"kind": "fault", "state": "off", "asset": "b@1"})
    sender.close()
    assert [server.get(name) for _, name in nodes] == [1, False, "on"]


def test_a_backlog_for_a_node_is_cut_to_the_newest(server, write, monkeypatch):
    monkeypatch.setattr(publisher, "_MAX_QUEUED_PER_NODE", 10)
    sender, skipped = write([("score", "out_score")])
    sender.send_rows(pd.DataFrame({"score": np.arange(50.0)}))
    sender.close()
    assert (server.get("out_score"), skipped.kinds()) == (49, ["dropped"] * 40)


@pytest.mark.parametrize(
    ("nodes", "keywords", "remedy"),
    [
        ([("score", "flow")], {}, "may not be written"),
        (
            [("score", "out_score")],
            {"read": [NamedNode("", "nsu=urn:plant;s=out_score")]},
            "also read",
        ),
        ([("score", "out_score"), ("flow.low", "out_score")], {}, "two columns"),
        ([("root_cause", "out_score")], {}, "give a String node"),
        ([("flow.lo", "out_score")], {}, "choose from 'flow.low'"),
        ([("score@a", "out_score")], {}, "--asset_column"),
        ([("score", "out_score")], {"columns": ["asset", "score"]}, "score@ASSET"),
        ([], {}, "COLUMN=NODEID"),
    ],
)
def test_writes_that_cannot_be_right_are_refused(write, nodes, keywords, remedy):
    with pytest.raises(zoo.InputError, match=remedy):
        write(nodes, **keywords)


def test_limits_round_outwards_and_never_wrap():
    assert to_variant("x.low", 1.9, TYPES.Byte).Value == 1
    assert to_variant("x.low", -3.0, TYPES.Byte).Value == 0
    assert to_variant("x.high", 300.0, TYPES.Byte).Value == 255
    for column, number, kind in [("x.low", 300.0, TYPES.Byte), ("score", 1e39, TYPES.Float)]:
        with pytest.raises(ValueError, match="range"):
            to_variant(column, number, kind)


def test_encryption_and_passwords(server, read, keys, monkeypatch):
    files = {"certificate": keys / "client.pem", "key": keys / "client.key"}
    files["server_certificate"] = keys / "server.pem"
    monkeypatch.setenv("ZOO_OPCUA_USERNAME", "ann")
    monkeypatch.setenv("ZOO_OPCUA_PASSWORD", "wrong" + SECRET)
    for changes, remedy in [
        ({}, "ZOO_OPCUA_PASSWORD"),
        ({"server_certificate": keys / "client.pem"}, "not trusted"),
        ({"server_certificate": keys / "old.pem"}, "renew"),
        ({"server_certificate": None}, "needs all"),
        ({"key": keys / "server.key"}, "not the key"),
        ({"key": keys / "server.pem"}, "cannot be read"),
        ({"policy": "Aes256Sha256RsaPss"}, "offers only the policies None, Basic256Sha256"),
        ({"policy": "Basic128Rsa15"}, "none of"),
    ]:
        with pytest.raises(zoo.InputError, match=remedy) as refusal:
            read("flow", **files | changes)
        assert SECRET not in str(refusal.value)
    monkeypatch.setenv("ZOO_OPCUA_PASSWORD", SECRET)
    reader = read("flow", **files)
    server.set(0, flow=1.0)
    assert reader.read_rows(1).tolist() == [[1]]


def test_a_server_that_is_not_there_at_the_start_is_an_error():
    nobody = ServerOptions(parse_address(f"opc.tcp://127.0.0.1:{find_free_port()}"), 0.2)
    with pytest.raises(zoo.InputError, match="cannot be reached"):
        FeedReader(feed.OpcUaFeed(nobody, ["i=1"], TableOptions()))


def test_spellings_of_nodes():
    assert parse_named_node("s=ns=2;s=a=ns=3;b", "node") == ("s", "ns=2;s=a=ns=3;b")
    assert parse_named_node("ns=2;s=x=i=1", "node") == ("", "ns=2;s=x=i=1")
    assert parse_named_node("p.low=i=5", "node") == ("p.low", "i=5")
    address = parse_address("opc.tcp://plc/path?node=a=ns=2;s=A%26B&node=i=7")
    assert parse_source_nodes(address, ["i=8"]) == [("a", "ns=2;s=A&B"), ("", "i=7"), ("", "i=8")]
    for text in ("flow", "ns=2;i=x", "a=ns=2;"):
        with pytest.raises(zoo.InputError, match="names no node"):
            parse_named_node(text, "node")
