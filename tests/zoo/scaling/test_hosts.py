"""Two real processes, which talk over 127.0.0.1 only."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import zoo
from tests.zoo.training.toy import Toy
from zoo import registry
from zoo.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("hosts")]

ROOT = Path(__file__).parents[3]


def run_pair(phase, folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    shared = {"JAX_COORDINATOR_ADDRESS": address, "JAX_NUM_PROCESSES": "2", "JAX_PLATFORMS": "cpu"}
    shared["XDG_CACHE_HOME"] = str(folder.parent / "cache")
    logs = [(folder.parent / f"{phase}{n}.out", folder.parent / f"{phase}{n}.err") for n in (0, 1)]
    pair = []
    try:
        for number, (out, err) in enumerate(logs):
            with out.open("w") as stdout, err.open("w") as stderr:
                command = [sys.executable, "-m", "tests.zoo.scaling.two_hosts", phase, folder]
                variables = {**os.environ, **shared, "JAX_PROCESS_ID": str(number)}
                pair.append(
                    subprocess.Popen(command, cwd=ROOT, env=variables, stdout=stdout, stderr=stderr)
                )
        codes = [process.wait(timeout=600) for process in pair]
    finally:
        for process in pair:
            process.kill()
    results = []
    for code, (out, err) in zip(codes, logs, strict=True):
        lines = [line for line in out.read_text().splitlines() if line.startswith("{")]
        assert lines, err.read_text()
        results.append(SimpleNamespace(code=code, stderr=err.read_text(), **json.loads(lines[0])))
    return results


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts") / "work"
    folder.mkdir()
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 2)), columns=["a", "b"])
    rows.to_csv(folder / "rows.csv", index=False)
    first = run_pair("kill", folder)
    shutil.copytree(folder / "killed", folder / "alone")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(registry._CLASSES, "toy", Toy)
        yield SimpleNamespace(folder=folder, first=first, second=run_pair("resume", folder))


def test_two_processes_load_only_their_share_and_learn_what_one_does(runs):
    assert [(result.whole, result.loaded) for result in runs.first] == [(0, [11]), (0, [21])]
    alone = zoo.fit(Toy(steps=12), runs.folder / "rows.csv")
    shared = zoo.load(runs.folder / "whole")
    chex.assert_trees_all_close(shared.state, alone.state, rtol=1e-4, atol=1e-5)
    assert shared.thresholds.high == pytest.approx(alone.thresholds.high, rel=1e-4)


def test_only_the_first_writes_and_the_other_waits_for_the_model(runs):
    assert [result.written for result in runs.first] == [["model.json", "training.json"], []]
    assert len(list((runs.folder / "whole").glob("state-*"))) == 1
    assert runs.first[1].opened == runs.first[1].budgeted[1]


def test_both_follow_the_clock_of_the_first(runs):
    assert runs.first[0].budgeted == runs.first[1].budgeted
    assert 9 <= runs.first[0].budgeted[0] <= 12


def test_a_mistake_in_one_process_stops_both(runs):
    for result in runs.first:
        assert "process 1 differs from process 0 in its data" in result.mismatch
        assert result.occupied == 2 and "has no model.json" in result.stderr


def test_the_survivor_exits_and_resuming_equals_a_run_that_never_stopped(runs):
    assert [result.code for result in runs.first] == [1, -signal.SIGKILL]
    assert "another process was lost" in runs.first[0].stderr
    assert "Traceback" not in runs.first[0].stderr
    assert [result.code for result in runs.second] == [0, 0]
    assert runs.second[0].first_step == runs.second[1].first_step >= 5
    resumed, whole = (zoo.load(runs.folder / name) for name in ("killed", "whole"))
    chex.assert_trees_all_equal(resumed.state, whole.state)
    assert resumed.thresholds.high == whole.thresholds.high


def test_no_process_keeps_compiled_code_that_the_other_would_lack(runs):
    cache = runs.folder.parent / "cache" / "energy-anomaly-zoo" / "jax"
    assert cache.is_dir() and not list(cache.iterdir())


def test_a_checkpoint_of_three_devices_resumes_on_one(runs, capsys):
    settings = ["--detector=toy", "--set=steps=12", f"--model={runs.folder / 'alone'}"]
    assert main(["fit", str(runs.folder / "rows.csv"), *settings, "--resume"]) == 0
    assert "from the beginning" not in capsys.readouterr().err
    resumed, whole = (zoo.load(runs.folder / name) for name in ("alone", "whole"))
    chex.assert_trees_all_close(resumed.state, whole.state, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["--coordinator=127.0.0.1:1"], "also needs --processes (or JAX_NUM_PROCESSES) and"),
        (["--coordinator=127.0.0.1", "--processes=2", "--process_id=0"], "not HOST:PORT"),
        (["--coordinator=127.0.0.1:1", "--processes=2", "--process_id=2"], "less than"),
    ],
)
def test_wrong_cluster_flags_are_refused_before_joining(
    tmp_path, capsys, monkeypatch, given, message
):
    monkeypatch.delattr(jax.distributed, "initialize")
    assert main(["fit", "rows.csv", f"--model={tmp_path / 'model'}", *given]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
