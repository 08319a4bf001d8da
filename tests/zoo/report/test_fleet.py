import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from zoo.data.assets import AssetIndex
from zoo.data.table import SignalTable
from zoo.episodes import DEFAULT_DELAYS
from zoo.inference.fleet.summary import FleetSummary
from zoo.report import fleet
from zoo.report.page import render_page
from zoo.report.summary import SignalSummary


def make_scored_fleet(assets, alarms, timed=True):
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-03-14", periods=len(assets), freq="s") if timed else None
    values, assets = rng.normal(size=(len(assets), 2)), np.array(assets, object)
    columns = {
        "score": rng.random(len(assets)),
        "decision": np.where(alarms, "anomalous", "normal"),
        "root_cause": np.where(alarms, rng.choice(["flow", "heat"], len(assets)), ""),
    }
    return SignalTable(("flow", "heat"), values, times, assets=assets), pd.DataFrame(columns)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 150))
def test_the_ranking_agrees_with_the_summary_of_each_asset_alone(seed, size):
    rng = np.random.default_rng(seed)
    data, table = make_scored_fleet(rng.choice(list("abc"), 150).tolist(), rng.random(150) < 0.2)
    assets, fleet_summary = AssetIndex(), FleetSummary(data.names)
    for rows in (slice(i, i + size) for i in range(0, 150, size)):
        fleet_summary.add_table(assets.group_rows(data.assets[rows]), data.times[rows], table[rows])
    ranking = fleet_summary.rank_assets(assets)
    keys = list(zip(ranking.in_alarm, ranking.alarm_share, strict=True))
    assert keys == sorted(keys, reverse=True)
    for row in ranking.itertuples():
        is_asset, summary = data.assets == row.asset, SignalSummary(data, DEFAULT_DELAYS)
        summary.add(data[is_asset], table[is_asset])
        alarms, worst = table[is_asset].decision == "anomalous", summary.worst_episodes[0]
        assert (row.in_alarm, row.alarms, row.episodes) == (
            alarms.iloc[-1],
            alarms.sum(),
            summary.episode_count,
        )
        assert (row.worst_alarms, row.worst_score) == (worst["alarms"], worst["peak"])
        assert row.root_cause == data.names[worst["cause"]]
        assert row.worst_start == data.times[is_asset][worst["first_row"] - 1]


def test_a_large_fleet_has_a_small_page_with_its_worst_asset_in_full(monkeypatch):
    monkeypatch.setattr(fleet, "_MAX_BUFFERED_CELLS", 10_000)
    names = [*(f"a{i}" for i in range(2999)), "z<script>alert(1)</script>"]
    rows = np.arange(10 * len(names))
    data, table = make_scored_fleet(
        names * 10, (rows % 3000 == 2999) & (rows > 21_000), timed=False
    )
    report = fleet.FleetReport()
    for first in range(0, len(rows), 6000):
        report.add(data[first : first + 6000], table[first : first + 6000])
    sections = report.render()
    page = render_page("fleet", sections)
    assert "1 of 3,000 assets had an alarm, and 1 is still in alarm" in page
    assert "<script>alert(1)" not in page
    assert sections[1].body.count("<svg") == fleet.MAX_LISTED
    assert '<rect data-event="anomalous" x="7" width="3"' in sections[1].body
    assert sections[2].title == f"1. {names[-1]}"
    assert "began at row 8" in sections[2].body
    assert "leave out its first 6 rows" in sections[2].body
    assert len(page) < 2_000_000
