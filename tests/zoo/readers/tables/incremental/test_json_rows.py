import json
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental import Message, MessageParser, ParseContext
from zoo.readers.tables.incremental.json_rows import JsonRowParser

NOON = "2024-03-14T12:00:00Z"


def parse(*records, stamp=False, signals=None, **options):
    """Parses each record with a new parser that is restored from the last."""
    tables, skipped, state = [], [], None
    for record in records:
        context = ParseContext(
            "s", TableOptions(**options), signals, lambda _, r: skipped.append(r)
        )
        payload = record if isinstance(record, bytes) else json.dumps(record).encode()
        if stamp:  # Only messages have a time of arrival.
            parser = MessageParser(context, state or {"kind": "rows"}, "t")
            tables.append(parser.parse([Message("t", payload, time.time_ns())]))
        else:
            parser = JsonRowParser(context, state)
            tables.append(parser.parse_lines([payload]))
        state = json.loads(json.dumps(parser.to_json()))
    return [table for table in tables if table is not None], skipped


def test_rows_equal_those_of_a_json_lines_file(tmp_path):
    records = [
        {"time": NOON, "a": 1, "m": {"b": "2.5", "on": True}, "c": None, "site": "x", "label": 0},
        {
            "time": "2024-03-14T14:00:01+02:00",
            "a": "Bad",
            "m": {"on": False},
            "c": 3,
            "label": "yes",
        },
        {"time": "2024-03-14T12:00:02.25Z", "a": float("inf"), "m": {"b": -9999}, "c": 1e-3},
    ]
    (path := tmp_path / "rows.jsonl").write_text("".join(json.dumps(r) + "\n" for r in records))
    whole, (tables, skipped) = zoo.read(path, missing=-9999), parse(*records, missing=-9999)
    assert (tables[0].names, skipped) == (whole.names, [])
    np.testing.assert_array_equal(np.concatenate([table.values for table in tables]), whole.values)
    assert [table.times[0] for table in tables] == list(whole.times)
    assert [table.labels[0] for table in tables] == list(whole.labels)


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        ({"ts": 1710417600}, {}),
        ({"timestamp": 1710417600000}, {}),
        ({"t": "1710417600.0"}, {}),
        ({"meta": {"time": 1710417600 * 10**9}}, {}),
        ({"when": "14.03.2024 13:00"}, {"timezone": "Europe/Berlin"}),
        ({"date": "2024-03-14", "time": "12:00:00"}, {"timezone": "UTC"}),
        ({"time": "03/14/2024 12:00 PM UTC"}, {}),
        ({"X": 1710417600}, {"time_column": "x"}),
    ],
)
def test_forms_of_time(cells, options):
    ([table], _) = parse(cells | {"a": 1}, **options)
    assert (table.names, table.times[0]) == (("a",), pd.Timestamp(NOON))


def test_the_hour_that_comes_twice_goes_forward():
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = ({"time": f"2024-10-27 {clock}", "a": 1} for clock in clocks)
    tables, _ = parse(*rows, timezone="Europe/Berlin")
    assert set(np.diff([table.times[0] for table in tables])) == {pd.Timedelta("30min")}


def test_a_date_with_two_readings_waits_for_proof():
    tables, skipped = parse(*({"time": f"{day}/02/2024", "a": 1} for day in ("01", "13", "01")))
    assert [table.times[0].month for table in tables] == [2, 2]
    assert "--dayfirst" in skipped[0]


@pytest.mark.parametrize(
    "bad",
    [
        b"{",
        b"\xff\xfe",
        b"null",
        b"[]",
        pytest.param(b"[" * 100_000, id="deep array"),
        pytest.param(b'{"a":' * 50 + b"1" + b"}" * 50, id="deep object"),
        pytest.param(b'{"a": 1%s}' % (b"0" * 5000), id="long number"),
        pytest.param(b" " * 4_000_001, id="huge"),
        {},
        {"time": NOON},
        {"a": 1},
        *({"time": time, "a": 1} for time in ["soon", None, 5, True, [1], 1e999, NOON[:-1]]),
        *({"time": f"{year}-01-01T00:00:00Z", "a": 1} for year in ["0001", "2200", "9999"]),
        {"time": NOON, "a": 1, "label": 7},
        {"time": NOON, "a": "1,234"},
    ],
)
def test_a_bad_message_is_skipped_and_changes_nothing(bad):
    good = {"time": NOON, "a": 2, "label": 0}
    tables, skipped = parse(good, bad, good)
    assert ([table.values.item() for table in tables], len(skipped)) == ([2, 2], 1)


def test_a_first_message_without_a_reading_fixes_no_schema():
    tables, _ = parse({"status": "online"}, {"time": "soon", "x": 1}, {"time": NOON, "a": 1})
    assert [table.names for table in tables] == [("a",)]


def test_rows_without_times_are_stamped_or_stay_untimed():
    rows = [{"a": 1}, {"a": 1}, {"a": 1, "time": NOON}]
    assert [table.times for table in parse(*rows)[0]] == [None] * 3
    before = pd.Timestamp.now("UTC")
    first, second, third = (table.times[0] for table in parse(*rows, stamp=True)[0])
    assert before <= first < second < third


def test_chosen_signals_and_assets():
    row = {"Unit": 7, "A": 1, "b": 2, "anomaly": 1, "changepoint": 0}
    ([table], _) = parse(row, asset_column="unit", ignore="b")
    assert (table.names, list(table.assets), list(table.labels)) == (("A",), ["7"], [1])
    ([table], _) = parse(row, signals=("c", "a"), ignore=("b", "unit"))
    np.testing.assert_array_equal(table.values, [[np.nan, 1]])
    assert "no asset" in parse({"a": 1}, asset_column="unit")[1][0]


def test_counters_and_new_keys_are_warned_of_once():
    parser = JsonRowParser(ParseContext("s", TableOptions(), None, pytest.fail))
    with pytest.warns(zoo.InputWarning) as caught:
        table = parser.parse_lines([b'{"seq": 1, "a": 1}', *[b'{"seq": 2, "a": 1, "z": 1}'] * 3])
    assert table.names == ("a",)
    assert [str(warning.message).split()[1] for warning in caught] == ["'seq'", "'z'"]


CELLS = (
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=9)
)
CELLS |= st.sampled_from([NOON, "12:00", 1710417600, 45000.5, 20240314, "\ud800", [], {"a": 1}])
RECORDS = st.dictionaries(st.sampled_from(["time", "date", "a", "label", "\ud800", ""]), CELLS)


@given(st.lists(RECORDS | st.binary(min_size=1).map(b"{".__add__), max_size=12), st.booleans())
def test_every_message_is_a_row_or_is_skipped(records, stamp):
    with warnings.catch_warnings(action="ignore", category=zoo.InputWarning):
        tables, skipped = parse(*records, stamp=stamp)
    assert len(tables) + len(skipped) == len(records)
    assert len({table.names for table in tables}) <= 1
    assert not any(np.isinf(table.values).any() for table in tables)
