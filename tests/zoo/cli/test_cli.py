import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.plants import is_outside_limits, make_readings
from zoo.cli.main import VERBS, main


@pytest.fixture(autouse=True)
def pump(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = make_readings(900)
    frame.iloc[800:820, 1] += 4
    frame["label"] = (np.arange(900) // 20 == 40).astype(int)
    frame.to_csv("pump.csv", index_label="time")
    return frame


def run(line):
    return main(line.split())


def read_scores(folder):
    return pd.read_csv(f"{folder}/scores.csv")


def read_all_files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_watch_writes_what_the_library_returns(pump):
    assert run("watch pump.csv --out=out") == 0
    table, expected = read_scores("out"), zoo.watch(zoo.AID(), pump)[1]
    assert list(table) == list(expected) and table.time[1] == "2025-01-01T00:01:00"
    np.testing.assert_array_equal(table.score, expected.score)
    np.testing.assert_array_equal(
        is_outside_limits(pump[list("abc")], table).any(1), table.decision == "anomalous"
    )
    assert json.loads(Path("out/metrics.json").read_text())["recall"] == 1
    assert "pump.csv" in Path("out/report.html").read_text()


def test_a_model_carries_watch_from_one_file_to_the_next(pump):
    pump[:500].to_csv("first.csv", index_label="time")
    pump[500:].to_csv("second.csv", index_label="time")
    assert run("watch pump.csv --out=whole --noreport --limit=a=:12") == 0
    for name in ("first", "second"):
        assert run(f"watch {name}.csv --out={name} --model=m --noreport --limit=a=:12") == 0
    assert pd.concat([read_scores("first"), read_scores("second")], ignore_index=True).score.equals(
        read_scores("whole").score
    )
    assert 12 - 1e-6 < read_scores("second")["a.high"].max() <= 12
    assert not Path("whole/report.html").exists()


def test_score_leaves_the_model_as_it_is(pump):
    pump[:800].to_csv("healthy.csv", index_label="time")
    assert run("fit healthy.csv --detector=aid --model=m") == 0
    before = read_all_files()
    assert run("score pump.csv --model=m --out=out --noreport") == 0
    assert before.items() <= read_all_files().items()
    assert set(read_scores("out").root_cause[800:820]) == {"b"}


@pytest.mark.parametrize("name", ["=cmd|' /C calc'!A0", '@x,"y"', "-5"])
def test_names_stay_text(pump, name):
    pump.rename(columns={"b": name}).to_csv("names.csv", index_label="time")
    assert run("watch names.csv --out=out --noreport") == 0
    table = read_scores("out")
    assert f"'{name}.low" in table and table.root_cause[805] == f"'{name}"


def test_inspect(pump, capsys):
    assert run("inspect pump.csv --json --ignore=c") == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["rows"], list(found["signals"])) == (900, ["a", "b"]) and "c" in found["ignored"]
    assert found["signals"]["a"]["mean"] == pytest.approx(pump.a.mean())
    assert run("inspect pump.csv") == 0 and "900 rows" in capsys.readouterr().out


def test_mistakes_exit_2_with_one_line_and_overwrite_nothing(pump, capsys):
    assert run("watch pump.csv --out=out --model=m --noreport") == 0
    Path("words.csv").write_text("name,place\npump,north\nfan,south\n")
    pump.rename(columns={"a": "z"}).to_csv("other.csv", index_label="time")
    for name, index in {"broken": "{", "newer": '{"format_version": 99}'}.items():
        Path(name).mkdir()
        Path(name, "model.json").write_text(index)
    before = read_all_files()
    mistakes = {
        "watch absent.csv --out=out": "absent.csv",
        "watch words.csv --out=out": "numeric",
        "watch pump.csv --out=out --set=windw=5": "did you mean window",
        "watch pump.csv --out=out --set=window": "name=value",
        "watch pump.csv --out=out --set=threshold=high": "threshold",
        "watch pump.csv --out=out --detector=x": "choose from aid",
        "watch pump.csv --out=out --preset=x": "preset",
        "watch pump.csv --out=out --limit=q=0:1": "'q'",
        "watch pump.csv --out=out --limit=a=1": "LOW:HIGH",
        "watch pump.csv --out=out --colour": "colour",
        "watch pump.csv --out=pump.csv": "is a file",
        "watch out/scores.csv --out=out": "overwritten",
        "watch pump.csv": "--out",
        "watch --out=out": "SOURCE",
        "watch pump.csv --out=out --model=m --set=window=99": "window=2880",
        "watch pump.csv --out=out --model=m --preset=paper": "threshold",
        "watch other.csv --out=out --model=m": "lacks 'a'",
        "watch pump.csv --out=out --model=broken": "damaged",
        "score pump.csv --out=out --model=newer": "newer",
        "score pump.csv --out=out --model=absent": "no saved model",
        "fit pump.csv --model=newer": "newer",
        "fit pump.csv --model=out": "no model.json",
        "simulate moon --out=out": "scada",
        "dance": "no verb",
    }
    for line, cause in mistakes.items():
        capsys.readouterr()
        assert run(line) == 2, line
        (message,) = capsys.readouterr().err.splitlines()
        assert cause in message, line
    assert read_all_files() == before


@pytest.mark.parametrize("verb", VERBS)
def test_each_verb_has_help(verb, capsys):
    assert run(f"{verb} --help") == 0
    assert capsys.readouterr().out.startswith(f"usage: zoo {verb}")


def test_help_waits_for_no_heavy_library():
    code = "import sys; from zoo.cli.main import main; main(['--help']); print(sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "usage" in output and "'jax'" not in output


def test_watch_finds_each_simulated_fault_and_blames_its_signal():
    assert run("simulate scada --out=sim") == 0
    assert run("watch sim/scada.csv --out=out --set=window=7d --set=grace=1d") == 0
    table = read_scores("out").set_index("time")
    for fault in pd.read_csv("sim/faults.csv").itertuples():
        assert table.root_cause[fault.start : fault.end].mode()[0] == fault.signal
    assert json.loads(Path("out/metrics.json").read_text())["false_alarm_rate"] < 0.03
    assert table.sampling_anomaly.sum() == 1


def test_simulate_repeats_with_its_seed():
    for name, seed in {"a": 1, "b": 1, "c": 2}.items():
        assert run(f"simulate scada --out={name} --seed={seed}") == 0
    a, b, c = (Path(name, "scada.csv").read_bytes() for name in "abc")
    assert a == b != c


def test_calibrated_thresholds_decide_and_reach_the_report(capsys):
    frame = make_readings(4000, seed=5).assign(label=(np.arange(4000) // 50 % 4 == 3).astype(int))
    frame.assign(b=frame.b + 0.5 * frame.label).to_csv("labelled.csv", index_label="time")
    assert run("fit pump.csv --model=m") == run("score labelled.csv --model=m --out=c") == 0
    assert run("calibrate c/scores.csv --risk=fpr:0.05 --risk=fnr:0.05 --model=m") == 0
    printed = capsys.readouterr()
    cut = json.loads(printed.out)
    assert cut["certified"] and "autocorrelated" in printed.err
    for verb in ("score", "watch"):
        assert run(f"{verb} labelled.csv --model=m --out=out") == 0
        table = read_scores("out")
        above = np.where(table.score >= cut["high"], "anomalous", "review")
        assert (table.decision == np.where(table.score <= cut["low"], "normal", above)).all()
        assert set(table.decision) == {"normal", "review", "anomalous"}
        assert cut["promise"] in Path("out/report.html").read_text()
    frame.assign(b=frame.b + 3).to_csv("moved.csv", index_label="time")
    assert run("score moved.csv --model=m --out=out") == 0
    assert "drifted" in capsys.readouterr().err and "drifted" in Path("out/report.html").read_text()
    assert run("calibrate c/scores.csv --group=day") == 0
    assert "45 groups" in capsys.readouterr().err


def test_calibrate_prints_strict_json_when_nothing_is_certified(capsys):
    Path("few.csv").write_text("Label;Score\nnormal;0,5\nnormal;0,25\nanomalous;inf\n")
    assert run("calibrate few.csv") == 0
    cut = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (cut["low"], cut["high"], cut["samples_needed"]) == (-np.inf, np.inf, {"fpr": 45})
    Path("nan.csv").write_text("score,label\n1,0\nnan,1\n")
    for line in (
        "nan.csv",
        "pump.csv",
        "few.csv --risk=fpr",
        "few.csv --risk=x:0.1",
        "few.csv --delta=1",
    ):
        assert run(f"calibrate {line}") == 2
        assert len(capsys.readouterr().err.splitlines()) == 1
