import gzip
import json
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from zoo.readers.images import describe_images, holds_images

TABLE = "time,power\n2024-05-01,1\n2024-05-02,2\n"
MANIFEST = """path,time,label,class,group,site,phase
ir/b.png,2024-05-01 10:05,1,Cell,m1,north,middle
ir/a.png,2024-05-01 10:00,0,Normal,m1,south,start
ir/c.png,2024-05-01 10:09,,,,north,end
"""


@pytest.fixture
def survey(save, tmp_path):
    for brightness, name in enumerate("abc", 1):
        save(f"ir/{name}.png", brightness)
    save("manifest.csv", MANIFEST)
    return tmp_path


def test_a_manifest_wherever_it_is(survey, zipped, pixels, monkeypatch):
    monkeypatch.chdir(survey)
    flat, nested = zipped(survey), zipped(survey, "top/")
    manifests = [folder / "manifest.csv" for folder in (survey, flat, nested, nested / "top")]
    frame = pd.read_csv("manifest.csv")
    for source in (*manifests, survey, flat, nested, nested.parent, frame, [survey]):
        data = zoo.read(source)
        assert list(data.paths) == ["ir/a.png", "ir/b.png", "ir/c.png"]
        assert list(pixels(data)[:, 0, 0]) == [1, 2, 3]
        assert (list(data.labels), list(data.classes)) == ([0, 1, -1], ["Normal", "Cell", ""])
        assert data.modules().nunique() == describe_images(data)["groups"] == 3
        assert data.times[-1] == pd.Timestamp("2024-05-01 10:09")


@pytest.mark.parametrize("ending", ["csv.gz", "xlsx", "parquet", "jsonl"])
def test_a_manifest_in_any_container(survey, ending):
    frame, path = pd.read_csv(survey / "manifest.csv"), survey / f"list.{ending}"
    {
        "csv.gz": lambda: path.write_bytes(gzip.compress(MANIFEST.encode())),
        "xlsx": lambda: frame.to_excel(path, index=False),
        "parquet": lambda: frame.to_parquet(path),
        "jsonl": lambda: frame.to_json(path, orient="records", lines=True),
    }[ending]()
    assert list(zoo.read(path).labels) == [0, 1, -1]


@given(
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.sampled_from([("path", "label"), ("Path", "LABEL"), ("filename", "anomaly")]),
    labels=st.sampled_from(
        [("0", "1"), ("0.0", "1.0"), ("FALSE", "True"), ("Normal", "ANOMALOUS")]
    ),
    folder=st.sampled_from(["Süd/", "Süd\\", ".\\Süd\\", "süd/"]),
    preamble=st.sampled_from([[], ["Survey of May", ""]]),
)
def test_a_manifest_in_any_dialect(
    tmp_path_factory, encode, pixels, delimiter, encoding, ending, header, labels, folder, preamble
):
    root = tmp_path_factory.mktemp("dialect")
    (images := root / unicodedata.normalize("NFD", "Süd")).mkdir()
    for i in range(2):
        (images / f"{i} a.PNG").write_bytes(encode(".png", np.full((4, 4), i, np.uint8)))
    rows = [header, *((f"{folder}{i} a.PNG", labels[i]) for i in range(2))]
    text = ending.join([*preamble, *map(delimiter.join, rows), ""])
    (root / "list.csv").write_bytes(text.encode(encoding))
    data = zoo.read(root / "list.csv")
    assert list(data.labels) == list(pixels(data)[:, 0, 0]) == [0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("path,label\nir/a.png,maybe\n", "line 2.*no label"),
        ("path,label\nir/a.png,0\n,1\n", "line 3.*path is blank"),
        ("path,time\nir/a.png,2024-05-01\nir/b.png,\n", "line 3.*time is blank"),
        ("path\na.png\nb.png\n", "relative to the manifest"),
        ("path,label\n", "no rows"),
    ],
)
def test_a_bad_manifest(survey, save, text, message):
    with pytest.raises(zoo.InputError, match=rf"list\.csv.*{message}"):
        zoo.read(save("list.csv", text))


def test_a_manifest_names_stacks_and_their_frames(save, pixels):
    save("a.npy", np.arange(3.0)[:, None, None] * np.ones((6, 6)))
    with pytest.warns(zoo.InputWarning, match="the last frame is 2"):
        data = zoo.read(save("list.csv", "path,label\na.npy#2,1\na.npy,0\na.npy#3,1\n"))
    assert list(data.paths) == ["a.npy#2", "a.npy#0", "a.npy#1", "a.npy#2", "a.npy#3"]
    assert (list(pixels(data)[:, 0, 0]), list(data.labels)) == ([2, 0, 1, 2], [1, 0, 0, 0, 1])


def test_a_folders_only_manifest_is_used_if_it_lists_all(survey, save):
    (survey / "manifest.csv").rename(survey / "labels.csv")
    assert list(zoo.read(survey).labels) == [0, 1, -1]
    save("ir/d.png")
    with pytest.warns(zoo.InputWarning, match=r"without labels\.csv"):
        assert (len(data := zoo.read(survey)), data.labels) == (4, None)


def test_natural_order_and_hidden_files(save, tmp_path, zipped):
    names = ["img1.PNG", "IMG2.png", "img10.JPG", "größe 3.bmp", "热.png"]
    for name in names:
        save(name)
    for name in (".DS_Store", "._img1.PNG", "Thumbs.db", "__MACOSX/img1.png", "notes.txt"):
        save(name, b"hidden")
    for source in (tmp_path, zipped(tmp_path, "top/")):
        data = zoo.read(source)
        assert list(data.paths) == [names[3], *names[:3], names[4]]
        assert data.labels is data.classes is data.times is None


@pytest.mark.parametrize(
    "labels",
    [
        {"Cell": 1, "No-Anomaly": 0},
        {"test/crack": 1, "test/good": 0, "train/good": 0},
        {"0": 0, "1": 1},
        {"normal/2024-05-01": 0, "unlabelled": -1},
        {"faulty": 1, "roof": -1},
        {"0": None, "1": None, "2": None},
        {"east": None, "west": None},
    ],
)
def test_class_subfolders(save, tmp_path, zipped, labels):
    for folder in labels:
        save(f"{folder}/a.png")
    for source in (tmp_path, zipped(tmp_path, "plant/"), tmp_path / "**/*.png"):
        found = zoo.read(source).labels
        assert ([None] * len(labels) if found is None else list(found)) == list(labels.values())


def test_masks_are_no_class(save, tmp_path):
    save("good/a.png")
    save("ground_truth/crack/a.png")
    with pytest.warns(zoo.InputWarning, match="masks are left out"):
        assert list(zoo.read(tmp_path).paths) == ["good/a.png"]


def test_the_raptor_maps_layout(save, tmp_path, zipped):
    classes = {"7": "Hot-Spot", "12": "No-Anomaly"}
    index = {
        n: {"image_filepath": f"images/{n}.jpg", "anomaly_class": c} for n, c in classes.items()
    }
    for n in classes:
        save(f"images/{n}.jpg")
    path = save("module_metadata.json", json.dumps(index))
    for source in (path, tmp_path, zipped(tmp_path, "InfraredSolarModules/")):
        data = zoo.read(source)
        assert (list(data.labels), list(data.classes)) == ([1, 0], list(classes.values()))
    with pytest.raises(zoo.InputError, match=r"module_metadata\.json.*not JSON"):
        zoo.read(save("module_metadata.json", "{"))


def test_the_real_modules(real_data):
    data = zoo.read(real_data / "pv_modules/InfraredSolarModules.zip/calibration.csv")
    found = describe_images(data)
    assert (found["height"], found["width"], found["unit"]) == (40, 24, "8-bit")
    assert data.readable.all()
    np.testing.assert_array_equal(data.labels, data.classes != "No-Anomaly")


def test_a_list_keeps_its_order(survey, pixels):
    assert list(pixels(zoo.read([survey / "ir/c.png", survey / "ir/a.png"]))[:, 0, 0]) == [3, 1]
    with pytest.raises(zoo.InputError, match="one such set at a time"):
        zoo.read([survey / "manifest.csv"] * 2)


def test_unreadable_images_are_named_and_keep_their_place(survey, save):
    save("ir/a.png", (survey / "ir/a.png").read_bytes()[:45])
    (survey / "ir/c.png").unlink()
    with pytest.warns(zoo.InputWarning, match=r"2 of 3.*ir/a\.png.*cut short.*ir/c\.png.*no such"):
        data = zoo.read(survey)
    assert list(data.pixels.batch(data.indices, 3, 3)[:, 0, 0]) == [0, 2, 0]
    found = describe_images(data)
    assert (found["count"], found["mean"], len(found["unreadable"])) == (3, 2, 2)


def test_units_are_never_mixed(save, tmp_path):
    save("0.png", np.zeros((6, 5), np.uint16))
    save("1.png")
    with pytest.raises(zoo.InputError, match=r"'0\.png' is 16-bit but '1\.png' is 8-bit"):
        zoo.read(tmp_path)
    for i in range(2, 12):
        save(f"{i}.png")
    with pytest.warns(zoo.InputWarning, match="it is 16-bit, and most are 8-bit"):
        assert list(zoo.read(tmp_path).readable) == [False] + [True] * 11
    assert zoo.read(tmp_path / "0.png", unit="centikelvin").unit == "centikelvin"


def test_tables_are_not_images(save, tmp_path, zipped):
    tables = [save("a.csv", TABLE), save("b.csv.gz", gzip.compress(TABLE.encode()))]
    tables += [save(f"c.{ending}", b"damaged") for ending in ("xlsx", "parquet", "jsonl")]
    tables += [
        save("tags.csv", "time,Path,value\n2024-05-01,plant/pump,1\n"),
        save("export.csv", "time,Path,value\n" + "2024-05-01,C:\\export.csv,1\n" * 3),
        save("log.csv", "time,power,image\n2024-05-01,1,a.png\n"),
    ]
    save("plot.png")
    arrays = [np.zeros((9, 9)), [[1, 2]], [], pd.read_csv(tables[0]), None]
    missing = [tmp_path / "none.csv", tmp_path / "none*.csv", "-", ["-"]]
    for source in (
        *tables,
        tables,
        tmp_path,
        zipped(tmp_path),
        tmp_path / "*.csv",
        *arrays,
        *missing,
    ):
        assert not holds_images(source), source


def test_arrays_with_their_columns(pixels):
    images = np.arange(3.0)[:, None, None] * np.ones((6, 5))
    times = ["2024-05-01 12:02", "2024-05-01 12:00", "2024-05-01 12:01"]
    data = zoo.read(
        images, labels=[True, False, None], classes=["Cell", "ok", None], groups=[7, 7, 8],
        sites="north", times=times, timezone="Europe/Berlin", unit="deg C",
    )  # fmt: skip
    assert list(pixels(data)[:, 0, 0]) == [1, 2, 0]
    assert (list(data.paths), list(data.labels)) == (["1", "2", "0"], [0, -1, 1])
    assert (list(data.groups), list(data.classes)) == (["7", "8", "7"], ["ok", "", "Cell"])
    assert (data.times[0], data.unit) == (pd.Timestamp("2024-05-01 10:00Z"), "celsius")
    assert list(zoo.read(images, classes=["Cell", "normal", "Diode"]).labels) == [1, 0, 1]
    assert zoo.read([np.ones((6, 5)), np.ones((7, 9))]).pixels.sizes.tolist() == [[6, 5], [7, 9]]
    np.testing.assert_array_equal(pixels(zoo.read(images[:, None])), images)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.zeros((3, 6, 5)), {"labels": [0, 1]}, "one value an image"),
        (np.zeros((3, 6, 5)), {"labels": [0, 1, 2]}, "no label"),
        (np.zeros((0, 6, 5)), {}, "no images"),
        (np.zeros((3, 6, 5), complex), {}, "real numbers"),
        (np.zeros((3, 6, 5, 9)), {}, "1 to 4 channels"),
        (np.zeros((30, 5)), {"labels": [0] * 30}, "for signals"),
        ("a.png", {"labels": [0]}, "use a manifest"),
        ("none.png", {}, "no such file"),
    ],
)
def test_bad_arguments(source, options, message):
    with pytest.raises(zoo.InputError, match=message):
        zoo.read(source, **options)


@given(old=st.tuples(*[st.integers(1, 30)] * 2), new=st.tuples(*[st.integers(1, 30)] * 2))
def test_resizing_keeps_the_mean_and_the_range(old, new):
    image = np.random.default_rng(0).uniform(280, 600, old).astype(np.float32)
    resized = zoo.read(image[None]).pixels.batch(np.array([0]), *new)
    assert resized.mean() == pytest.approx(image.mean(), rel=1e-5)
    assert image.min() - 1e-3 <= resized.min() <= resized.max() <= image.max() + 1e-3


def test_two_spellings_of_an_accent_are_one_group():
    assert (
        list(zoo.read(np.zeros((2, 4, 4)), groups=["S\u00fcd", "Su\u0308d"]).groups) == ["Süd"] * 2
    )
