"""Time formats, the date order and time zones."""

import pandas as pd
import pytest

from zoo.errors import InputError


def write_times(cells):
    return "time;a\n" + "".join(f"{cell};{i}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cell", "expected"),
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
def test_time_formats(read, cell, expected):
    assert read(write_times([cell])).times[0].isoformat() == expected


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%y-%m-%d %H:%M"])
def test_regular_steps_settle_the_order_of_a_date(read, small_blocks, spelling):
    times = pd.date_range("2024-03-01", periods=100, freq="h")
    assert list(read(write_times(times.strftime(spelling))).times) == list(times)


def test_one_day_is_ambiguous(read):
    text = write_times(["01/02/2024 10:00", "01/02/2024 10:01"])
    with pytest.raises(InputError, match="--dayfirst"):
        read(text)
    assert read(text, dayfirst=True).times[0].month == 2
    assert read(text, dayfirst=False).times[0].month == 1


@pytest.mark.parametrize("step", ["10min", "h"])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_zone_resolves_the_repeated_hour(read, small_blocks, step, direction):
    times = pd.date_range("2024-10-26 20:00", "2024-10-27 05:00", freq=step, tz="UTC")
    text = write_times(times.tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M")[::direction])
    table = read(text, timezone="Europe/Berlin")
    assert list(table.times) == list(times)
    assert table.values[::direction, 0].tolist() == list(range(len(times)))
    assert len(read(text)) == len(times)


def test_the_zone_closes_the_missing_hour(read):
    for end in ("02:00", "03:00"):
        cells = [f"2024-03-31 {clock}" for clock in ("01:45", end, "03:15")]
        times = read(write_times(cells), timezone="Europe/Berlin").times
        assert times.strftime("%H:%M").tolist() == ["00:45", "01:00", "01:15"]


def test_impossible_zones_are_refused(read):
    with pytest.raises(InputError, match="skipped"):
        read(write_times(["2024-03-31 02:30"]), timezone="Europe/Berlin")
    with pytest.raises(InputError, match=r"line 3.*--timezone"):
        read(write_times(["2024-03-14 10:00", "2024-03-14 11:00Z"]))


def test_rows_are_sorted_and_repeats_kept(read):
    assert read(write_times(["2024-03-15", "2024-03-14"] * 2)).values[:, 0].tolist() == [1, 3, 0, 2]


@pytest.mark.parametrize("cells", [["0", "0.1"], ["23:59:59", "00:00:00"]])
def test_a_time_without_a_date_is_neither_the_time_nor_a_signal(read, cells):
    table = read(write_times(cells))
    assert (table.times, table.names, list(table.ignored)) == (None, ("a",), ["time"])
