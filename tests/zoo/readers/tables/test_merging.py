import shutil

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.readers.tables import TableOptions, describe_table, open_table


def inverters():
    times = pd.date_range("2024-06-01", periods=24, freq="15min").repeat(3)
    power = np.arange(len(times)) + 0.5
    return pd.DataFrame({"time": times, "plant": 41, "id": list("abc") * 24, "power": power})


def weather(step="15min", offset="0s"):
    times = pd.date_range("2024-06-01", "2024-06-01 07:00", freq=step) + pd.Timedelta(offset)
    return pd.DataFrame({"time": times, "sun": np.arange(len(times)) + 0.25})


def read(folder, *frames, **options):
    paths = [folder / f"{number}.csv" for number in range(len(frames))]
    for frame, path in zip(frames, paths, strict=True):
        frame.to_csv(path, index=False)
    return zoo.read(paths, asset_column="id", **options)


def assert_joined(table, shared):
    expected = pd.merge_asof(inverters(), shared, on="time")
    assert table.names == ("plant", "power", "sun")
    assert table.assets.tolist() == expected["id"].tolist()
    assert table.times.tolist() == expected["time"].tolist()
    np.testing.assert_array_equal(table.values, expected[list(table.names)])


@pytest.mark.parametrize(
    ("step", "offset"), [("15min", "0s"), ("1h", "0s"), ("1min", "0s"), ("15min", "7min")]
)
def test_every_row_gets_the_latest_weather_whichever_file_comes_first(tmp_path, step, offset):
    shared = weather(step, offset)
    assert_joined(read(tmp_path, inverters(), shared), shared)
    assert_joined(read(tmp_path, shared, inverters()), shared)


def test_a_folder_a_zip_chunks_and_frames_are_read_alike(tmp_path):
    (folder := tmp_path / "plant").mkdir()
    read(folder, weather(), *(part for _, part in inverters().groupby("id")))
    for source in folder, shutil.make_archive(tmp_path / "plant", "zip", folder):
        assert_joined(zoo.read(source, asset_column="id"), weather())
    with open_table(folder, TableOptions(asset_column="id")) as chunks:
        assert_joined(next(iter(chunks)), weather())
    frames = [weather().set_index("time"), inverters()]
    assert_joined(zoo.read(frames, asset_column="id"), weather())


def test_a_reading_is_not_held_through_a_gap_or_past_the_end(tmp_path):
    table = read(tmp_path, inverters(), weather("30min").drop([3, 4])[:8])
    missing = np.flatnonzero(np.isnan(table.values[::3, 2]))
    assert missing.tolist() == [6, 7, 8, 9, 20, 21, 22, 23]
    with pytest.warns(zoo.InputWarning, match="no reading at the assets' times"):
        read(tmp_path, inverters(), weather(offset="30D"))


def test_a_weather_station_with_a_serial_number_is_no_asset(tmp_path):
    table = read(tmp_path, weather().assign(plant=41, id="station"), inverters())
    assert_joined(table, weather())
    assert "every asset gets its latest 'sun'" in table.notes[-1]


def test_an_asset_with_a_signal_of_its_own_stays_an_asset(tmp_path):
    other = weather().assign(id="d", power=lambda frame: 2 * frame["sun"])
    with pytest.warns(zoo.InputWarning, match="lacks"):
        assert set(read(tmp_path, inverters(), other).assets) == set("abcd")


def test_names_labels_and_flags_of_the_shared_file(tmp_path):
    shared = weather().rename(columns={"time": "at"}).assign(power=lambda frame: -frame["sun"])
    table = read(tmp_path, inverters(), shared.assign(label=shared.index == 2), time_column="time")
    assert table.names == ("plant", "power", "sun", "power (2)")
    np.testing.assert_array_equal(table.values[:, 3], -table.values[:, 2])
    assert np.flatnonzero(table.labels).tolist() == [6, 7, 8]


def test_a_fleet_in_long_format_shares_a_wide_file(tmp_path):
    long = inverters().melt(["time", "id"], var_name="tag")
    table = read(tmp_path, long, weather(), tag_column="tag")
    assert_joined(table, weather())
    assert list(describe_table(table)["signals"]) == ["plant", "power", "sun"]


def test_mistakes_name_the_file_and_the_remedy(tmp_path):
    with pytest.raises(zoo.InputError, match=r"1\.csv has no column 'id', though it has the"):
        read(tmp_path, inverters(), inverters()[::3].drop(columns="id"))
    with pytest.raises(zoo.InputError, match=r"1\.csv has no column 'id', and no times"):
        read(tmp_path, inverters(), weather().drop(columns="time"))
    with pytest.raises(zoo.InputError, match="has no column 'id'; give --asset_column"):
        read(tmp_path, inverters().drop(columns="id"), weather())
    with pytest.raises(zoo.InputError, match="no signal of the assets themselves"):
        read(tmp_path, inverters(), weather(), signals=["sun"])
