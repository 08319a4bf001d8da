import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.plants import make_readings
from zoo.cli.main import main
from zoo.findings import COLUMNS, list_findings
from zoo.readers.events import read_events
from zoo.report.outputs import write_tables


@pytest.fixture(autouse=True)
def pump(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = make_readings(900)
    frame.iloc[800:820, 1] += 4
    frame.to_csv("pump.csv", index_label="time")
    log = {"start": frame.index[[797]], "end": frame.index[[825]], "what": "<b>oil</b>"}
    pd.DataFrame(log).to_csv("log.csv", index=False)
    return frame


def run(line):
    return main(line.split())


def test_watch_lists_the_fault_and_measures_it_against_the_log(capsys):
    assert run("watch pump.csv --out=out --events=log.csv") == 0
    first = pd.read_csv("out/findings.csv").iloc[0]
    assert (first.start, first.signal, first.kind) == ("2025-01-01T13:20:00", "b", "high")
    assert first.summary.endswith(" minutes (logged: <b>oil</b>)")
    assert f"2025-01-01 13:20  {first.summary}" in capsys.readouterr().err
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert (metrics["events_found"], metrics["median_delay_minutes"]) == (1, 3)
    assert metrics["false_alarms"] <= 1
    page = Path("out/report.html").read_text()
    assert "Logged event" in page and "sigmas" in page and "<b>oil" not in page
    assert page.index("<h2>Findings") < page.index("<h2>Score and signals")


def test_a_resumed_watch_has_the_findings_of_the_whole_file(pump):
    assert run("watch pump.csv --out=whole --noreport") == 0
    for rows in (810, 900):
        pump[:rows].to_csv("growing.csv", index_label="time")
        assert run("watch growing.csv --out=parts --model=m --noreport") == 0
    whole = Path("whole/findings.csv").read_text()
    assert "13:20:00,2025-01-01T13:" in whole and Path("parts/findings.csv").read_text() == whole


def test_no_findings_leave_a_header_which_is_not_read_as_data(pump):
    Path("site").mkdir()
    pump[:20].to_csv("site/pump.csv", index_label="time")
    assert run("watch site/pump.csv --out=site --noreport") == 0
    assert Path("site/findings.csv").read_text() == ",".join(COLUMNS) + "\n"
    Path("site/alarms.csv").unlink()
    assert zoo.read("site").names == tuple(pump)


def test_judged_tables_of_a_fleet_are_written_without_a_stream(pump):
    frame = pd.concat([pump.assign(asset="=A"), pump.assign(asset="B")]).sort_index(kind="stable")
    data = zoo.read(frame, asset_column="asset")
    alarms = (
        (data.assets == "=A") & (data.times >= pump.index[800]) & (data.times < pump.index[820])
    )
    decisions = np.where(alarms, "anomalous", "normal")
    table = pd.DataFrame({"asset": data.assets, "score": alarms * 1.0, "decision": decisions})
    pairs = [(data[rows], table[rows]) for rows in (slice(1610), slice(1610, None))]
    model, events = zoo.api.start(zoo.AID(), data), read_events("log.csv")
    outcome = write_tables(model, pairs, Path("out"), "fleet", events)
    pd.testing.assert_frame_equal(outcome.findings, list_findings(frame, table, "log.csv"))
    assert pd.read_csv("out/findings.csv").asset.tolist() == ["'=A"]
    assert pd.read_csv("out/ranking.csv").episodes.tolist() == [1, 0]
    assert "Logged event" in Path("out/report.html").read_text()
