import numpy as np
import pandas as pd
import pytest
from PIL import Image

import zoo

TIMES = pd.to_datetime(["2024-05-13 09:58:07", "2024-05-13 13:01:00", "2024-06-02 00:00:59"])


def make_exif(time, **others):
    exif = Image.Exif()
    exif[306] = "2025:01:01 00:00:00"  # When it was last edited.
    exif.get_ifd(34665).update({36867: f"{time:%Y:%m:%d %H:%M:%S}"})
    exif.get_ifd(34665).update(
        {{"fraction": 37521, "offset": 36881}[k]: v for k, v in others.items()}
    )
    return {"exif": exif}


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y%m%d_%H%M%S", "%Y-%m-%dT%H-%M-%S", "DJI_%Y%m%d%H%M%S_0001_T", "cam2_%Y_%m_%d_%H_%M_%S",
        "Record_%Y-%m-%d_%H-%M-%S_0007", "%Y-%m-%d at %I.%M.%S %p", "%d.%m.%Y %H.%M.%S",
        "%m-%d-%Y_%Hh%Mm%Ss", "%d%b%Y_%H%M%S", "%Y-%m-%d/%H-%M-%S", "%Y/%m/%d/ir_%H%M%S",
    ],
)  # fmt: skip
def test_times_in_names(save, tmp_path, pattern):
    for time in TIMES:
        save(f"{time.strftime(pattern)}.png")
    assert list(zoo.read(tmp_path).times) == list(TIMES)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("1714557600", "2024-05-01 10:00Z"),
        ("ir_1714557600250", "2024-05-01 10:00:00.25Z"),
        ("1714557600.5", "2024-05-01 10:00:00.5Z"),
        ("20240501T100000Z", "2024-05-01 10:00Z"),
        ("2024-05-01T12-00-00+02-00", "2024-05-01 10:00Z"),
        ("20240501_100000250", "2024-05-01 10:00:00.25"),
        ("2024-05-01_1030", "2024-05-01 10:30"),
        ("roof 2024-05-01", "2024-05-01"),
    ],
)
def test_one_name(save, name, time):
    assert list(zoo.read(save(f"{name}.png")).times) == [pd.Timestamp(time)]


@pytest.mark.parametrize("count", [3, 70])
@pytest.mark.parametrize("pattern", ["IR_{:04}", "20240501_{:04}", "2024-05-01_{:06}", "{:010}"])
def test_counters_are_no_times(save, tmp_path, pattern, count):
    for i in range(1, count):
        save(f"{pattern.format(i)}.png")
    assert zoo.read(tmp_path).times is None


def test_names_take_the_flags_of_tables(save, tmp_path):
    save("01-02-2024 10.00.png")
    save("01-02-2024 10.05.png")
    with pytest.warns(zoo.InputWarning, match="--dayfirst"):
        assert zoo.read(tmp_path).times is None
    data = zoo.read(tmp_path, dayfirst=True, timezone="Europe/Berlin")
    assert data.times[0] == pd.Timestamp("2024-02-01 09:00Z")


@pytest.mark.parametrize("ending", ["jpg", "png", "tiff"])
def test_exif_times_sort_the_frames(save, tmp_path, ending):
    for name, time in zip("cab", TIMES, strict=True):
        exif = make_exif(time, fraction="25", offset="+02:00")["exif"]
        save(f"{name}.{ending}", exif=exif.tobytes())
    data = zoo.read(tmp_path)
    assert [path[0] for path in data.paths] == list("cab")
    assert data.times[0] == pd.Timestamp("2024-05-13 07:58:07.25Z")


def test_a_manifest_comes_before_a_name_and_a_name_before_exif(save):
    assert zoo.read(save("20200101_120000.jpg", **make_exif(TIMES[0]))).times[0].year == 2020
    assert zoo.read(save("a.csv", "path\n20200101_120000.jpg\n")).times[0].year == 2020
    assert (
        zoo.read(save("a.csv", "path,time\n20200101_120000.jpg,2019-01-01\n")).times[0].year == 2019
    )


def test_a_frame_without_a_time_is_named(save, tmp_path):
    for name, time in zip("abd", TIMES, strict=True):
        save(f"{name}.jpg", **make_exif(time))
    save("c.jpg")
    with pytest.warns(zoo.InputWarning, match=r"'c\.jpg' has no time"):
        assert zoo.read(tmp_path).times is None
    save("c.jpg", b"damaged")
    with pytest.warns(zoo.InputWarning, match="cannot be read"):
        assert list(zoo.read(tmp_path).times) == list(TIMES[[0, 1, 1, 2]])


def test_one_time_is_not_given_to_many_frames(save, tmp_path):
    for name in "abc":
        save(f"same/{name}.jpg", **make_exif(TIMES[0]))
    assert zoo.read(tmp_path / "same").times is None
    assert zoo.read(save("20240501_100000.npy", np.zeros((2, 6, 6)))).times is None
