import json

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental import Message, MessageParser, ParseContext

NOON = 1710417600


def parse(pattern, messages, **options):
    """Parses messages 1 ms apart, each with a new parser that is restored from the last."""
    tables, skipped, state = [], [], None
    for i, (topic, payload) in enumerate(messages):
        context = ParseContext("s", TableOptions(**options), None, lambda *s: skipped.append(s))
        parser = MessageParser(context, state, pattern, settle=0)
        payload = payload if isinstance(payload, str) else json.dumps(payload)
        tables.append(parser.parse([Message(topic, payload.encode(), NOON * 10**9 + i * 10**6)]))
        state = json.loads(json.dumps(parser.to_json(), allow_nan=False))
    frames = [
        pd.DataFrame(table.values, table.assets, table.names)
        for table in tables
        if table is not None
    ]
    return pd.concat(frames), skipped


@pytest.mark.parametrize(
    ("pattern", "topic", "name"),
    [
        ("plant/#", "plant/pump/flow", "pump/flow"),
        ("plant/+/value", "plant/flow/value", "flow"),
        ("plant/flow", "plant/flow", "flow"),
        ("plant/#", "plant", "plant"),
        ("$share/g/plant/+", "plant/flow", "flow"),
    ],
)
def test_a_signal_is_named_by_what_the_wildcards_match(pattern, topic, name):
    assert parse(pattern, [(topic, "1"), (topic, "2")])[0].to_dict("list") == {name: [1, 2]}


def test_forms_of_one_value():
    good = ["1", '"2.5"', "true", {"value": "4", "unit": "kW"}, {"v": 5, "quality": 192}]
    missing = ["null", "Bad", "inf", {"value": None}, {"value": 9, "quality": "Uncertain"}]
    bad = ["what", "{", {"value": [1]}, {"text": "x"}]
    payloads = [*good, *missing, *bad]
    messages = [(topic, p if topic == "a" else "0") for p in payloads for topic in "ab"]
    rows, skipped = parse("+", messages)
    np.testing.assert_array_equal(rows["a"][:10], [1, 2.5, 1, 4, 5, *[np.nan] * 5])
    assert [kind for kind, _ in skipped] == ["bad"] * len(bad)


def test_a_stray_number_does_not_rule_rows_out():
    rows, skipped = parse("#", [("online", "1"), ("data", {"a": 1}), ("online", "1")])
    assert (rows.to_dict("list"), len(skipped)) == ({"a": [1]}, 2)


def test_a_row_may_have_a_signal_called_value():
    assert list(parse("a", [("a", {"value": 1, "heat": 2})])[0]) == ["value", "heat"]


def test_tags_inside_messages():
    messages = [("all", {"tag": t, "value": i, "ts": NOON + i}) for i in range(3) for t in "ab"]
    assert parse("all", messages)[0].to_dict("list") == {"a": [0, 1, 2], "b": [0, 1, 2]}


def test_the_topic_may_name_the_asset():
    rows, _ = parse(
        "site/+/data", [(f"site/{a}/data", {"x": 1}) for a in "pq"], asset_column="topic"
    )
    assert (list(rows.index), list(rows)) == (["p", "q"], ["x"])
    messages = [(f"site/{a}/{tag}", "1") for _ in range(2) for a in "pq" for tag in "xy"]
    rows, _ = parse("site/#", messages, asset_column="topic")
    assert (sorted(rows.index), list(rows)) == (["p", "p", "q", "q"], ["x", "y"])


def test_rows_of_several_topics_are_joined_where_the_signals_say_so():
    messages = [("pump", {"flow": 1, "id": 4}), ("motor", {"heat": 2})]
    rows, _ = parse("+", messages, signals=("pump.flow", "motor.heat"))
    assert rows.to_numpy().tolist() == [[1, 2]]
    parser = MessageParser(ParseContext("s", TableOptions(), None, pytest.fail), None, "+")
    with pytest.warns(zoo.InputWarning, match="--asset_column=topic"):
        parser.parse([Message(topic, b'{"a": 1}', 0) for topic in "pq"])
