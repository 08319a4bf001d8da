import contextlib
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from asyncua import ua

import zoo
from tests.servers import DEADLINE, START, Mosquitto, OpcUaServer, find_free_port, wait_until
from zoo.cli.main import main

SECRET = "hunter2-secret"
SETTINGS = ["--set=window=100", "--set=grace=30"]


def make_plant(rows):
    values = np.random.default_rng(0).normal(size=(rows, 2)).round(4)
    values[rows - 20 :, 0] += 30
    return pd.DataFrame(values, pd.date_range(START, periods=rows, freq="s"), ["flow", "heat"])


def count_rows(out):
    path = out / "scores.csv"
    return path.read_bytes().count(b"\n") - 1 if path.exists() else 0


def has_secret(folder):
    return any(SECRET.encode() in path.read_bytes() for path in folder.rglob("*") if path.is_file())


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def watch(tmp_path, stack):
    """Starts `zoo watch` with all its files, and what it prints, in the folder `run`."""
    (run := tmp_path / "run").mkdir()

    def watch(*arguments, **environment):
        log = run / f"log{len(list(run.glob('log*')))}"
        code = "from zoo.cli.main import run; run()"
        folders = [f"--out={run / 'out'}", f"--model={run / 'model'}"]
        with log.open("w") as file:
            process = subprocess.Popen(
                [sys.executable, "-c", code, "watch", *arguments, *folders, *SETTINGS],
                stdout=file,
                stderr=file,
                env=os.environ | environment,
            )
        stack.callback(process.wait)
        stack.callback(process.kill)
        wait_until(lambda: "watching" in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        return process

    return watch


@pytest.mark.slow
def test_mqtt_through_a_kill_and_a_broker_restart(tmp_path, stack, watch):
    broker, data = Mosquitto(tmp_path / "broker", users={"ann": SECRET}), make_plant(900)
    stack.callback(broker.stop)
    messages = [("plant/in", {"time": t.isoformat(), **row}) for t, row in data.iterrows()]
    command = f"{broker.url}/plant/#", f"--publish={broker.url}/plant/out"
    login, out = {"ZOO_MQTT_USERNAME": "ann", "ZOO_MQTT_PASSWORD": SECRET}, tmp_path / "run/out"

    process = watch(*command, **login)
    broker.send(messages[:200])
    wait_until(lambda: count_rows(out) >= 100)
    broker.send(messages[200:400])
    process.kill()
    process.wait()
    broker.send(messages[400:500])
    process = watch(*command, **login)
    broker.send([*messages[500:700], ("plant/in", "{"), messages[3]])
    broker.stop()
    broker.start()
    received = broker.listen("plant/out/#")
    broker.send(messages[700:])
    wait_until(lambda: count_rows(out) >= len(data))
    process.send_signal(signal.SIGTERM)
    assert process.wait(DEADLINE) == 0

    scores = pd.read_csv(out / "scores.csv")
    _, expected = zoo.watch(zoo.make_detector("aid", "default", {"window": 100, "grace": 30}), data)
    assert list(pd.to_datetime(scores["time"])) == list(data.index)
    assert list(scores["decision"]) == list(expected["decision"])
    np.testing.assert_allclose(scores["score"], expected["score"], rtol=1e-5)
    last = wait_until(lambda: [m for _, m in received if m["time"] == scores["time"].iloc[-1]])[0]
    assert (last["decision"], last["root_cause"]) == ("anomalous", "flow")
    assert last["flow.high"] == pytest.approx(scores["flow.high"].iloc[-1])
    assert [m["state"] for topic, m in received if topic == "plant/out/alarms"][-1] == "on"
    assert not has_secret(tmp_path / "run")


def test_opcua_from_nodes_to_nodes(tmp_path, stack, watch):
    variables = dict.fromkeys(["flow", "heat", "out_high"], (0.0, ua.VariantType.Double))
    server, data = (
        OpcUaServer(variables | {"out_alarm": (False, ua.VariantType.Boolean)}),
        make_plant(200),
    )
    stack.callback(server.stop)
    process = watch(
        f"{server.url}?node=ns=2;s=flow",
        "--node=ns=2;s=heat",
        "--write_node=flow.high=ns=2;s=out_high",
        "--write_node=alarm=ns=2;s=out_alarm",
        ZOO_OPCUA_USERNAME="ann",
        ZOO_OPCUA_PASSWORD=SECRET,
    )
    for second, (flow, heat) in enumerate(data.to_numpy().tolist()):
        server.set(second, flow=flow, heat=heat)
    wait_until(lambda: count_rows(tmp_path / "run/out") >= len(data))
    process.send_signal(signal.SIGTERM)
    assert process.wait(DEADLINE) == 0
    scores = pd.read_csv(tmp_path / "run/out/scores.csv")
    assert list(pd.to_datetime(scores["time"])) == list(data.index)
    assert server.get("out_high") == pytest.approx(scores["flow.high"].iloc[-1])
    assert server.get("out_alarm") is True
    assert not has_secret(tmp_path / "run")


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ([f"mqtt://ann:{SECRET}@HERE/a"], "ZOO_MQTT_PASSWORD"),
        ([f"mqtt://ann:x/{SECRET}@HERE/a"], "ZOO_MQTT_PASSWORD"),
        ([f"mqtt://localhost:1/{SECRET}@HERE/a"], "ZOO_MQTT_PASSWORD"),
        ([f"mqtt://HERE/a?password={SECRET}"], "ZOO_MQTT_PASSWORD"),
        (["mqtt://HERE/a", f"--publish=opc.tcp://ann:{SECRET}@HERE"], "ZOO_OPCUA_PASSWORD"),
        (["mqtt://HERE/a", f"--publish=http://ann:{SECRET}@HERE"], "must begin with"),
        (["mqtt://127.0.0.1:99999/a"], "host and port"),
        (["mqtt://HERE"], "names no topic"),
        (["mqtt://HERE/a/#/b"], "whole level"),
        (["mqtt://HERE/a", "--publish=mqtt://HERE/b/+"], "without #"),
        (["mqtt://HERE/a", "--publish=mqtt://HERE/a"], "is watched"),
        (["mqtt://HERE/a", "--ca_file=ca.pem"], "mqtts://"),
        (["mqtt://HERE/a", "--node=i=1"], "opc.tcp://"),
        (["mqtt://HERE/a", "--write_node=score=i=1"], "--publish"),
        (["mqtt://HERE/a"], "cannot be reached"),
        (["opc.tcp://HERE"], "--node"),
        (["opc.tcp://HERE", "--node=i=1", "--asset_column=a"], "name no asset"),
    ],
)
def test_mistakes_are_one_line_without_the_secret(tmp_path, capsys, arguments, remedy):
    here = f"127.0.0.1:{find_free_port()}"
    arguments = [text.replace("HERE", here) for text in arguments]
    assert main(["watch", *arguments, f"--out={tmp_path}", "--connect_timeout=0"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert remedy in line
    assert SECRET not in line


@pytest.mark.parametrize(
    ("scheme", "module", "extra"),
    [("mqtt", "paho.mqtt.client", "mqtt"), ("opc.tcp", "asyncua", "opcua")],
)
def test_a_missing_extra_names_its_command(tmp_path, capsys, monkeypatch, scheme, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert main(["watch", f"{scheme}://127.0.0.1:{find_free_port()}/a", f"--out={tmp_path}"]) == 2
    assert f'pip install ".[{extra}]"' in capsys.readouterr().err
