import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from zoo import labelling
from zoo.cli import main
from zoo.labelling import rules
from zoo.readers.images import from_arrays
from zoo.simulate import receiver

COURSE = np.r_[np.linspace(300, 450, 10), np.full(60, 500), np.linspace(450, 300, 10)]


def plain_days(count=3):
    frames = np.tile(COURSE, count)[:, None, None] + np.linspace(0, 50, 20)
    frames = frames + np.random.default_rng(0).normal(0, 0.3, (len(frames), 12, 20))
    day, step = np.divmod(np.arange(len(frames)), len(COURSE))
    return frames, pd.Timestamp("2024-01-01 22:00") + pd.to_timedelta(1440 * day + 3 * step, "min")


@pytest.fixture
def command(monkeypatch):
    monkeypatch.setitem(main.VERBS, "label", "")
    return lambda *arguments: main.main(["label", *map(str, arguments)])


def test_each_rule_finds_its_fault_and_days_may_cross_midnight():
    frames, times = plain_days()
    frames[6] -= 30
    frames[76] += 30
    frames[30] -= 20
    frames[110:120] += np.linspace(8, 80, 10)[:, None, None]
    frames[200, 5] += 15
    table = labelling.label(from_arrays(frames, times=times))
    assert list(table.phase[:80]) == ["start"] * 10 + ["middle"] * 60 + ["end"] * 10
    assert list(table.group.value_counts()) == [80] * 3
    fired = {i: table.rules[i] for i in (6, 76, 30, 119, 120, 200)}
    assert fired == {6: "trend", 76: "trend", 30: "R2", 119: "R3", 120: "R1", 200: "R4"}
    assert table.label.sum() <= 8 and set(table.labelled_by) == {"rule-labelled"}
    lenient = labelling.label(from_arrays(frames, times=times), labelling.Rules(trend=20))
    assert "trend" not in set(lenient.rules)


def test_scores_by_hand():
    step = np.zeros((4, 6))
    step[:, 3:] = 2
    assert rules.measure_horizontal_edges(step.T) == 2 and rules.measure_horizontal_edges(step) == 0
    assert rules.measure_vertical_edges(step) == pytest.approx(2 * (4 * 2) / 5)
    assert rules.measure_difference(step, -step) == 16


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=40))
def test_phases_come_in_order_and_there_is_always_a_middle(means):
    phases = list(rules.find_phases(np.array(means)))
    assert "middle" in phases and phases == sorted(phases, key=["start", "middle", "end"].index)


def test_short_and_cold_days_and_unreadable_frames_get_no_label():
    frames, times = plain_days(5)
    frames[80:160], frames[3] = 300, np.nan
    with pytest.warns(zoo.InputWarning):
        table = labelling.label(from_arrays(frames[:325], times=times[:325]))
    reasons = table.left_out[table.label.isna()].value_counts().to_dict()
    assert reasons == {"cold day": 80, "short day": 5, "unreadable": 1}


def test_what_cannot_be_labelled_is_refused():
    frames, times = plain_days(1)
    for data, remedy in [
        (from_arrays(frames), "add a time column"),
        (from_arrays(frames[:4], times=times[:4]), "give whole days"),
        (from_arrays([*frames[:-1], frames[-1].T], times=times), "79 is not 12 by 20"),
    ]:
        with pytest.raises(zoo.InputError, match=remedy):
            labelling.label(data)


def test_rules_agree_with_the_simulator():
    test = receiver.record("a", "test", days=4, shrink=8)
    table, truth = labelling.label(test.images()), test.manifest
    assert (table.phase == truth.phase).mean() > 0.95
    assert truth.label[table.label == 1].mean() > 0.9 and table.label[truth.label == 1].mean() > 0.5


def test_the_command_writes_a_manifest_that_opens(tmp_path, command, capsys):
    plant = tmp_path / "plant"
    whole = receiver.write(plant, 0, 1, 1, 1, size=(8, 12), sites=("a",))
    given = zoo.read(plant / "a" / "test.csv")
    archive = shutil.make_archive(tmp_path / "plant", "zip", plant)
    for number, source in enumerate([plant / "a" / "test.csv", f"{archive}/a/test.csv"]):
        assert command(source, f"--out={tmp_path}/{number}", "--set=trend=50") == 0
        data = zoo.read(tmp_path / str(number))
        assert data.times.equals(given.times) and data.unit == given.unit
        assert set(data.labels) == {0, 1} and "trend" in data.classes
        np.testing.assert_array_equal(*(d.pixels.batch(d.indices, 8, 12) for d in (data, given)))
    before = whole.read_bytes()
    assert command(plant, f"--out={plant}") == 2 and whole.read_bytes() == before
    assert "would be overwritten" in capsys.readouterr().err
