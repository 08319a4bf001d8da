import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zoo
from zoo.data.image_set import ImageSet
from zoo.readers.images import holds_images


def format_rows(image, delimiter=",", decimal=".", cell="{:.2f}"):
    return [delimiter.join(cell.format(v).replace(".", decimal) for v in row) for row in image]


@settings(max_examples=80)
@given(
    size=st.sampled_from([(24, 32), (8, 8), (40, 24), (12, 50)]),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."]),
    cell=st.sampled_from(["{:.2f}", "{:.3f}", "{:8.2f}", "{:.4e}", '"{:.2f}"']),
    preamble=st.sampled_from(
        ["", "{w}{d}{h}\n", "File:{d}C:\\ir\\7.seq\nEmissivity:{d}0.95\n\n", "sep={d}\n",
         "[Settings]\nImageWidth={w}\nImageHeight={h}\n\n[Data]\n", "# 2024-05-01 10:00:00\n"]
    ),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    trails=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)  # fmt: skip
def test_any_dialect(
    tmp_path_factory, scene, pixels, size, marks, cell, preamble, ending, trails, encoding
):
    image, path = scene(*size), tmp_path_factory.mktemp("matrix") / "frame.CSV"
    text = preamble.format(h=size[0], w=size[1], d=marks[0])
    text += "".join(line + marks[0] * trails + "\n" for line in format_rows(image, *marks, cell))
    path.write_bytes(text.replace("\n", ending).encode(encoding))
    np.testing.assert_allclose(pixels(zoo.read(path)), [image], atol=1e-5)


def _frame_in_first_cell(image):
    return "File:,a.jpg\n\nFrame 1" + "".join(f",{line}\n" for line in format_rows(image))


def _numbered_from_one(image):
    numbered = pd.DataFrame(image, range(1, 25), range(1, 33))
    return "C:\\ir\\a.IS2\nAll temperatures in °F.\n\n" + numbered.to_csv(sep="\t")


LAYOUTS = {
    "frame in first cell": (_frame_in_first_cell, "float"),
    "numbered from one": (_numbered_from_one, "fahrenheit"),
    "pandas": (lambda image: pd.DataFrame(image).to_csv(), "float"),
    "pandas, no index": (lambda image: pd.DataFrame(image).to_csv(index=False), "float"),
    "named pixels": (
        lambda i: pd.DataFrame(i).add_prefix("X").rename("Y{}".format).to_csv(),
        "float",
    ),
    "unit in cells": (
        lambda image: "\n".join(format_rows(image, ";", ",", "{:.2f} °C")),
        "celsius",
    ),
    "unit line": (lambda i: "Ambient;20 °C\nUnit;K\n" + "\n".join(format_rows(i, ";")), "kelvin"),
    "counts": (lambda i: "Reflected: 20 °C\nUnits: Counts\n" + "\n".join(format_rows(i)), "float"),
    "spreadsheet": (
        lambda image: "32,24" + "," * 30 + "\n" + "\n".join(format_rows(image)),
        "float",
    ),
    "footer": (lambda image: "\n".join(format_rows(image)) + "\n\nMax,41.2\n", "float"),
    "blank row": (lambda i: "\n".join([*format_rows(i[:12]), "", *format_rows(i[12:])]), "float"),
    "quoted commas": (lambda image: "\n".join(format_rows(image, ",", ",", '"{:.2f}"')), "float"),
    "out of range": (lambda image: "<" + "\n>".join(format_rows(image)), "float"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(save, scene, pixels, layout):
    write, unit = LAYOUTS[layout]
    data = zoo.read(save("a.csv", write(scene())))
    np.testing.assert_allclose(pixels(data), [scene()], atol=1e-5)
    assert data.unit == unit


@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("between", ["\n", "Frame {}\n", "Frame {},"])
def test_several_frames_in_a_file(save, scene, pixels, count, between):
    frames = [scene(seed=i) for i in range(count)]
    join = "\n," if between.endswith(",") else "\n"
    text = "".join(
        between.format(i) + join.join(format_rows(f)) + "\n" for i, f in enumerate(frames)
    )
    np.testing.assert_allclose(pixels(zoo.read(save("a.csv", text))), frames, atol=1e-5)


@pytest.mark.parametrize(
    "image",
    [
        np.random.default_rng(0).normal(20, 1, (48, 64)).round(2),
        np.full((24, 32), 21.5),
        np.arange(24.0 * 32).reshape(24, 32),
        np.add.outer(np.linspace(20, 30, 24), np.linspace(0, 50, 32)).round(2),
        np.tile([300.0, 340.0], (46, 76)),
    ],
    ids=["noise", "flat", "count", "slope", "tubes"],
)
def test_plain_scenes_are_matrices(save, pixels, image):
    np.testing.assert_allclose(pixels(zoo.read(save("a.csv", image))), [image], atol=1e-4)


def _make_tables():
    noise = np.random.default_rng(0).normal(20, 1, (30, 20)).round(2)
    times = pd.date_range("2024-05-01", periods=30, freq="min")
    bare = {"header": False, "index": False}
    return {
        "names": pd.DataFrame(noise).add_prefix("T").to_csv(index=False),
        "names and units": "a,b," * 10 + "\n" + "°C," * 20 + "\n" + "\n".join(format_rows(noise)),
        "dates": pd.DataFrame(noise, times).to_csv(header=False),
        "dates, numbered": pd.DataFrame(noise, times).to_csv(),
        "epoch": pd.DataFrame(noise, 1714557600 + np.arange(30)).to_csv(header=False),
        "elapsed": pd.DataFrame(noise, np.arange(30) / 2).to_csv(header=False),
        "long": pd.DataFrame(np.tile(noise, (9, 1))).to_csv(**bare),
        "narrow": pd.DataFrame(noise[:12, :6]).to_csv(**bare),
        "scales": pd.DataFrame(noise + np.tile([0, 400, 30, 1500], 5)).to_csv(**bare),
        "label": pd.DataFrame(noise).assign(label=0).to_csv(index=False),
        "status": pd.DataFrame(noise).assign(status="running").to_csv(**bare),
    }


@pytest.mark.parametrize("kind", _make_tables())
def test_tables_are_not_matrices(save, kind):
    assert not holds_images(save("a.csv", _make_tables()[kind]))


def test_flags_and_manifests_settle_a_doubt(save, scene):
    assert not isinstance(zoo.read(save("a.csv", scene()), signals=["0", "1"]), ImageSet)
    save("tall.csv", scene(50, 6))
    data = zoo.read(save("list.csv", "path,phase\ntall.csv,start\n"))
    assert data.pixels.sizes.tolist() == [[50, 6]]


@pytest.mark.parametrize("preamble", ["32,24\n", ""])
def test_a_matrix_that_is_cut_short_is_refused(save, scene, preamble):
    with pytest.raises(zoo.InputError, match="rows differ in length"):
        zoo.read(save("a.csv", preamble + "\n".join(format_rows(scene()))[:-40]))


def test_a_matrix_with_fewer_rows_than_it_says_is_refused(save, scene):
    with pytest.raises(zoo.InputError, match="20 rows, and says that a frame has 24"):
        zoo.read(save("a.csv", "32,24\n" + "\n".join(format_rows(scene()[:20]))))


def test_a_folder_of_matrices(save, scene, pixels, tmp_path, zipped):
    for i in (10, 2, 1):
        save(f"ir_{i}.csv", scene(seed=i))
        save(f"ir_{i}.jpg")
    save("weather.csv", "time,wind\n2024-05-01,3\n")
    for source in (tmp_path, zipped(tmp_path)):
        with pytest.warns(zoo.InputWarning, match="pictures beside a matrix"):
            data = zoo.read(source)
        np.testing.assert_allclose(pixels(data), [scene(seed=i) for i in (1, 2, 10)], atol=1e-5)
    assert len(zoo.read(tmp_path / "*.csv")) == len(zoo.read(list(tmp_path.glob("ir*.csv")))) == 3


def test_a_masked_border_is_part_of_the_frame(save, scene):
    with pytest.warns(zoo.InputWarning, match="missing pixels"):
        data = zoo.read(save("a.csv", np.pad(scene(), 1, constant_values=np.nan)))
    assert data.pixels.sizes.tolist() == [[26, 34]]
