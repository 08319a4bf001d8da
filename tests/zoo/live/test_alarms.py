import json

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from zoo.data.table import SignalTable
from zoo.episodes import Delays
from zoo.live import order
from zoo.live.alarms import AlarmTracker, SilenceDetector
from zoo.live.skips import SkipCounter
from zoo.utils.spans import Span

START = pd.Timestamp("2025-01-01")
SAMPLES = st.lists(
    st.tuples(
        st.sampled_from("ab"),
        st.sampled_from(["normal", "normal", "anomalous", "anomalous", "review", "learning"]),
        st.integers(0, 3),
    ),
    min_size=20,
    max_size=80,
)
DELAYS = st.sampled_from([1, 2, 4, "2s", "5s"])


def find_events_by_loop(table, on, off):
    events, is_on, runs = [], {}, {}
    for row in table[table.decision.isin(["normal", "anomalous"])].itertuples():
        alarm = is_on.get(row.asset, False)
        is_against = (row.decision == "anomalous") != alarm
        run = runs[row.asset] = [*runs.get(row.asset, []), row.time] if is_against else []
        delay = off if alarm else on
        if run and (
            len(run) >= delay if isinstance(delay, int) else run[-1] - run[0] >= pd.Timedelta(delay)
        ):
            is_on[row.asset], runs[row.asset] = not alarm, []
            events.append((row.Index + 1, row.asset, "off" if alarm else "on"))
    return events


@given(SAMPLES, DELAYS, DELAYS, st.integers(1, 30))
def test_events_equal_a_plain_loop_however_rows_are_chunked_and_saved(samples, on, off, rows):
    table = pd.DataFrame(samples, columns=["asset", "decision", "step"]).assign(score=1.0)
    table["time"] = START + pd.to_timedelta(table.step.cumsum(), "s")
    delays, saved, events = Delays(Span.parse("on", on), Span.parse("off", off)), None, []
    for first in range(0, len(table), rows):
        tracker = AlarmTracker(delays, saved)
        events += tracker.add(table[first : first + rows].reset_index(drop=True))
        saved = json.loads(json.dumps(tracker.to_json()))
    assert [(e["row"], e["asset"], e["state"]) for e in events] == find_events_by_loop(
        table, on, off
    )


def test_a_flickering_fault_is_one_episode():
    decisions = ["normal"] * 3 + ["anomalous", "normal"] * 5 + ["normal"] * 5
    times = pd.date_range(START, periods=len(decisions), freq="min", tz="UTC")
    table = pd.DataFrame({"time": times, "decision": decisions, "score": 2.0, "root_cause": "flow"})
    on, off = AlarmTracker(Delays(Span(1), Span(3))).add(table)
    assert on["time"] == on["since"] == off["since"] == "2025-01-01T00:03:00+00:00"
    assert (off["time"], off["root_cause"]) == ("2025-01-01T00:14:00+00:00", "flow")


def make_rows(seconds, values, assets=None):
    times = START + pd.to_timedelta(list(seconds), "s")
    assets = assets and np.array(assets, object)
    return SignalTable(("x",), np.array(values, float)[:, None], times, assets=assets)


@given(
    st.lists(st.tuples(st.integers(0, 8), st.integers(0, 2), st.sampled_from("ab")), min_size=1),
    st.integers(1, 9),
)
def test_late_and_repeated_rows_are_left_out_however_they_arrive(rows, size):
    expected = []
    for row in rows:
        earlier = [time for time, _, asset in expected if asset == row[2]]
        if row not in expected and row[0] >= max(earlier, default=0):
            expected.append(row)
    watermarks, kept, skips = {}, [], SkipCounter(lambda _: None)
    for first in range(0, len(rows), size):
        data = make_rows(*zip(*rows[first : first + size], strict=True))
        keep = order.find_new_samples(data, watermarks, skips)
        kept += [rows[first + i] for i in np.flatnonzero(keep)]
        watermarks = json.loads(json.dumps(order.advance_watermarks(watermarks, data[keep])))
    assert kept == expected and sum(skips.counts().values()) == len(rows) - len(kept)


def test_one_wrong_year_does_not_make_the_rest_late():
    skips = SkipCounter(lambda _: None)
    keep = order.find_new_samples(make_rows([0, 4e9, 1], [1, 2, 3]), {}, skips)
    assert keep.tolist() == [True, False, True] and skips.counts() == {"bad": 1}


def test_silence_timeout_follows_the_rate_of_samples_and_of_their_arrival():
    by_the_minute, in_bursts = SilenceDetector(None, 0), SilenceDetector(None, 0)
    for minute in range(5):
        by_the_minute.add(make_rows([60 * minute], [0]), 60 * minute)
        in_bursts.add(make_rows(range(60 * minute, 60 * minute + 60), [0] * 60), 60 * minute)
    assert (by_the_minute.timeout, in_bursts.timeout) == (600, 180)
    assert in_bursts.is_silent(421) and not in_bursts.is_silent(419)


def test_a_flood_of_bad_messages_is_counted_but_not_all_logged():
    logged = []
    skips = SkipCounter(logged.append)
    for _ in range(1000):
        skips("bad", "a\nb\x1b")
    assert skips.counts() == {"bad": 1000} and len(logged) == 10 and logged[0].isprintable()
