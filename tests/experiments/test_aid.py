"""AID's quality targets, on the public SKAB and battery data."""

import numpy as np
import pandas as pd
import pytest

import zoo
from experiments import aid
from zoo.metrics import compute_metrics


@pytest.fixture(scope="module")
def runs(real_data):
    return aid.read_skab_runs(real_data / "skab")


def matches_table_2(rates):
    """Compares with the paper's F1 of 0.54 and recall of 0.80.

    Its false alarm rate of 0.47 is not reproduced: ours is 0.61 to 0.65.
    """
    return (
        rates["f1"] == pytest.approx(0.54, abs=0.03)
        and rates["false_alarm_rate"] < 0.7
        and rates["missed_alarm_rate"] < 0.25
    )


def beats_the_leaderboard(rates):
    return rates["f1"] >= 0.80 and rates["false_alarm_rate"] <= 0.135


def test_the_published_f1_is_reproduced(runs):
    found = aid.run_paper_protocol(runs).set_index("method")
    paper, always = found.drop("always alarm"), found.loc["always alarm"]
    assert len(paper) == 2 and all(matches_table_2(rates) for _, rates in paper.iterrows())
    assert (paper.f1 > always.f1 + 0.01).all()


@pytest.mark.parametrize(("decision", "f1"), [("anomalous", 0.518), ("normal", 0)])
def test_a_constant_decision_meets_neither_target(runs, decision, f1):
    """Always alarming has an F1 within 0.03 of the paper's, so F1 alone would prove nothing."""
    labels = np.concatenate([run.labels for run in runs.values()])
    rates = aid.measure_rates(pd.DataFrame({"score": 0.0, "decision": decision, "label": labels}))
    assert rates["f1"] == pytest.approx(f1, abs=0.001)
    assert not matches_table_2(rates) and not beats_the_leaderboard(rates)


def test_the_default_beats_the_leaderboard(runs):
    found = compute_metrics(pd.concat(aid.score_runs(zoo.AID(), runs).values()))
    assert len(runs) == 34 and beats_the_leaderboard(found)


def test_the_fan_fault_is_found_soon_and_not_learned(real_data):
    default = aid.run_fan_fault(real_data / "battery").iloc[0]
    assert default.delay_s <= 300 and default.alarms_before <= 0.024
    assert default.faulty_rows_flagged > 0.8


def test_the_move_outdoors_is_an_outage_and_then_a_change_point(real_data, tmp_path):
    events = aid.run_moved_storage(real_data / "battery", tmp_path)
    that_day = events[events.time.dt.strftime("%F") == "2022-03-07"]
    assert that_day.event.tolist() == ["outage of 0 days 05:55:00", "change point"]
