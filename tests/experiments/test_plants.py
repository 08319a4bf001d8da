"""The measures and protocols of the plants' runner, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import f1_score
from threadpoolctl import threadpool_limits

import zoo
from experiments.plants import labelled, measures, scans, scorecard
from experiments.plants.comparing import compare
from experiments.plants.peers import PEERS, score_with_peer


def mask(text):
    return np.array([sign == "#" for sign in text])


def verdicts(alarms, cause=""):
    return pd.DataFrame({"decision": np.where(alarms, "anomalous", "normal"), "root_cause": cause})


def simulate(rows, seed=0):
    """Three signals that follow one load, and one that follows nothing."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, 1)) * [1, 1, 1, 0] + rng.normal(size=(rows, 4)) * 0.1
    return pd.DataFrame(values, pd.date_range("2025", periods=rows, freq="h"), list("abcd"))


FAULTY = mask("..####....#####.....")


@pytest.mark.parametrize(
    ("alarms", "s", "f1"),
    [
        (FAULTY, 1, 1),
        (np.ones(20, bool), 0.75, 18 / 29),
        (np.zeros(20, bool), 0.25, 0),
        # One attack is found a quarter late and one missed, with 2 of 9 rows and 1 false of 11.
        (mask("#..##..............."), (1 - (1 / 4 + 1) / 2 + (2 / 9 + 10 / 11) / 2) / 2, 4 / 12),
    ],
)
def test_s_and_f1(alarms, s, f1):
    assert measures.compute_s(alarms, FAULTY) == pytest.approx(s)
    assert measures.compute_f1(alarms, FAULTY) == pytest.approx(f1) == f1_score(FAULTY, alarms)


def test_attacks_at_both_ends_count():
    assert measures.compute_s(mask(".#..#."), mask("##..##")) == (0.75 + 0.75) / 2


@pytest.mark.parametrize(
    ("alarms", "count"), [("....", 0), ("####", 1), ("#.....#", 1), ("#......#", 2)]
)
def test_episodes(alarms, count):
    assert measures.count_episodes(mask(alarms)) == count


@given(st.lists(st.integers(0, 9), min_size=20, max_size=20), st.integers(0, 11))
def test_the_matched_threshold_is_the_lowest_within_the_false_alarms(scores, count):
    scores = np.array(scores, float)
    candidates = (scores > threshold for threshold in range(-1, 10))
    best = next(alarms for alarms in candidates if alarms[~FAULTY].sum() <= count)
    assert (measures.match_false_alarms(scores, ~FAULTY, count) == best).all()


@pytest.fixture(scope="module")
def plant():
    """A table with a real fault in rows 500 to 509, and its task."""
    table = simulate(1200)
    fault = {"start": str(table.index[500]), "end": str(table.index[509])}
    about = {"healthy_until": str(table.index[400]), "faults": [fault], "unsure": []}
    return table, scorecard.make_task(table, about, seed=0)


def test_an_offset_a_drift_and_a_stuck_reading_are_planted_on_explained_signals(plant):
    table, task = plant
    change = task.runs[0] - table[400:]
    assert not change["d"].any() and task.clear.sum() == 800 - (10 + 6) - 3 * (36 + 18)
    offset, drift, stuck = (change[part : part + 266] for part in (0, 266, 532))
    for part, sizes in ((offset, np.ones(36)), (drift, np.linspace(0, 2, 36)[1:])):
        in_deviations = (part / task.healthy.std()).abs().sum(axis=1)
        np.testing.assert_allclose(in_deviations[in_deviations > 0], sizes)
    readings = task.runs[0].loc[stuck.index[stuck.any(axis=1)], stuck.any()]
    assert readings.shape == (35, 1) and readings.nunique().item() == 1


def test_the_scorecard_tells_a_perfect_detector_from_one_that_always_or_never_alarms(plant):
    table, task = plant
    changed = (task.runs[0] - table[400:]).abs()
    perfect = verdicts(~task.clear, changed.idxmax(axis=1).where(changed.any(axis=1), "").array)
    methods = {
        "perfect": perfect,
        "always": verdicts([True] * 800),
        "never": verdicts([False] * 800),
    }
    methods["review"] = methods["never"].assign(decision="review")
    found = scorecard.summarise(compare(task, methods, [], 0)).set_index("method")
    assert found["worst false %"].tolist() == [0, 100, 0, 0]
    assert found["median unjudged %"].tolist() == [0, 0, 0, 100]
    assert found["planted found %"].tolist() == found["real found %"].tolist() == [100, 100, 0, 0]
    assert found["right cause %"].tolist()[:2] == [100, 0]


@pytest.mark.parametrize("name", PEERS)
def test_a_peer_finds_a_large_fault_at_the_false_alarms_that_it_is_given(name):
    healthy, run, faulty = simulate(400), simulate(300, seed=1), np.arange(300) >= 250
    run.loc[faulty, "b"] += 6
    run.iloc[:3, 0] = np.nan
    task = labelled.make_labelled_task(healthy, [run], faulty, ~faulty)
    with threadpool_limits(1):
        found = compare(task, {"ours": verdicts(np.arange(300) < 25)}, [name], seed=0)
    assert found["method"].tolist() == ["ours", f"{name}, as ours"]
    assert found["false %"][0] == 10 and 7 < found["false %"][1] <= 10
    assert found["faulty rows found %"][0] == 0 and found["faulty rows found %"][1] > 80


def test_a_peer_names_the_cause_and_scores_each_run_by_itself():
    healthy, run = simulate(400), simulate(50, seed=1)
    found = score_with_peer("largest z-score", healthy, [run.assign(c=9.0), run], 0)
    assert set(found["root_cause"][:50]) == {"c"}
    assert found["score"][50:].tolist() == (
        score_with_peer("largest z-score", healthy, [run], 0)["score"].tolist()
    )


def test_a_signal_that_rests_at_a_new_level_gives_no_tied_scores():
    run = simulate(100, seed=1).assign(d=9.0)
    assert score_with_peer("largest z-score", simulate(400), [run], 0)["score"].is_unique


def test_a_dead_inverter_s_rows_are_faulty_and_the_others_clear():
    times = pd.date_range("2025", periods=20, freq="15min")
    rows = pd.DataFrame({"asset": np.repeat(["a", "b"], 20), "time": np.tile(times, 2)})
    dead = rows.index.isin([5, 6])
    rows["AC_POWER"] = rows["DC_POWER"] = np.where(dead | (rows.index == 39), 0, 100)
    fault = {"start": times[4], "end": times[7], "signals": ["a"]}
    task = scans.make_fleet_task(rows, {"faults": [fault], "unsure": [], "healthy_until": times[9]})
    assert np.flatnonzero(~task.clear).tolist() == list(range(4, 8 + 6))
    found = task.measure(verdicts(dead))
    assert (found["faulty rows found %"], found["false %"]) == (100, 0)


def test_only_the_first_ten_findings_count_as_known_stops():
    starts = pd.date_range("2025-01-01", periods=12)
    findings = pd.DataFrame({"start": starts, "end": starts + pd.Timedelta(hours=2)})
    spans = [("01 02:00", "01 09:00"), ("02 03:00", "02 09:00"), ("12 00:00", "12 09:00")]
    faults = [{"start": f"2025-01-{start}", "end": f"2025-01-{end}"} for start, end in spans]
    assert list(scans.measure_findings(findings, faults).values()) == [12, 1, 2]


def test_the_benchmarks_have_their_published_labels(real_data):
    folder = real_data / "benchmarks"
    tep = labelled.read_tep(folder / "tep", quick=True)
    assert tep.healthy.shape == (500, 52) and tep.clear.sum() == 960 + 2 * 160
    batadal = labelled.read_batadal(folder / "batadal", quick=False)
    assert measures.count_episodes(~batadal.clear) == 7 and batadal.healthy.shape == (8761, 43)
    assert batadal.measure(verdicts(np.ones_like(batadal.clear)))["S"] == 0.75
    assert batadal.runs[0].index[0] == pd.Timestamp("2017-01-04")


def test_an_absent_benchmark_is_named(tmp_path):
    with pytest.raises(zoo.InputError, match="has no waterDataTraining"):
        labelled.read_gecco(tmp_path, quick=True)
