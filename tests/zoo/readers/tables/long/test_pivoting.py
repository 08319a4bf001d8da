"""Long format: which tables are, and how their tags are aligned."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from zoo.errors import InputError, InputWarning
from zoo.readers.tables import TableOptions, describe_table, open_table, read_table

START = pd.Timestamp("2024-03-14")
NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error")


def long(samples, header="tag,time,value"):
    lines = [(tag, START + pd.Timedelta(seconds=at), *rest) for tag, at, *rest in samples]
    return header + "\n" + "".join(",".join(map(str, line)) + "\n" for line in lines)


def seconds(table):
    return (table.times - START).total_seconds().tolist()


def test_a_scan_with_jitter_is_one_row_at_its_last_time(read):
    table = read(long([("a", 0, 1), ("b", 1, 2), ("b", 59, 4), ("a", 61, 3)]))
    assert (seconds(table), table.values.tolist()) == ([1, 61], [[1, 2], [3, 4]])
    assert describe_table(table)["first"] == START.isoformat()


def test_a_slow_tag_is_held_and_described_by_its_own_samples(write):
    path = write(long([("a", 10 * i, i) for i in range(6)] + [("b", 10, 5), ("b", 40, 8)]))
    assert_array_equal(read_table(path).values[:, 1], [NAN, 5, 5, 5, 8, 8])
    with open_table(path) as chunks:
        assert describe_table(chunks)["signals"]["b"] == {
            "count": 2,
            "min": 5,
            "mean": 6.5,
            "max": 8,
        }


def test_a_steady_tag_is_not_held_through_an_outage(read):
    slow = [("b", at, at) for at in (0, 20, 40, 60, 120)]
    table = read(long([("a", 10 * i, i) for i in range(15)] + slow))
    assert_array_equal(table.values[6:, 1], [60, 60, NAN, NAN, NAN, NAN, 120, 120, NAN])


@pytest.mark.parametrize("cells", [("unavailable", "Good"), (99, "Bad")])
def test_a_failed_sample_ends_the_hold(read, cells):
    samples = [("a", 10 * i, i, "Good") for i in range(4)] + [
        ("b", 0, 5, "Good"),
        ("b", 20, *cells),
    ]
    assert_array_equal(read(long(samples, "tag,time,value,quality")).values[:, 1], [5, 5, NAN, NAN])


def test_unknown_codes_are_guessed_with_a_warning(read):
    text = long([("a", i, i, int(i == 1)) for i in range(3)], "tag,time,value,quality")
    with pytest.warns(InputWarning, match="--good_quality"):
        assert read(text).values[:, 0].tolist() == [0, 2]
    assert read(text, good_quality="1").values[:, 0].tolist() == [1]


def test_options_name_tags(read):
    text = long([(tag, at, 1) for at in (0, 1) for tag in "abc"] + [("door", 0, "open")])
    table = read(text, signals=("c", "a"))
    assert table.names == ("c", "a")
    assert table.ignored == {"b": "not among --signals", "door": "text, such as 'open'"}
    assert read(text, ignore="b").names == ("a", "c")
    with pytest.raises(InputError, match="no tag 'z'"):
        read(text, signals="z")


def test_devices_and_units_and_labels(read):
    samples = [("P", at, at + k, f"inv{k}", "kW", at * k) for at in (0, 1, 0.5) for k in (0, 1)]
    table = read(long(samples, "parameter,time,value,device,unit,label"))
    assert table.units == {"P.inv0": "kW", "P.inv1": "kW"}
    assert table.labels.tolist() == [0, 1, 1]
    with pytest.raises(InputError, match="units 'kW', 'W'"):
        read(long([("P", 0, 1, "kW"), ("P", 1, 1000, "W")], "tag,time,value,unit"))


def test_several_readings_of_each_asset(read):
    samples = [(f"T{k}", at, at + k, 7) for at in (0, 1) for k in (1, 2)]
    table = read(long(samples, "turbine,time,power,wind"))
    assert table.names == ("T1.power", "T1.wind", "T2.power", "T2.wind")
    assert table.values.tolist() == [[1, 7, 2, 7], [2, 7, 3, 7]]


@pytest.mark.parametrize("header", ["mode,time,value", "colour,time,a", "name,time,a"])
def test_a_text_column_alone_makes_no_long_table(read, header, recwarn):
    table = read(long([("xy"[i % 2], i, i) for i in range(8)], header))
    assert table.values[:, 0].tolist() == list(range(8))


def test_the_flag_settles_what_the_rows_do_not(read):
    text = long([("xy"[i % 2], i, i) for i in range(8)], "colour,time,a")
    with pytest.warns(InputWarning, match="--tag_column"):
        read(text)
    assert read(text, tag_column="colour").names == ("x", "y")
    with pytest.raises(InputError, match="--time_column"):
        read("tag,value\na,1\nb,2\n")


def test_numbered_tags(read):
    samples = [(tag, at, at + 0.5) for at in (0, 1) for tag in (7, 9)]
    assert read(long(samples, "TagIndex,time,Val")).names == ("7", "9")


def test_each_tag_passes_the_repeated_hour(read, small_blocks):
    times = pd.date_range("2024-10-26 22:00", periods=6, freq="h", tz="UTC")
    local = times.tz_convert("Europe/Berlin").tz_localize(None)
    text = "tag,time,value\n" + "".join(f"a,{t},{i}\nb,{t},{-i}\n" for i, t in enumerate(local))
    assert list(read(text, timezone="Europe/Berlin").times) == list(times)
    assert read(text).values.tolist() == [[i, -i] for i in range(6)]


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 200)), min_size=1, max_size=40))
def test_every_sample_is_in_a_row_and_none_before_its_time(samples):
    frame = pd.DataFrame(samples, columns=["tag", "time"]).assign(value=np.arange(len(samples)))
    frame["time"] = START + pd.to_timedelta(frame["time"], "s")
    table = read_table(frame, TableOptions())
    for name, column in zip(table.names, table.values.T, strict=True):
        known = ~np.isnan(column)
        assert set(column[known]) == set(frame.value[frame.tag == name])
        assert (frame.time[column[known]].to_numpy() <= table.times[known]).all()


@given(st.integers(0, 1000))
def test_a_melted_table_comes_back(seed):
    rng = np.random.default_rng(seed)
    times = pd.date_range(START, periods=30, freq="min", name="time")
    wide = pd.DataFrame(rng.normal(size=(30, 3)), times, ["a", "b", "c"])
    wide.iloc[rng.integers(0, 30, 4), 1] = NAN
    melted = wide.reset_index().melt("time").dropna().sample(frac=1, random_state=seed)
    assert_array_equal(read_table(melted, TableOptions(signals=("a", "b", "c"))).values, wide)
