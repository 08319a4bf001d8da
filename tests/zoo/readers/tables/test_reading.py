"""DataFrames, chunks, descriptions, named columns and real files."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from zoo.errors import InputError
from zoo.readers.tables import describe_table, open_table, read_columns, read_table, stores
from zoo.readers.tables.formats import delimited, splitting

TIMES = pd.date_range("2024-03-14", periods=100, freq="min", tz="Europe/Berlin")


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("extra", [{}, {"note": "fine"}])
def test_a_few_rows_keep_every_numeric_column(rows, extra):
    columns = {"id": range(rows), "dead": np.nan, "hot": np.inf, "on": True, "Ts": 20.0}
    frame = pd.DataFrame(columns | extra, TIMES[:rows])
    table = read_table(frame)
    assert table.names == tuple(columns)
    assert_array_equal(table.values[0], [0, np.nan, np.nan, 1, 20])
    assert table.times[0].isoformat() == "2024-03-13T23:00:00+00:00"
    assert np.isinf(frame["hot"]).all()


def test_a_frame_with_a_time_column():
    frame = pd.DataFrame({"at": TIMES[1::-1], "a": pd.array([1, None]), "label": [True, False]})
    table = read_table(frame)
    assert list(table.times) == list(TIMES[:2])
    assert_array_equal(table.values, [[np.nan], [1]])
    assert table.labels.tolist() == [0, 1]


def test_arrays_and_series():
    assert read_table(np.eye(2)).names == ("0", "1")
    assert read_table([1, 2]).values.tolist() == [[1], [2]]
    assert read_table(pd.Series([1.0], TIMES[:1], name="a")).names == ("a",)
    assert_array_equal(read_table(np.ma.masked_equal([1, 9], 9)).values, [[1], [np.nan]])


@pytest.mark.parametrize(
    "data", [np.ones((2, 2, 2)), [], None, [[1], [1, 2]], pd.Series([1], pd.to_datetime([None]))]
)
def test_what_is_no_table(data):
    with pytest.raises(InputError):
        read_table(data)


@pytest.mark.parametrize("shuffled", [False, True])
def test_chunks_are_the_table(write, small_blocks, monkeypatch, shuffled):
    monkeypatch.setattr(stores, "CHUNK_ROWS", 30)
    frame = pd.DataFrame({"a": np.arange(100.0), "note": "ok", "late": "Bad", "label": 1}, TIMES)
    frame.loc[TIMES[-1], "late"] = "7"
    path = write((frame.sample(frac=1, random_state=0) if shuffled else frame).to_csv())
    with open_table(path) as chunks:
        parts, description = list(chunks), describe_table(chunks)
        assert chunks.rows == 100
    assert [len(part) for part in parts] == [30, 30, 30, 10]
    assert {(part.names, *part.ignored) for part in parts} == {(("a", "late"), "note")}
    assert_array_equal(np.concatenate([part.values for part in parts]), read_table(path).values)
    assert [time for part in parts for time in part.times] == list(TIMES)
    assert all(part.labels.all() for part in parts)
    assert description["last"] == "2024-03-14T00:39:00+00:00"
    assert description["signals"] == {
        "a": {"count": 100, "min": 0, "mean": pytest.approx(49.5), "max": 99},
        "late": {"count": 1, "min": 7, "mean": 7, "max": 7},
    }


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    "line",
    [
        "2024-03-15 00:00:00,0.35161290322580707,1.234,ok",
        "2024-03-15 00:00:00,,NaN,",
        "2024-03-15 00:00:00,Bad,1e999,ok",
        "2024-03-15 00:00:00,1",
        "2024-03-15 00:00:00,1,2,ok,5",
        "2024-03-15 00:00:00+01:00,1,2,ok",
        "15/03/2024 00:00,1,2,ok",
        '2024-03-15 00:00:00,"1,5",2,ok',
        "2024-03-15 00:00:00,1,2,a\r2024-03-16 00:00:00,3,4,b",
        "time,a,b,note",
        "# restarted",
        "Total,1,2,",
        ",1,2,",
        "",
    ],
)
def test_the_fast_path_changes_nothing(write, monkeypatch, line, end):
    times = pd.date_range("2024-03-14", periods=4200, freq="s")
    lines = [f"{time},{i / 7},{i},ok" for i, time in enumerate(times)]
    path = write(end.join(["time,a,b,note", *lines[:900], line, *lines[900:], ""]))
    monkeypatch.setattr(delimited, "BLOCK_CHARS", 13_000)

    def read_or_fail():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                table = read_table(path)
            except InputError as error:
                return str(error)
        return table.values.astype(str).tolist(), list(table.times.asi8), table.notes, len(caught)

    results, split_typed = [], splitting.split_typed

    def spy(*arguments):
        results.append(batch := split_typed(*arguments))
        return batch

    monkeypatch.setattr(splitting, "split_typed", spy)
    fast = read_or_fail()
    assert bool(results) == splitting.HAS_FAST_PATH
    if not isinstance(fast, str):
        assert any(results) == splitting.HAS_FAST_PATH
    monkeypatch.setattr(splitting, "HAS_FAST_PATH", False)
    assert fast == read_or_fail()


def test_a_late_error_is_raised_on_entry(write, small_blocks):
    path = write("time,a\n" + "2024-03-14,1\n" * 100 + "2024-03-32,1\n")
    with pytest.raises(InputError, match="line 102"), open_table(path):
        pass


def test_a_description_is_strict_json():
    description = describe_table([read_table([[np.nan, 1e308]] * 2)])
    assert json.loads(json.dumps(description, allow_nan=False)) == {
        "kinds": {"0": "analog", "1": "analog"},
        "rows": 2,
        "first": None,
        "last": None,
        "signals": {
            "0": {"count": 0, "min": None, "mean": None, "max": None},
            "1": {"count": 2, "min": 1e308, "mean": 1e308, "max": 1e308},
        },
        "ignored": {},
        "missing": {"0": 2},
    }


def test_named_columns(write):
    text = "Path;Score;label;time\na.png;inf;Normal;14.03.2024\nb.png;0,5;anomalous;13.03.2024\n"
    columns = read_columns(write(text, "utf-16"))
    assert (len(columns), "score" in columns, "site" in columns) == (2, True, False)
    assert columns.get_text("path") == ["a.png", "b.png"]
    assert columns.parse_numbers("score").tolist() == [np.inf, 0.5]
    assert columns.parse_labels("label").tolist() == [0, 1]
    assert columns.parse_times("time").day.tolist() == [14, 13]
    with pytest.raises(InputError, match="line 2, column 'Path'"):
        columns.parse_numbers("path")


@pytest.mark.parametrize(
    "text",
    [
        "path\na.png\nend of day.png\n",
        "path,class\na.png,Hot spot\nmy b.png,\n",
        "path,label\nmax.png,\n#2.png,\nc.png,1\n",
        "path,time\na.png,\nb.png,2024-03-14\nc.png,2024-03-14\nd.png,\n",
        "score,label\ninf,true\n0.5,false\n-inf,false\n",
    ],
)
def test_named_columns_keep_every_row(write, text):
    header, *rows = (line.split(",")[0] for line in text.splitlines())
    assert read_columns(write(text)).get_text(header) == rows


def test_real_files_agree_with_pandas(real_data):
    paths = [*real_data.glob("skab/*/*.csv"), *real_data.glob("battery/*.csv")]
    assert paths
    for path in paths:
        delimiter = "," if path.parent.name == "battery" else ";"
        frame = pd.read_csv(path, sep=delimiter, index_col=0, parse_dates=True).sort_index(
            kind="stable"
        )
        table = read_table(path)
        signals = frame.drop(columns=["anomaly", "changepoint"], errors="ignore")
        assert table.names == tuple(signals)
        assert_array_equal(table.values, signals)
        assert (table.times == frame.index).all()
        assert_array_equal(table.labels, frame.get("anomaly"))
