import html
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.simulate import leak, scada

pytestmark = pytest.mark.slow

OVER_TIME = {"aid": 5, "convlstm": 6, "glow": 6, "esn": 1}  # The number of planted faults.
DETECTORS = [*OVER_TIME, "supcon"]
OVERFLOWING = """[...document.querySelectorAll('li svg, li img')].filter((picture) =>
    picture.getBoundingClientRect().height > picture.closest('li').offsetHeight).length"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    if (folder := os.environ.get("ZOO_DEMO_OUT")) and Path(folder).is_dir():
        return Path(folder).absolute()
    folder = tmp_path_factory.mktemp("demo")
    code = "from zoo.cli.main import run; run()"
    ended = subprocess.run(
        [sys.executable, "-c", code, "demo", f"--out={folder}"], stdout=subprocess.PIPE, check=True
    )
    assert ended.stdout == b""
    return folder


@pytest.fixture(scope="module")
def findings(out):
    return json.loads((out / "findings.json").read_text())


@pytest.fixture(scope="module")
def sections(out):
    """Returns the text of each section of the page, by its heading."""
    parts = re.findall(
        r"(?s)<h2>(.*?)</h2>(.*?)</section>", (out / "report.html").read_text("utf-8")
    )
    return {
        title: " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())
        for title, body in parts
    }


@pytest.mark.parametrize("name", OVER_TIME)
def test_every_fault_over_time_is_found_with_few_false_alarms(findings, name):
    found = findings[name]
    # Of the receiver's two detectors, one may leave a fault to the other.
    team = [one["faults"] for one in findings.values() if one["asset"] == found["asset"]]
    outcomes = [{fault["outcome"] for fault in same} for same in zip(*team, strict=True)]
    assert ["found" in outcome for outcome in outcomes] == [True] * OVER_TIME[name]
    assert sum(fault["outcome"] != "found" for fault in found["faults"]) <= 1
    assert len(found["false_alarms"]) <= 6
    assert found["normal_in_alarm"] <= 0.03 * found["normal"]
    assert found["faulty_passed"] <= 0.15 * found["faulty"]


def test_faulty_modules_are_found_or_reviewed_with_few_false_alarms(findings):
    found = findings["supcon"]
    outcomes = [fault["outcome"] for fault in found["faults"]]
    assert len(outcomes) == 30 and outcomes.count("found") >= 25 and outcomes.count("missed") <= 3
    assert len(found["false_alarms"]) <= 4 and found["review"] <= 25


@pytest.mark.parametrize("name", DETECTORS)
def test_the_findings_are_the_scores_under_the_saved_certified_thresholds(out, findings, name):
    cut, table = zoo.load(out / name / "model").thresholds, pd.read_csv(out / name / "scores.csv")
    assert cut.certified and cut.high == findings[name]["thresholds"]["high"]
    table = table.drop_duplicates("group") if name == "supcon" else table
    decisions = cut.decide(table.score)
    assert (decisions[table.label == 0] == 1).sum() == findings[name]["normal_in_alarm"]
    assert (decisions[table.label == 1] == 0).sum() == findings[name]["faulty_passed"]
    assert json.loads((out / name / "metrics.json").read_text())["auroc"] > 0.95
    assert cut.promise in html.unescape((out / name / "report.html").read_text("utf-8"))


@pytest.mark.parametrize("asset", ["pump", "modules", "receiver/a", "joint"])
def test_training_calibration_and_test_share_no_sample(out, asset):
    folder = out / "data" / asset
    rows = pd.concat(pd.read_csv(folder / f"{n}.csv") for n in ("train", "calibration", "test"))
    if "path" in rows:
        assert len({(folder / path).read_bytes() for path in rows.path}) == len(rows)
    else:
        assert not rows.drop(columns=["time", "label"]).duplicated().any()


def test_the_page_holds_each_finding(findings, sections):
    titles = {"pump": "Coolant pump", "receiver": "Solar receiver", "joint": "Turbine joint"}
    assert next(iter(sections)) == "Verdict" and "4 of 4 assets" in sections["Verdict"]
    for name, count in OVER_TIME.items():
        text = sections[titles[findings[name]["asset"]]]
        found = sum(fault["outcome"] == "found" for fault in findings[name]["faults"])
        assert f"{name} {found} of {count}" in sections["Verdict"]
        assert "Take it as an estimate" in text
        for fault in findings[name]["faults"]:
            assert f"{fault['fault']} {fault['place']} {fault['outcome']}" in text
        assert all(place in text for place in findings[name]["false_alarms"])
    badges = {"found": "Visit", "review": "Review", "missed": "Missed"}
    for fault in findings["supcon"]["faults"]:
        assert f"{fault['place']} {badges[fault['outcome']]}" in sections["PV field"]
    assert sections["PV field"].count("False alarm") == len(findings["supcon"]["false_alarms"])


def test_the_page_names_the_right_signal_and_side(sections):
    for fault in scada.FAULTS:
        side = "high" if fault.size > 0 else "low"
        card = rf"{fault.signal} too {side} (?:(?! too ).)* Planted: {fault.name}"
        assert re.search(card, sections["Coolant pump"])


def test_the_page_places_the_leak_where_the_oil_is(sections):
    seed = int(re.search(r"--seed=(\d+)", sections["How this was made"])[1])
    oil = leak.simulate_footage(seed, 0, normal=1, leaking=2, noise=0).oil[-1]
    down, across = (3 * (np.mean(np.nonzero(oil), axis=1) + 0.5) / oil.shape).astype(int)
    place = f"{['top', 'middle', 'bottom'][down]} {['left', 'centre', 'right'][across]}"
    assert f"at the {place.replace('middle centre', 'centre')} of" in sections["Turbine joint"]


def test_the_page_stands_alone_and_fits_wide_and_narrow(out, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("no chromium on PATH")
    address, problems, requests = Path(shutil.copy(out / "report.html", tmp_path)).as_uri(), [], []
    with playwright.sync_playwright() as driver:
        quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        tab = driver.chromium.launch(executable_path=chromium, args=quiet).new_page()
        tab.on("console", lambda line: problems.append(line.text))
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(address)
        assert "Everything here is simulated" in tab.inner_text("header")
        widths = tab.evaluate("[...document.images].map((image) => image.naturalWidth)")
        assert len(widths) > 40 and min(widths) > 0
        for width in (1300, 390):
            tab.set_viewport_size({"width": width, "height": 800})
            assert tab.evaluate("document.documentElement.scrollWidth") <= width
            assert tab.evaluate(OVERFLOWING) == 0
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
