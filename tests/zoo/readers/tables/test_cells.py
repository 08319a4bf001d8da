"""Numbers and times, and the decisions that take a whole column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from zoo.errors import InputError, InputWarning


def column(cells):
    return "a;b\n" + "".join(f"{cell};1\n" for cell in cells)


def timed(cells):
    return "time;a\n" + "".join(f"{cell};{i}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["40000000.1", "0.35161290322580707"], [4e7 + 0.1, 0.35161290322580707]),
        (["1,234", "0,5", "-4,3E-04"], [1.234, 0.5, -4.3e-4]),
        (["1,234", "0.5", "1,234,567.5"], [1234, 0.5, 1234567.5]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1 234,5", "1'234,5", "\u22122,5", "+3"], [1234.5, 1234.5, -2.5, 3]),
        (["1.5", "(2.5)", "3.5-", "\uff14.\uff15"], [1.5, -2.5, -3.5, 4.5]),
        (["1", "Calc Failed", "-", "inf", "#N/A", "1e999"], [1] + [np.nan] * 5),
    ],
)
def test_numbers(read, cells, values):
    assert_array_equal(read(column(cells)).values[:, 0], values)


def test_a_spoilt_reading_is_missing_aloud(read):
    with pytest.warns(InputWarning, match="'2.5 kW'"):
        assert_array_equal(read(column(["1.5", "2.5 kW"])).values[:, 0], [1.5, np.nan])


def test_a_doubtful_mark_needs_another_column_or_the_flag(read):
    with pytest.raises(InputError, match=r"line 3.*--decimal"):
        read(column(["987", "1.234"]))
    assert read(column(["987", "1.234"]), decimal=",").values[1, 0] == 1234
    assert read(column(["987", "1.234"]), decimal=".").values[1, 0] == 1.234
    assert read("a;b\n987;0,5\n1.234;1\n").values[1, 0] == 1234


@pytest.mark.parametrize("mark", ".,")
def test_a_long_column_shows_its_thousands(read, mark):
    values = list(range(700, 6000, 97))
    assert read(column(f"{n:,}".replace(",", mark) for n in values)).values[:, 0].tolist() == values


def test_the_last_row_can_settle_the_mark(read, small_blocks):
    assert read(column(["1.234"] * 400 + ["0,5"])).values[:, 0].tolist() == [1234] * 400 + [0.5]


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("2024-03-14T10:00:00.123456789", "2024-03-14T10:00:00.123456789"),
        ("2024-03-14T10:00:00+01:00", "2024-03-14T09:00:00+00:00"),
        ("2024-03-14 10:00:00 CET", "2024-03-14T09:00:00+00:00"),
        ("2024/3/14 10:00:00,5 -0530", "2024-03-14T15:30:00.500000+00:00"),
        ("3/14/24 12:05 AM", "2024-03-14T00:05:00"),
        ("Thu, 14 Mar 2024 10:00:00 GMT", "2024-03-14T10:00:00+00:00"),
        ("March 14, 2024 1:00 pm", "2024-03-14T13:00:00"),
        ("14-Okt-99 24:00", "1999-10-15T00:00:00"),
        ("01.02.2024 10.30.00", "2024-02-01T10:30:00"),
        ("14/03/2024 10:00-05:00", "2024-03-14T15:00:00+00:00"),
        ("2024-03-14_10-05-30", "2024-03-14T10:05:30"),
        ("2024-03-14-10-05-30", "2024-03-14T10:05:30"),
        ("2024-03-14_10-05", "2024-03-14T10:05:00"),
        ("20240314_103000", "2024-03-14T10:30:00"),
        ("20240314103000", "2024-03-14T10:30:00"),
        ("1710410400", "2024-03-14T10:00:00+00:00"),
        ("1710410400123", "2024-03-14T10:00:00.123000+00:00"),
        ("45365,4166666667", "2024-03-14T10:00:00"),
    ],
)
def test_time_formats(read, cell, moment):
    assert read(timed([cell])).times[0].isoformat() == moment


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%y-%m-%d %H:%M"])
def test_regular_steps_settle_the_order_of_a_date(read, small_blocks, spelling):
    times = pd.date_range("2024-03-01", periods=100, freq="h")
    assert list(read(timed(times.strftime(spelling))).times) == list(times)


def test_one_day_is_ambiguous(read):
    text = timed(["01/02/2024 10:00", "01/02/2024 10:01"])
    with pytest.raises(InputError, match="--dayfirst"):
        read(text)
    assert read(text, dayfirst=True).times[0].month == 2
    assert read(text, dayfirst=False).times[0].month == 1


@pytest.mark.parametrize("step", ["10min", "h"])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_zone_resolves_the_repeated_hour(read, small_blocks, step, direction):
    times = pd.date_range("2024-10-26 20:00", "2024-10-27 05:00", freq=step, tz="UTC")
    text = timed(times.tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M")[::direction])
    table = read(text, timezone="Europe/Berlin")
    assert list(table.times) == list(times)
    assert table.values[::direction, 0].tolist() == list(range(len(times)))
    assert len(read(text)) == len(times)


def test_the_zone_closes_the_missing_hour(read):
    for end in ("02:00", "03:00"):
        cells = [f"2024-03-31 {clock}" for clock in ("01:45", end, "03:15")]
        times = read(timed(cells), timezone="Europe/Berlin").times
        assert times.strftime("%H:%M").tolist() == ["00:45", "01:00", "01:15"]


def test_impossible_zones_are_refused(read):
    with pytest.raises(InputError, match="skipped"):
        read(timed(["2024-03-31 02:30"]), timezone="Europe/Berlin")
    with pytest.raises(InputError, match=r"line 3.*--timezone"):
        read(timed(["2024-03-14 10:00", "2024-03-14 11:00Z"]))


def test_rows_are_sorted_and_repeats_kept(read):
    assert read(timed(["2024-03-15", "2024-03-14"] * 2)).values[:, 0].tolist() == [1, 3, 0, 2]


@pytest.mark.parametrize("cells", [["0", "0.1"], ["23:59:59", "00:00:00"]])
def test_a_time_without_a_date_is_neither_clock_nor_signal(read, cells):
    table = read(timed(cells))
    assert (table.times, table.names, list(table.ignored)) == (None, ("a",), ["time"])
