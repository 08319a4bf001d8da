import contextlib
import socket
import threading

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.servers import (
    FeedReader,
    Mosquitto,
    SkipLog,
    capture_stderr,
    find_free_port,
    wait_until,
    write_certificate,
)
from zoo.live.addresses import parse_address
from zoo.live.mqtt.link import BrokerOptions
from zoo.live.sinks import mqtt as mqtt_sink
from zoo.live.sinks.mqtt import MqttPublisher
from zoo.live.sources import mqtt as mqtt_source
from zoo.live.sources.mqtt import MqttFeed
from zoo.readers.tables import TableOptions

SECRET = "hunter2-secret"


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def start(tmp_path, stack):
    def start(*settings, **keywords):
        broker = Mosquitto(tmp_path / "broker", *settings, **keywords)
        stack.callback(broker.stop)
        return broker

    return start


@pytest.fixture
def broker(start):
    return start()


@pytest.fixture
def read(stack):
    def read(url, position=None, session="s", published=(), **files):
        broker = BrokerOptions(parse_address(url), **{"connect_timeout": 30} | files)
        feed = MqttFeed(broker, TableOptions(), session, 0.2, list(map(parse_address, published)))
        stack.callback(feed.close)
        return FeedReader(feed, position)

    return read


@pytest.fixture
def publish(stack):
    def publish(url):
        sender, skipped = MqttPublisher(BrokerOptions(parse_address(url), 30)), SkipLog()
        sender.open(skipped)
        stack.callback(sender.stop)
        return sender, skipped

    return publish


def make_messages(first, end, topic="plant"):
    """Returns rows without a time, so that only the feed can recognise a repeat."""
    return [(topic, {"flow": i}) for i in range(first, end)]


def make_scores(first, end):
    return pd.DataFrame({"score": np.arange(first, end, dtype=float), "decision": "normal"})


def test_bad_messages_are_skipped_and_acknowledged(broker, read):
    first = read(f"{broker.url}/plant")
    bad = [b"{", b"\xff", b"[1]", b"7", b'{"other": 1}', b"x" * 5_000_000]
    broker.send(
        [*make_messages(0, 1), *(("plant", payload) for payload in bad), *make_messages(1, 2)]
    )
    assert first.read_rows(2).ravel().tolist() == [0, 1]
    assert first.skipped.kinds() == ["bad"] * len(bad)
    first.feed.close()
    broker.send(make_messages(2, 3))
    second = read(f"{broker.url}/plant", first.position)
    assert second.read_rows(1).ravel().tolist() == [2]
    assert not second.skipped


def test_a_burst_beyond_the_brokers_queue_waits_unacknowledged(broker, read):
    reader = read(f"{broker.url}/plant")
    broker.send(make_messages(0, 2500))
    assert reader.read_rows(2500).ravel().tolist() == list(range(2500))
    # The feed forgets messages once the broker has confirmed their acknowledgements.
    broker.send(make_messages(2500, 2501))
    reader.read_rows(2501)
    wait_until(
        lambda: broker.send([("plant", b"")]) or len(reader.poll().position["remembered"]) < 200
    )


def test_a_full_queue_holds_the_broker_back_and_loses_nothing(broker, read, monkeypatch):
    monkeypatch.setattr(mqtt_source, "_MAX_QUEUED_MESSAGES", 10)
    reader = read(f"{broker.url}/plant")
    broker.send(make_messages(0, 300))
    assert reader.read_rows(300).ravel().tolist() == list(range(300))
    assert max(map(len, reader.tables)) <= 10


@pytest.mark.parametrize("recorded", [False, True])
def test_after_a_crash_what_was_not_recorded_comes_again_and_nothing_else(broker, read, recorded):
    first = read(f"{broker.url}/plant")
    broker.send(make_messages(0, 100))
    first.read_rows(100)
    before = first.position
    broker.send(make_messages(100, 130))
    first.read_rows(130, acknowledge=False)
    first.feed.close()
    broker.send(make_messages(130, 140))
    second = read(f"{broker.url}/plant", first.position if recorded else before)
    expected = list(range(130 if recorded else 100, 140))
    assert second.read_rows(len(expected)).ravel().tolist() == expected
    assert second.skipped.kinds() == ["repeated"] * 30 * recorded


def test_equal_messages_are_not_taken_for_repeats(broker, read):
    reader = read(f"{broker.url}/plant")
    broker.send([("plant", {"flow": 1})] * 50)
    reader.read_rows(50)
    times = np.concatenate([table.times.asi8 for table in reader.tables])
    assert (np.diff(times) > 0).all()


def test_broker_restarts_lose_and_repeat_nothing(broker, read):
    reader = read(f"{broker.url}/plant")
    for first in range(0, 600, 200):
        broker.send(make_messages(first, first + 60))
        reader.read_rows(first + 60, acknowledge=False)  # The acknowledgements come too late.
        broker.send(make_messages(first + 60, first + 120))
        broker.stop()
        broker.start()
        broker.send(make_messages(first + 120, first + 200))
    assert reader.read_rows(600).ravel().tolist() == list(range(600))


def test_a_broker_that_forgot_the_session_is_subscribed_to_again(broker, read, capsys):
    reader, stderr = read(f"{broker.url}/plant"), capture_stderr(capsys)
    broker.stop()
    (broker.folder / "mosquitto.db").unlink()
    broker.start()
    wait_until(lambda: "connected again" in stderr())
    broker.send(make_messages(0, 3))
    assert len(reader.read_rows(3)) == 3
    assert "forgotten" in stderr()


def test_without_a_model_the_session_ends_with_the_watch(broker, read):
    for session, is_kept in ((None, False), ("s", True)):
        feed = read(f"{broker.url}/plant", session=session).feed
        feed.close()
        broker.stop()
        assert (b"plant" in (broker.folder / "mosquitto.db").read_bytes()) == is_kept
        broker.start()


def test_a_retained_row_counts_once_and_only_with_a_time(broker, read):
    row = {"time": "2024-03-01T00:00:00Z", "flow": 1}
    broker.send([("a", row), ("b", {"flow": 1})], retain=True)
    first = read(f"{broker.url}/a")
    assert first.read_rows(1).tolist() == [[1]]
    first.feed.close()
    again, untimed = read(f"{broker.url}/a", first.position), read(f"{broker.url}/b")
    broker.send([("a", {"time": "2024-03-01T00:01:00Z", "flow": 2}), ("b", {"flow": 2})])
    assert again.read_rows(1).tolist() == untimed.read_rows(1).tolist() == [[2]]
    assert (again.skipped.kinds(), untimed.skipped.kinds()) == ([], ["late"])


def test_one_value_a_topic_with_a_retained_setpoint(broker, read):
    broker.send([("plant/setpoint", "7.5")], retain=True)
    reader = read(f"{broker.url}/plant/#")
    rounds = [
        (f"plant/{name}", {"value": i + j / 2, "time": 1_709_251_200_000 + 1000 * i + 3 * j})
        for i in range(20)
        for j, name in enumerate(["flow", "pump/speed"])
    ]
    broker.send(rounds)
    assert reader.read_rows(20).tolist() == [[i, i + 0.5, 7.5] for i in range(20)]
    assert reader.tables[0].names == ("flow", "pump/speed", "setpoint")


def test_published_scores_are_not_read_back(broker, read, publish):
    reader = read(f"{broker.url}/plant/#", published=[f"mqtt://localhost:{broker.port}/plant/out"])
    sender, _ = publish(f"{broker.url}/plant/out")
    sender.send_rows(make_scores(0, 3))
    sender.send_event({"kind": "fault", "state": "on", "score": 1.0})
    sender.close()
    broker.send(make_messages(0, 2, "plant/in"))
    assert reader.read_rows(2).tolist() == [[0], [1]]
    assert (reader.tables[0].names, reader.skipped) == (("flow",), [])


def test_published_scores_are_strict_json_on_exactly_two_topics(broker, publish):
    received, (sender, skipped) = broker.listen("#"), publish(f"{broker.url}/out")
    table = {
        "time": pd.to_datetime(["2024-03-01T00:00:00Z"]),
        "asset": ["a/#\n"],
        "score": np.float32([0.1]),
        "decision": pd.Categorical(["learning"]),
        "root_cause": [""],
        "change_point": [False],
        "label": pd.array([None], "Int8"),
        "+/x.low": [np.nan],
        "+/x.high": [np.inf],
    }
    sender.send_rows(pd.DataFrame(table))
    sender.send_event(event := {"kind": "fault", "state": "on", "asset": "a/#", "score": None})
    sender.close()
    wait_until(lambda: len(received) == 2)
    row = dict.fromkeys(table) | {"time": "2024-03-01T00:00:00+00:00", "asset": "a/#\n"}
    row |= {"score": 0.1, "decision": "learning", "change_point": False}
    assert (dict(received), skipped) == ({"out": row, "out/alarms": event}, [])


def test_published_scores_wait_out_an_outage_and_the_oldest_go_first(broker, publish, monkeypatch):
    monkeypatch.setattr(mqtt_sink, "_MAX_QUEUED_MESSAGES", 50)
    broker.listen("out/#")
    sender, skipped = publish(f"{broker.url}/out")
    broker.stop()
    wait_until(lambda: sender.down_since)
    sender.send_event({"kind": "silence", "state": "on"})
    sender.send_rows(make_scores(0, 80))
    broker.start()
    received = broker.listen("out/#")
    wait_until(lambda: len(received) == 51)
    assert [message.get("score") for _, message in received] == [None, *range(30, 80)]
    assert skipped.kinds() == ["dropped"] * 30


def test_what_the_broker_will_not_take_is_counted(start, publish, tmp_path):
    (tmp_path / "acl").write_text("topic write out\n")
    broker = start(f"acl_file {tmp_path / 'acl'}", "max_packet_size 500")
    received, (sender, skipped) = broker.listen("#"), publish(f"{broker.url}/out")
    sender.send_event({"kind": "silence", "state": "on"})
    sender.send_rows(make_scores(0, 1).assign(asset="a" * 500))
    sender.send_rows(make_scores(1, 2))
    assert wait_until(lambda: received) == [("out", {"score": 1, "decision": "normal"})]
    assert wait_until(lambda: len(skipped) == 2 and skipped.kinds()) == ["dropped"] * 2


def test_passwords_come_from_the_environment(start, read, monkeypatch):
    broker = start(users={"ann": SECRET})
    monkeypatch.setenv("ZOO_MQTT_USERNAME", "ann")
    monkeypatch.setenv("ZOO_MQTT_PASSWORD", "wrong" + SECRET)
    with pytest.raises(zoo.InputError, match="ZOO_MQTT_PASSWORD") as refusal:
        read(f"{broker.url}/plant")
    assert SECRET not in str(refusal.value)
    monkeypatch.setenv("ZOO_MQTT_PASSWORD", SECRET)
    reader = read(f"{broker.url}/plant")
    broker.send(make_messages(0, 1))
    assert len(reader.read_rows(1)) == 1


def test_tls_verifies_both_ends(start, read, tmp_path, monkeypatch):
    authority = write_certificate(tmp_path, "ca")
    write_certificate(tmp_path, "server", authority)
    write_certificate(tmp_path, "client", authority, SECRET)
    broker = start(
        f"cafile {tmp_path}/ca.pem",
        f"certfile {tmp_path}/server.pem",
        f"keyfile {tmp_path}/server.key",
        "require_certificate true",
    )
    url, trust = f"mqtts://127.0.0.1:{broker.port}/plant", {"ca_file": f"{tmp_path}/ca.pem"}
    client = {
        "client_certificate": f"{tmp_path}/client.pem",
        "client_key": f"{tmp_path}/client.key",
    }
    for address, files, remedy in [
        (url, {}, "not trusted"),
        (url.replace("127.0.0.1", "localhost"), trust, "not trusted"),
        (url, trust | {"connect_timeout": 0}, "--client_certificate"),
        (url, trust | client, "ZOO_MQTT_KEY_PASSWORD"),
        (url, {"ca_file": f"{tmp_path}/server.key"}, "no PEM certificate"),
        (url, {"ca_file": f"{tmp_path}/none"}, "No such file"),
        (url.replace("mqtts", "mqtt"), {"connect_timeout": 0}, "mqtts://"),
    ]:
        with pytest.raises(zoo.InputError, match=remedy):
            read(address, **files)
    monkeypatch.setenv("ZOO_MQTT_KEY_PASSWORD", SECRET)
    reader = read(url, **trust, **client)
    broker.send(make_messages(0, 500))
    assert reader.read_rows(500).ravel().tolist() == list(range(500))


def test_a_broker_that_is_not_there_at_the_start_is_waited_for_and_then_an_error(broker, read):
    with pytest.raises(zoo.InputError, match=r"cannot be reached.*--connect_timeout"):
        read(f"mqtt://127.0.0.1:{find_free_port()}/plant", connect_timeout=0.2)
    broker.stop()
    (late := threading.Timer(0.3, broker.start)).start()
    reader = read(f"{broker.url}/plant")
    late.join()
    broker.send(make_messages(0, 1))
    assert len(reader.read_rows(1)) == 1


@pytest.mark.parametrize("answer", [b"\x20\x02\x00\x01", b""], ids=["refuses", "hangs up"])
def test_a_broker_of_version_3_is_connected_to_in_version_3(broker, read, stack, answer):
    """A relay turns version 5 away, as such a broker does."""
    relay = stack.enter_context(socket.create_server(("127.0.0.1", 0)))

    def copy(source, target):
        with contextlib.suppress(OSError), target:
            while part := source.recv(65536):
                target.sendall(part)

    def serve():
        while b"MQTT\x05" in (hello := (near := relay.accept()[0]).recv(65536)):
            near.sendall(answer)
            near.close()
        far = socket.create_connection(("127.0.0.1", broker.port))
        far.sendall(hello)
        threading.Thread(target=copy, args=(far, near), daemon=True).start()
        copy(near, far)

    threading.Thread(target=serve, daemon=True).start()
    reader = read(f"mqtt://127.0.0.1:{relay.getsockname()[1]}/plant")
    broker.send(make_messages(0, 200))
    assert reader.read_rows(200).ravel().tolist() == list(range(200))
