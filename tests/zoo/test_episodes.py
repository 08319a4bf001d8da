import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from zoo.data.assets import AssetIndex
from zoo.data.table import SignalTable
from zoo.episodes import (
    Delay,
    Delays,
    EpisodeTracker,
    find_episodes,
    parse_decisions,
    select_longest_and_highest,
    to_nanoseconds,
)
from zoo.inference.alarm_frames import AlarmFrame, AlarmFrameCollector
from zoo.inference.fleet.summary import FleetSummary
from zoo.live.alarms import AlarmTracker
from zoo.report.summary import SignalSummary

DELAYS = st.sampled_from([Delay(1), Delay(2), Delay(4), Delay(3, 1.0)])


def make_random_scores(seed, assets, rows=120):
    rng = np.random.default_rng(seed)
    decisions = ["normal", "anomalous", "review", "learning"]
    return pd.DataFrame(
        {
            "time": pd.to_datetime(rng.integers(0, 3, rows).cumsum(), unit="s"),
            "asset": rng.choice(list(assets), rows).astype(object),
            "decision": rng.choice(decisions, rows, p=[0.5, 0.3, 0.1, 0.1]),
            "score": rng.random(rows),
        }
    )


def find_episodes_by_loop(table, delays):
    """Returns the first row, last row, alarm count and peak of each episode of one asset."""
    episodes, run, is_on = [], [], False
    for number, row in enumerate(table.itertuples(), start=1):
        if row.decision not in ("normal", "anomalous"):
            continue
        faulty = row.decision == "anomalous"
        run = [*run, (number, row.score, row.time)] if faulty != is_on else []
        if faulty and is_on:
            episodes[-1].append((number, row.score, row.time))
        length, timed = delays.off if is_on else delays.on
        if run and ((row.time - run[0][2]).total_seconds() if timed else len(run)) >= length:
            episodes += [] if is_on else [run]
            is_on, run = not is_on, []
    return [(e[0][0], e[-1][0], len(e), max(score for _, score, _ in e)) for e in episodes]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 999), DELAYS, DELAYS, st.integers(5, 120))
def test_episodes_equal_a_plain_loop_however_they_are_cut(seed, on, off, size):
    table, delays = make_random_scores(seed, "abc"), Delays(on, off)
    tracker, index, found = EpisodeTracker(delays), AssetIndex("abc"), []
    for first in range(0, len(table), size):
        part = table[first : first + size]
        asset_rows, nanoseconds = (
            index.group_rows(part.asset),
            to_nanoseconds(pd.DatetimeIndex(part.time), len(part)),
        )
        found.append(
            tracker.add(asset_rows, parse_decisions(part), nanoseconds, peak=part.score.to_numpy())
        )
    found = np.concatenate([*found, tracker.get_latest()])
    for asset, code in index.items():
        episodes = found[found["asset"] == code][["first_row", "last_row", "alarms", "peak"]]
        assert episodes.tolist() == find_episodes_by_loop(table[table.asset == asset], delays)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), DELAYS, DELAYS)
def test_live_alarms_the_report_the_ranking_and_a_camera_count_alike(seed, on, off):
    table, delays = make_random_scores(seed, "a"), Delays(on, off)
    times, assets = pd.DatetimeIndex(table.time), table.asset.to_numpy()
    data = SignalTable(("x",), np.zeros((len(table), 1)), times)
    summary, fleet, camera = (
        SignalSummary(data, delays),
        FleetSummary(("x",), delays),
        AlarmFrameCollector(delays),
    )
    summary.add(data, table)
    fleet.add_table(AssetIndex().group_rows(assets), times, table)
    nanoseconds = to_nanoseconds(times, len(table))
    camera.add(
        assets,
        parse_decisions(table),
        nanoseconds,
        lambda i: AlarmFrame(i, i, i, 1, 1.0, None, None),
    )
    expected = find_episodes_by_loop(table, delays)
    assert sum(event["state"] == "on" for event in AlarmTracker(delays).add(table)) == len(expected)
    assert summary.episode_count == fleet.rank_assets({"a": 0}).episodes[0] == len(expected)
    shown = sorted((s.first + 1, s.last + 1, s.frames) for s in camera.list_worst())
    assert shown == [episode[:3] for episode in expected]


def test_six_normal_rows_end_an_episode_and_review_rows_do_not():
    decisions = np.array([1, *[0] * 5, 1, *[-1] * 20, 1, *[0] * 6, 1])
    assert find_episodes(decisions)[["first_row", "last_row"]].tolist() == [(1, 28), (35, 35)]


def test_the_longest_and_the_highest_come_in_turn():
    assert select_longest_and_highest([1, 9, 5, 2], [8.0, 1.0, 7.0, 2.0], 2).tolist() == [1, 0, 2]


def test_an_alarm_saved_by_the_release_resumes():
    alarm = {"is_on": True, "against": 5, "against_since": None, "since": None, "root_cause": "x"}
    saved = {"rows": 70, "assets": {"": alarm}}
    episodes = AlarmTracker(Delays(), saved)
    assert episodes.to_json() == saved and episodes.alarming_assets == [""]
    (event,) = episodes.add(pd.DataFrame({"decision": ["normal"], "score": [0.0]}))
    assert (event["state"], event["row"], event["root_cause"]) == ("off", 71, "x")
