"""Kinds of signals through `fit`, `score` and `watch`."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.cli.main import main

ROWS, LEARNED = 1400, 900


def make_plant(seed=0, rows=ROWS):
    """Returns a generator with a meter, a vane that points north and a flag."""
    rng = np.random.default_rng(seed)
    power = 100 + 15 * rng.normal(size=rows)
    columns = {
        "a": power,
        "meter": np.round(4e7 + np.cumsum(power + rng.normal(size=rows)), 1),
        "vane": rng.normal(355, 8, rows) % 360,
        "flag": np.arange(rows) // 100 % 2,
    }
    return pd.DataFrame(columns, pd.date_range("2024-05-01", periods=rows, freq="10min"))


def make_fleet():
    parts = [make_plant(seed, 500).assign(unit=f"u{seed}") for seed in range(3)]
    return pd.concat(parts).sort_index(kind="stable")


@pytest.fixture(scope="module")
def model():
    return zoo.fit(zoo.AID(), make_plant()[:LEARNED])


def find_alarms(table):
    return np.flatnonzero(table.decision == "anomalous").tolist()


def is_outside_limits(frame, table, name):
    values = frame[name].to_numpy()
    return (values < table[f"{name}.low"]) | (values > table[f"{name}.high"])


def test_a_meter_and_a_vane_raise_no_alarm_and_have_limits_in_their_own_units(model):
    later = make_plant()[LEARNED:]
    table = zoo.score(model, later)
    assert len(find_alarms(table)) <= 4
    for name, widest in (("meter", 30), ("vane", 120)):
        assert is_outside_limits(later, table, name).sum() <= 2
        assert (table[f"{name}.high"] - table[f"{name}.low"])[1:].between(1, widest).all()


@pytest.mark.parametrize("rows", [1, 20])
def test_a_fall_is_flagged_and_its_return_is_not(model, rows):
    later = make_plant()[LEARNED:].copy()
    later.iloc[200 : 200 + rows, 1] -= 5000
    table = zoo.score(model, later)
    assert table.root_cause[200] == "meter" and is_outside_limits(later, table, "meter")[200]
    assert not set(find_alarms(table)) & set(range(210, 260))
    assert np.isnan(table["meter.high"][200 + rows])


def test_a_vane_that_turns_away_is_flagged(model):
    later = make_plant()[LEARNED:].copy()
    later.iloc[300:320, 2] = (later.iloc[300:320, 2] + 90) % 360
    table = zoo.score(model, later)
    assert (table.root_cause[300:320] == "vane").all()
    assert is_outside_limits(later, table, "vane")[300:320].all()


def test_a_physical_limit_is_on_the_reading():
    frame = make_plant()
    top = float(frame.meter.iloc[1200])
    limited = zoo.fit(zoo.AID(), frame[:LEARNED], limits={"meter": (None, top)})
    table = zoo.score(limited, frame[LEARNED:])
    flagged = is_outside_limits(frame[LEARNED:], table, "meter")
    assert flagged[301:].all() and flagged[:301].sum() <= 2
    assert (table.decision[301:] == "anomalous").all()


def test_a_watch_from_nothing_is_the_same_in_any_chunks_and_across_saves(tmp_path):
    frame = make_plant()
    frame.iloc[:100, 1] = frame.iloc[100, 1]  # the meter shows what it is only later
    whole = zoo.watch(zoo.AID(), frame)[1]
    assert len(find_alarms(whole)) <= 5 and (whole.decision == "normal").sum() > 900
    watching, parts = zoo.AID(), []
    for first, stop in pairwise([0, 1, 2, 31, 32, 33, 200, 319, 320, 321, 1030, ROWS]):
        watching, table = zoo.watch(watching, frame[first:stop])
        parts.append(table)
        if stop in (2, 200, 320):
            zoo.save(watching, tmp_path)
            watching = zoo.load(tmp_path)
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole, check_exact=True)


def test_a_fleet_carries_each_assets_meter(tmp_path):
    frame = make_fleet()
    frame.iloc[1400, 1] -= 5000
    whole = zoo.watch(zoo.AID(), frame, asset_column="unit")[1]
    assert whole.root_cause[1400] == "meter" and len(find_alarms(whole)) < 20
    watching, first = zoo.watch(zoo.AID(), frame[:500], asset_column="unit")
    zoo.save(watching, tmp_path)
    watching, rest = zoo.watch(zoo.load(tmp_path), frame[500:])
    pd.testing.assert_frame_equal(pd.concat([first, rest], ignore_index=True), whole)
    with pytest.warns(UserWarning, match="does not know"):
        table = zoo.score(watching, frame[-90:].replace({"unit": {"u0": "new"}}))
    judged = table["meter.low"].notna()
    assert judged.sum() == 58 and not is_outside_limits(frame[-90:], table, "meter").any()


def test_given_kinds_are_saved_and_must_agree_with_a_model(model, tmp_path):
    data = zoo.read(make_plant(), kind={"meter": "analog", "FLAG": "state"}, step=["a=0.5"])
    zoo.save(zoo.fit(zoo.AID(), data), tmp_path)
    saved = json.loads((tmp_path / "model.json").read_text())["preprocessing"]["transform"]
    assert saved["kinds"] == ["analog", "analog", "analog", "state"] and saved["steps"][0] == 0.5
    assert (zoo.load(tmp_path).batch(data).steps[:, 0] == 0.5).all()
    with pytest.raises(zoo.InputError, match="leave --step out"):
        zoo.score(model, data)


def test_the_command_watches_as_the_library_does_and_keeps_its_flags(tmp_path, capsys):
    path, out = tmp_path / "plant.csv", tmp_path / "out"
    make_plant().rename_axis("time").to_csv(path)
    command = ["watch", str(path), f"--out={out}", f"--model={tmp_path / 'model'}", "--noreport"]
    assert main([*command, "--kind=flag=analog"]) == 0
    expected = zoo.watch(zoo.AID(), zoo.read(path, kind={"flag": "analog"}))[1]
    written = pd.read_csv(out / "scores.csv")
    np.testing.assert_allclose(written["flag.high"], expected["flag.high"], rtol=1e-5)
    assert written["flag.high"].notna().sum() > 900
    assert main([*command, "--kind=flag=state"]) == 2
    assert "leave --kind out" in capsys.readouterr().err


def test_the_published_method_gets_plain_rows():
    data = zoo.read(make_plant(rows=50))
    batch = zoo.api.start(zoo.AID.paper(), data).batch(data)
    assert batch.kinds is batch.steps is batch.bounds is None
    np.testing.assert_allclose(batch.values, data.values - data.values[0], rtol=1e-6)
