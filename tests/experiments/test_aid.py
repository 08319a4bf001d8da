"""The quality targets, on the public data."""

import pandas as pd
import pytest

import zoo
from experiments import aid
from zoo.metrics import compute_metrics


@pytest.fixture(scope="module")
def runs(real_data):
    return aid.read_skab_runs(real_data / "skab")


def test_the_published_f1_is_reproduced(runs):
    found = aid.run_paper_protocol(runs).set_index("method")
    paper, always = found.drop("always alarm"), found.loc["always alarm"]
    assert paper.f1.tolist() == pytest.approx([0.54, 0.54], abs=0.03)
    # Always alarming lies within that tolerance too.
    assert (paper.f1 > always.f1 + 0.01).all() and (paper.false_alarm_rate < 0.7).all()


def test_the_default_beats_the_leaderboard(runs):
    found = compute_metrics(pd.concat(aid.score_runs(zoo.AID(), runs).values()))
    assert len(runs) == 34 and found["f1"] >= 0.80 and found["false_alarm_rate"] <= 0.135


def test_the_fan_fault_is_found_soon_and_not_learned(real_data):
    default = aid.run_fan_fault(real_data / "battery").iloc[0]
    assert default.delay_s <= 300 and default.alarms_before <= 0.024
    assert default.faulty_rows_flagged > 0.8


def test_the_move_outdoors_is_an_outage_and_then_a_change_point(real_data, tmp_path):
    events = aid.run_moved_storage(real_data / "battery", tmp_path)
    that_day = events[events.time.dt.strftime("%F") == "2022-03-07"]
    assert that_day.event.tolist() == ["outage of 0 days 05:55:00", "change point"]
